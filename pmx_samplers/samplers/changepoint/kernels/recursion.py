"""The joint draw of all changes between two that stay, by a forward pass and backward draws.

    F_j(t) = own(t) Σ_s F_{j−1}(s) m(s, t)

with m the evidence of a segment (Fearnhead 2006). Where any number of changes will do, F has no j.

The sums run over *candidates*: the present changes, and each other place with a chance q. Given
those, a factor 1/q for each change makes this the exact conditional. A segment's statistics are
added up from one of its ends, so nothing is subtracted.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import draw_index
from pmx_samplers.jit.interrupts import check_interrupt
from pmx_samplers.jit.native import generator, kernel, leaf_kernel
from pmx_samplers.samplers.changepoint.kernels.evidence import (
    Series,
    add_cells,
    entry_for,
    log_evidence,
)

_NEGLIGIBLE = -40.0  # below the rounding of a sum


class Stretch(NamedTuple):
    """What is to be drawn: the changes between the places `start` and `end`, −1 and W at most.

    `label` is that of the first segment. `counts` has the log weight of each number of changes, or
    is empty for any number; then one table has to serve all labels. Each change also has the log
    weight `bonus`.
    """

    start: int
    end: int
    label: int
    counts: np.ndarray
    bonus: float


class Forward(NamedTuple):
    """The candidates with both ends; their −log q; the statistics up to each; and log F."""

    places: np.ndarray
    boosts: np.ndarray
    blocks: np.ndarray
    reach: np.ndarray


@kernel
def weigh(
    series: Series, stretch: Stretch, present: np.ndarray, chances: np.ndarray, stream: np.ndarray
) -> Forward:
    """The forward pass, over candidates drawn by their `chances`."""
    places = _candidates(stretch, present, chances, generator(stream))
    size, levels = places.size, max(stretch.counts.size, 1)
    tables = levels if len(series.tables) > 1 else 1
    boosts, blocks = np.zeros(size), np.zeros((tables, size, series.tables.shape[2]))
    for i in range(1, size):
        if i < size - 1 and chances[places[i]] < 1.0:
            boosts[i] = -np.log(chances[places[i]])
        for j in range(tables):
            table = series.tables[entry_for(stretch.label + j, series.tables)]
            add_cells(blocks[j, i], table, places[i - 1], places[i])
    forward = Forward(places, boosts, blocks, np.full((levels, size), -np.inf))
    forward.reach[0, 0] = 0.0
    _fill(series, stretch, forward)
    return forward


@kernel
def _fill(series: Series, stretch: Stretch, forward: Forward) -> None:
    places, boosts, blocks, reach = forward
    size, is_counted = places.size, stretch.counts.size > 0
    first, evidence, weights = np.empty(size), np.empty(size), np.empty(size)
    scratch = np.empty((2, blocks.shape[2]))
    if len(reach) > 1:  # the first change comes from the start alone, so one scan serves all
        _scan(series, stretch, forward, 0, 0, size - 1, first, scratch)
    for i in range(1, size - 1):
        check_interrupt()
        scanned = -1
        for j in range(len(reach) - is_counted):
            own = series.own[entry_for(stretch.label + j, series.own), places[i]]
            if own == -np.inf:
                continue
            if is_counted and j == 0:
                gap = series.gaps[entry_for(stretch.label, series.gaps)]
                total = first[i] if places[0] < 0 or places[i] - places[0] >= gap else -np.inf
            else:
                if scanned != entry_for(j, blocks):
                    scanned = entry_for(j, blocks)
                    _scan(series, stretch, forward, j, i, 0, evidence, scratch)
                total = _arrivals(series, stretch, forward, j, i, evidence, weights)
            reach[j + is_counted, i] = total + own + boosts[i] + stretch.bonus


@kernel
def draw_changes(
    series: Series, stretch: Stretch, forward: Forward, stream: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The places of the changes, and whether any had mass."""
    rng, counts, size = generator(stream), stretch.counts, forward.places.size
    evidence, weights = np.empty(size), np.empty(size)
    scratch = np.empty((2, forward.blocks.shape[2]))
    i, j, found = size - 1, 0, 0
    changes = np.empty(max(size, counts.size), np.int64)
    if counts.size:
        totals = counts.copy()
        for j in range(counts.size if (counts > -np.inf).sum() > 1 else 0):
            if counts[j] > -np.inf:
                _scan(series, stretch, forward, j, i, 0, evidence, scratch)
                totals[j] += _arrivals(series, stretch, forward, j, i, evidence, weights)
        j = draw_index(totals, totals, rng.random())
    while j >= 0 and (j or not counts.size):
        _scan(series, stretch, forward, j, i, 0, evidence, scratch)
        _arrivals(series, stretch, forward, j, i, evidence, weights)
        i = draw_index(weights[: i + 1], weights[: i + 1], rng.random())
        if i <= 0:
            break
        changes[found], found, j = forward.places[i], found + 1, max(j - 1, 0)
    return changes[:found][::-1].copy(), min(i, j) >= 0


@kernel
def _candidates(
    stretch: Stretch, present: np.ndarray, chances: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    places, count, seen = np.empty(stretch.end - stretch.start + 3, np.int64), 1, 0
    for place in range(max(stretch.start, 0), min(stretch.end + 1, chances.size)):
        while seen < present.size and present[seen] < place:
            seen += 1
        is_present = seen < present.size and present[seen] == place
        if is_present or chances[place] >= 1.0 or rng.random() < chances[place]:
            places[count], count = place, count + 1
    places[0], places[count] = stretch.start, stretch.end
    return places[: count + 1]


@leaf_kernel
def _scan(
    series: Series,
    stretch: Stretch,
    forward: Forward,
    j: int,
    origin: int,
    stop: int,
    evidence: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The evidence of segment j between the candidate `origin` and each other, as far as `stop`."""
    t = entry_for(stretch.label + j, series.tables)
    blocks, groups = forward.blocks[entry_for(j, forward.blocks)], series.groups[t]
    sums, spare, step = scratch[0], scratch[1], 1 if stop > origin else -1
    for column in range(sums.size):
        sums[column] = series.tables[t, -1, column]
    # A second change at the same place needs no second candidate.
    evidence[origin] = log_evidence(sums, groups, spare) - forward.boosts[origin]
    for i in range(origin + step, stop + step, step):
        for column in range(sums.size):
            sums[column] += blocks[i + (step < 0), column]
        evidence[i] = log_evidence(sums, groups, spare)


@leaf_kernel
def _arrivals(
    series: Series,
    stretch: Stretch,
    forward: Forward,
    j: int,
    i: int,
    evidence: np.ndarray,
    weights: np.ndarray,
) -> float:
    """The log weight of each candidate as the start of segment j, which ends at i; their total."""
    places, reach, peak = forward.places, forward.reach[j], -np.inf
    is_last = places[i] == series.own.shape[1]
    latest = places[i] - (0 if is_last else series.gaps[entry_for(stretch.label + j, series.gaps)])
    for s in range(i + 1):
        weights[s] = reach[s] + evidence[s] if places[s] <= max(latest, -1) else -np.inf
        peak = max(peak, weights[s])
    total = 0.0
    for s in range(i + 1):
        if weights[s] - peak > _NEGLIGIBLE:
            total += np.exp(weights[s] - peak)
    return peak + np.log(total)
