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
    yield Row("geometric mean", "", geometric_mean(ratios), 10)
