"""Gaussian paths: the simulation smoother, a collapsed local level, and stochastic volatility."""

from collections.abc import Iterator

import gallery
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
    short = {"runs": 1, "tune": 400, "draws": 600, "var_names": names}
    # nutpie gets the likelihood that the mixture stands for, which is much cheaper for it.
    with pm.Model() as smooth:
        pm.Normal("returns", 0, pm.math.exp(sv.log_variance(returns.size) / 2), observed=returns)
    nutpie = efficiency(smooth, names, nuts_sampler="nutpie", **short)
    yield Row("nutpie", str(nutpie))

    model = sv.build_model(returns)
    labels, path, collapsing = sv.build_steps(model)
    scales = pmxs.RatioOfUniforms(["half_phi", "sigma"], model=model)
    for what, steps in [
        ("in turn", [labels, path, scales]),
        ("path integrated out", [labels, path, collapsing]),
    ]:
        result = efficiency(model, names, step=steps, **short)
        yield Row(f"Gibbs, {what}", str(result), result.per_second / nutpie.per_second)
        yield Row("its time a sweep", duration(0.6 * result.per_draw / result.per_second))
