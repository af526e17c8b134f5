"""`auto_steps` against plain `pm.sample()`, on every model of the gallery."""

from collections.abc import Iterator
from statistics import geometric_mean

import gallery as models
from harness import Row, benchmark, efficiency

import pmx_samplers as pmxs


@benchmark
def gallery() -> Iterator[Row]:
    ratios = []
    for name, build in models.MODELS.items():
        model = build()
        # A label that has all but settled has no ESS to speak of, under any sampler.
        names = [rv.name for rv in model.free_RVs if "float" in rv.dtype or rv.name == "k"]
        plain, steps = efficiency(model, names), pmxs.auto_steps(model)
        ours = efficiency(model, names, step=steps)
        ratios.append(ours.per_second / plain.per_second)
        measured = f"{ours.per_second:,.0f} vs {plain}"
        yield Row(name + ("" if steps else " (no step)"), measured, ratios[-1], 0.7)
        if name.startswith(("change_point", "coagulation")):
            long = efficiency(model, names, runs=1, step=steps, draws=10_000)
            yield Row("  its smallest ESS per draw, of 20,000", "", long.per_draw, 0.9)
    yield Row("geometric mean", "", geometric_mean(ratios), 10)


@benchmark
def rules() -> Iterator[Row]:
    """The choices that `auto_steps` turns down, each against nutpie and PyMC's own NUTS."""
    with models.pump_failures() as pumps:
        in_turn = [pmxs.ConjugateGibbs(["rate", "beta"]), pmxs.RatioOfUniforms("alpha")]
    with models.local_level() as level:
        centred = [pmxs.PrecisionGibbs("level"), pmxs.RatioOfUniforms(["drift", "noise"])]
    with models.logistic_regression() as logistic:
        rejection = [pmxs.RatioOfUniforms("beta")]
    for name, model, trials in [
        ("pumps", pumps, {"all by exact steps in turn": in_turn}),
        ("local level", level, {"path and scales in turn": centred}),
        ("logistic", logistic, {"RatioOfUniforms": rejection}),
    ]:
        names = [rv.name for rv in model.free_RVs]
        nutpie = efficiency(model, names, nuts_sampler="nutpie")
        yield Row(f"{name}: nutpie", str(nutpie))
        for what, steps in {"PyMC's NUTS": None, **trials}.items():
            result = efficiency(model, names, step=steps, nuts_sampler="pymc")
            yield Row(f"{name}: {what}", str(result), result.per_second / nutpie.per_second)
