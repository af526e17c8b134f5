"""`auto_steps` against plain `pm.sample()`, and the choices behind its policy."""

from collections.abc import Iterator

import gallery as models
import numpy as np
import pymc as pm
from harness import Row, benchmark, compared, in_turn, overall
from measures import efficiency, judged, nutpie, per_draw, raced

import pmx_samplers as pmxs

LEAST = {"seeds": 4, "growth_curves": 3}


@benchmark
def gallery() -> Iterator[Row]:
    """A model that gets no step is sampled in the same way on both sides, and is left out."""
    rows = []
    for name, build in models.MODELS.items():
        if steps := pmxs.auto_steps(model := build()):
            names = judged(model)
            rows.append(
                raced(
                    name,
                    efficiency(model, names, step=steps),
                    efficiency(model, names),
                    LEAST.get(name, 0.8),
                )
            )
            yield rows[-1]
    yield overall(rows, 10)
    for name in ("change_point", "coagulation_times"):
        yield per_draw(name, models.MODELS[name](), 0.9)


@benchmark
def compiled_nuts() -> Iterator[Row]:
    """Alone on smooth models, against nutpie."""
    for name in (
        "pump_failures",
        "coagulation_times",
        "hierarchical_regression",
        "logistic_regression",
        "nothing_to_gain",
    ):
        names = judged(model := models.MODELS[name]())
        ours = efficiency(model, names, step=pmxs.CompiledNUTS(names, model=model))
        yield raced(name, ours, nutpie(model, names), 0.8)


def conjugate_mixture(components: int, apart: float, n: int = 300) -> pm.Model:
    rng = np.random.default_rng(7)
    y = rng.normal(apart * rng.integers(components, size=n), 1.0)
    with pm.Model() as model:
        mu = pm.Normal("mu", apart * np.arange(components), apart / 4)
        z = pm.Categorical("z", pm.Dirichlet("w", np.full(components, 2.0)), shape=n)
        pm.Normal("y", mu[z], tau=pm.Gamma("tau", 2, 2, shape=components)[z], observed=y)
    return model


@benchmark
def policy() -> Iterator[Row]:
    """What `auto_steps` weighs: labels summed out, or drawn in turn; steps in turn, or nutpie."""
    for components, apart in ((2, 2.6), (12, 8)):
        with conjugate_mixture(components, apart) as model:
            names = judged(model)
            summed = pmxs.CompiledNUTS(names, integrate_out="z")
            gibbs = [pmxs.CategoricalGibbs("z"), pmxs.ConjugateGibbs(names)]
        figures = in_turn("ESS/s", *(efficiency(model, names, step=x) for x in (summed, gibbs)))
        yield compared(f"{components} components, {apart} apart: summed out; in turn", *figures)
    for name, block, rest in [
        ("pump_failures", (pmxs.ConjugateGibbs, ["rate", "beta"]), ["alpha"]),
        ("local_level", (pmxs.PrecisionGibbs, ["level"]), ["drift", "noise"]),
    ]:
        with models.MODELS[name]() as model:
            names, steps = judged(model), [block[0](block[1]), pmxs.RatioOfUniforms(rest)]
        ours = efficiency(model, names, step=steps)
        yield raced(f"{name}: exact steps in turn; nutpie", ours, nutpie(model, names))
