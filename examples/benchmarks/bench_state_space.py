"""Gaussian paths: the simulation smoother, and a collapsed local level."""

from collections.abc import Iterator

import gallery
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
