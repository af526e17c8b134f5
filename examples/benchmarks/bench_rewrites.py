"""Models as users write them under `auto_steps`, against an expert's rewrite under nutpie."""

from collections.abc import Iterator

from harness import Row, benchmark, overall
from measures import automatic, judged, nutpie, raced
from rewrites import AS_WRITTEN, rewritten


def against_rewrite(name: str, at_least: float | None, *size: int) -> Row:
    model = AS_WRITTEN[name](*size)
    expert = rewritten(name, model)
    names = [x for x in judged(model) if x in expert.named_vars]
    return raced(name, automatic(model, names), nutpie(expert, names), at_least)


@benchmark
def rewrites() -> Iterator[Row]:
    rows = []
    for name in ("occupancy", "zero_inflation", "overlap", "robust_change", "abundance"):
        rows.append(against_rewrite(name, 1))
        yield rows[-1]
    yield overall(rows, 1.5)
    yield against_rewrite("change_point", None)
    yield against_rewrite("mixture", 1)
    yield against_rewrite("sticky_chain", 5)
    yield against_rewrite("counts_on_a_walk", 10, 1000)
    yield against_rewrite("seeds", None)
