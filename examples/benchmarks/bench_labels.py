"""Labels: a sweep against PyMC's Metropolis steps, and a whole mixture against nutpie."""

from collections.abc import Iterator

import gallery
import pymc as pm
from harness import Row, benchmark, duration, efficiency, growth, seconds

import pmx_samplers as pmxs


def label_step(n: int) -> tuple[pm.Model, pmxs.CategoricalGibbs]:
    with gallery.mixture(n) as model:
        return model, pmxs.CategoricalGibbs("z")


@benchmark
def mixture() -> Iterator[Row]:
    model, step = label_step(5000)
    point, peer = model.initial_point(), pm.CategoricalGibbsMetropolis([model["z"]], model=model)
    ours, theirs = seconds(lambda: step.step(point)), seconds(lambda: peer.step(point), repeat=3)
    yield Row("CategoricalGibbsMetropolis, a sweep of 5,000 labels", duration(theirs))
    yield Row("CategoricalGibbs, the same sweep", duration(ours), theirs / ours, 500)
    yield from growth("the sweep", label_step, 5000, 50_000)

    with pm.Model() as marginal:
        w, mu = pm.Dirichlet("w", [1, 1, 1]), pm.Normal("mu", [-4, 0, 4], 1)
        tau = pm.Gamma("tau", 2, 1, shape=3)
        pm.NormalMixture("y", w, mu, tau=tau, observed=model.rvs_to_values[model["y"]].data)
    nutpie = efficiency(marginal, ["w", "mu"], nuts_sampler="nutpie")
    yield Row("nutpie on NormalMixture (no labels)", str(nutpie))
    steps = [step, pmxs.ConjugateGibbs(["w", "mu", "tau"], model=model)]
    gibbs = efficiency(model, ["w", "mu"], step=steps)
    yield Row("the whole mixture by Gibbs", str(gibbs), gibbs.per_second / nutpie.per_second, 1)


@benchmark
def spike_and_slab() -> Iterator[Row]:
    with gallery.spike_and_slab(n=200, p=50) as model:
        step, peer = (
            pmxs.CategoricalGibbs("included"),
            pm.BinaryGibbsMetropolis([model["included"]]),
        )
    point = model.initial_point()
    point["beta"] += 0.1
    ours, theirs = seconds(lambda: step.step(point)), seconds(lambda: peer.step(point))
    yield Row("BinaryGibbsMetropolis, 50 indicators and 200 rows", duration(theirs))
    yield Row("CategoricalGibbs, the same sweep", duration(ours), theirs / ours, 5)
