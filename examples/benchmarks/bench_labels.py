"""Labels: a sweep against PyMC's Metropolis steps, and the growth of a sum over them."""

from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import gallery
import pymc as pm
from harness import Row, benchmark
from measures import growth, timed
from rewrites import AS_WRITTEN

import pmx_samplers as pmxs


def label_step(n: int) -> tuple[pm.Model, pmxs.CategoricalGibbs]:
    with gallery.mixture(n) as model:
        return model, pmxs.CategoricalGibbs("z")


@benchmark
def labels() -> Iterator[Row]:
    model, step = label_step(5000)
    steps = step, pm.CategoricalGibbsMetropolis([model["z"]], model=model)
    sweeps = (partial(x.step, model.initial_point()) for x in steps)
    yield timed("a sweep of 5,000 labels; CategoricalGibbsMetropolis", *sweeps, 500)
    with gallery.spike_and_slab(n=200, p=50) as model:
        steps = pmxs.CategoricalGibbs("included"), pm.BinaryGibbsMetropolis([model["included"]])
    point = model.initial_point()
    point["beta"] += 0.1
    sweeps = (partial(x.step, point) for x in steps)
    yield timed("a sweep of 50 indicators in a regression; BinaryGibbsMetropolis", *sweeps, 5)
    yield from growth("a sweep of labels", label_step, 5000)


def gradient_of(name: str, size: int) -> tuple[pm.Model, Any]:
    """In place of a step, one evaluation of the marginal and its gradient."""
    [step] = pmxs.auto_steps(model := AS_WRITTEN[name](size))
    return model, SimpleNamespace(step=step._chain.moves[0].programs[0])


@benchmark
def summing_growth() -> Iterator[Row]:
    yield from growth("a gradient over labels", partial(gradient_of, "overlap"), 10**4)
    yield from growth("a gradient over states", partial(gradient_of, "sticky_chain"), 10**4)
