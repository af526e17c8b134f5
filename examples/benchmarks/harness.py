"""What the benchmarks share: the registry, figures with their spread, and rows of the table."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import geometric_mean, median

ROUNDS, FEWEST_ROUNDS = 5, 3

Measure = Callable[[int], float]
"""From the number of a round, which serves as its seed, to a figure."""


def rounded(x: float) -> str:
    """To two significant digits."""
    x = float(f"{x:.2g}")
    return f"{x:,.0f}" if x >= 10 else f"{x:#.2g}"


@dataclass
class Figure:
    """A value for each round."""

    values: Sequence[float]
    unit: str = ""

    @property
    def median(self) -> float:
        return median(self.values)

    def __truediv__(self, other: "Figure") -> "Figure":
        return Figure([x / y for x, y in zip(self.values, other.values, strict=True)], "×")

    def __str__(self) -> str:
        scale, unit = 1.0, self.unit
        for smaller in ("ms", "µs", "ns") if unit == "s" else ():
            scale, unit = (1000 * scale, smaller) if scale * self.median < 1 else (scale, unit)
        middle, low, high = (rounded(scale * f(self.values)) for f in (median, min, max))
        text = middle + unit if unit == "×" else f"{middle} {unit}".strip()
        return text if low == high else f"{text} ({low}–{high})"


def in_turn(unit: str, *measures: Measure, patience: float = 20.0) -> list[Figure]:
    """Measure in alternating rounds, so that a slow minute of the machine hits all alike.

    There are the fewest if each takes over `patience` seconds.
    """
    start, rounds = time.perf_counter(), list[list[float]]()
    for seed in range(ROUNDS):
        if seed >= FEWEST_ROUNDS and time.perf_counter() - start > seed * patience:
            break
        rounds.append([measure(seed) for measure in measures])
    return [Figure(values, unit) for values in zip(*rounds, strict=True)]


@dataclass
class Row:
    """One line of the table. The median of `result` has to meet the target."""

    what: str
    result: Figure
    ours: Figure | str = ""
    peer: Figure | str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_missed(self) -> bool:
        low, high = self.at_least or 0.0, self.at_most or float("inf")
        return not low <= self.result.median <= high


def compared(what: str, ours: Figure, peer: Figure, at_least: float | None = None) -> Row:
    """How many times better ours is: less time, or more of anything else."""
    return Row(what, peer / ours if ours.unit == "s" else ours / peer, ours, peer, at_least)


def overall(rows: Sequence[Row], at_least: float) -> Row:
    """The geometric mean of their results, with those of their least and of their greatest."""
    means = [geometric_mean(f(row.result.values) for row in rows) for f in (min, median, max)]
    return Row("geometric mean", Figure(means, "×"), at_least=at_least)


Benchmark = Callable[[], Iterator[Row]]
BENCHMARKS: dict[str, Benchmark] = {}


def benchmark(function: Benchmark) -> Benchmark:
    """Register a generator of rows under its own name."""
    BENCHMARKS[function.__name__] = function
    return function
