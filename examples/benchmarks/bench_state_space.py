"""Gaussian paths: the simulation smoother, a collapsed local level, and stochastic volatility."""

from collections.abc import Iterator

import gallery
import numpy as np
import pymc as pm
import stochastic_volatility as sv
from harness import Row, benchmark, duration, efficiency, seconds
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pmx_samplers as pmxs


@benchmark
def local_level() -> Iterator[Row]:
    with gallery.local_level(2500) as model:
        step = pmxs.PrecisionGibbs("level")
        collapsing = pmxs.RatioOfUniforms(["drift", "noise"], integrate_out="level")
    peer = UnobservedComponents(model.rvs_to_values[model["y"]].data, "local level")
    peer.update([1.0, 0.09])
    smoother, point = peer.simulation_smoother(method="cfa"), model.initial_point()
    ours, theirs = seconds(lambda: step.step(point)), seconds(smoother.simulate)
    yield Row("statsmodels' cfa simulation smoother, T = 2,500", duration(theirs))
    yield Row("a PrecisionGibbs step", duration(ours), theirs / ours, 5)

    names = ["drift", "noise", "level"]
    nutpie, collapsed = (
        efficiency(model, names, runs=1, nuts_sampler="nutpie"),
        efficiency(model, names, step=collapsing),
    )
    yield Row("nutpie, both variances unknown", str(nutpie))
    yield Row(
        "the path integrated out", str(collapsed), collapsed.per_second / nutpie.per_second, 20
    )


@benchmark
def stochastic_volatility() -> Iterator[Row]:
    returns, names = sv.load(), ["mu", "phi", "sigma"]
    with pm.Model() as marginal:
        h = sv.log_variance(returns.size)
        pm.NormalMixture(
            "log_square",
            sv.WEIGHT,
            h[:, None] + sv.MEAN,
            np.sqrt(sv.VARIANCE),
            observed=np.log(returns**2),
        )
    nutpie = efficiency(marginal, names, runs=1, nuts_sampler="nutpie")
    yield Row("nutpie, labels summed out", str(nutpie))

    model = sv.build_model(returns)
    labels, path, collapsing = sv.build_steps(model)
    scales = pmxs.RatioOfUniforms(["half_phi", "sigma"], model=model)
    for what, steps in [
        ("in turn", [labels, path, scales]),
        ("path integrated out", [labels, path, collapsing]),
    ]:
        result = efficiency(model, names, runs=1, step=steps, var_names=names)
        yield Row(f"Gibbs, {what}", str(result), result.per_second / nutpie.per_second)
        yield Row("its time a sweep", duration(result.per_draw / result.per_second / 2))
