"""The recursion where it takes linear time, for a batch of series.

With one change, the statistics at each place are a sum from either end (Carlin, Gelfand and Smith
1992). With nothing integrated out a segment's evidence is a sum over its cells, so the sum over
the previous change is carried along. Nothing is subtracted, so an impossible observation costs no
accuracy.

Chib (1998), Estimation and comparison of multiple change-point models, Journal of Econometrics 86,
221–241.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import accumulate, draw_index, invert
from pmx_samplers.jit.callback import add_log
from pmx_samplers.jit.interrupts import check_interrupt
from pmx_samplers.jit.native import generator, kernel, leaf_kernel
from pmx_samplers.samplers.changepoint.kernels.evidence import of_groups


class Changes(NamedTuple):
    """Change j of series s is ``state[elements[s, j]]``. Its place p stands for the integers from
    ``edges[s, p] + shifts[s, j]`` to the next, and `gaps` are the least distances of places."""

    state: np.ndarray
    elements: np.ndarray
    edges: np.ndarray
    shifts: np.ndarray
    gaps: np.ndarray


@leaf_kernel
def weigh_one(
    tables: np.ndarray,
    groups: np.ndarray,
    own: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The log weight of each place of each series' one change. `tables` are overwritten.

    Both labels have the same columns, so the two segments may share parameters.
    """
    sums, spare, totals, width = scratch[0], scratch[1], scratch[2], own.shape[2]
    for s in range(len(own)):
        before, after, own_groups = tables[0, s], tables[1, s], groups[s]
        total, row = 0.0, weights[s]
        for place in range(width - 1, -1, -1):
            row[np.uintp(place)] = total = add_log(total, after[np.uintp(place + 1), 0])
        total = before[width + 1, 0]
        for place in range(width):
            total = add_log(total, before[place, 0])
            row[place] = add_log(add_log(total, row[place]), own[s, 0, place])
        for column in range(1, sums.size):
            for cell in range(width - 1, 0, -1):
                after[cell, column] += after[cell + 1, column]
            totals[column] = before[width + 1, column]
        for place in range(width if len(own_groups) else 0):
            for column in range(1, sums.size):
                totals[column] += before[place, column]
                sums[column] = totals[column] + after[place + 1, column]
            if row[place] != -np.inf:
                sums[0] = row[place]
                row[place] = of_groups(sums, own_groups, spare)


@leaf_kernel
def accumulate_rows(weights: np.ndarray) -> tuple[int, int]:
    """`accumulate` each. Returns 0, IMPOSSIBLE or UNDEFINED, and the row concerned."""
    for s in range(len(weights)):
        status = accumulate(weights[s], weights[s])
        if status:
            return status, s
    return 0, 0


@leaf_kernel
def draw_one(changes: Changes, cumulative: np.ndarray, stream: np.ndarray) -> tuple[int, int]:
    """Draw each series' one change from its `cumulative` weights."""
    rng = generator(stream)
    for s in range(len(cumulative)):
        place = invert(cumulative[s], rng.random())
        value, length = (
            changes.edges[s, place],
            changes.edges[s, place + 1] - changes.edges[s, place],
        )
        if length > 1:
            value += min(int(rng.random() * length), length - 1)
        changes.state[changes.elements[s, 0]] = value + changes.shifts[s, 0]
    return 0, 0


@kernel
def draw_several(
    changes: Changes, tables: np.ndarray, own: np.ndarray, stream: np.ndarray
) -> tuple[int, int]:
    """Draw the ordered changes of each series, with nothing integrated out and places of one value.

    Returns as `accumulate_rows` does.
    """
    rng, count = generator(stream), own.shape[1]
    uniforms, places = np.empty(count), np.empty(count, np.int64)
    for s in range(len(own)):
        for j in range(count):
            uniforms[j] = rng.random()
        cells = tables[:, s, :, 0]
        status = draw_ordered(own[s].copy(), cells, changes.gaps[s], uniforms, places)
        if status:
            return status, s
        for j in range(count):
            changes.state[changes.elements[s, j]] = (
                changes.edges[s, places[j]] + changes.shifts[s, j]
            )
    return 0, 0


@kernel
def draw_ordered(
    own: np.ndarray, cells: np.ndarray, gaps: np.ndarray, uniforms: np.ndarray, places: np.ndarray
) -> int:
    """Fill `places`, and return 0 or the failure. `own` is (K, W) and is overwritten."""
    count, width = own.shape
    total = 0.0
    for place in range(width):
        total = add_log(total, cells[0, place])
        own[0, place] = add_log(own[0, place], total)
    weights = np.empty(width)
    for j in range(1, count):
        check_interrupt()
        gap = gaps[j - 1]
        _window_sums(cells[j], gap, weights)
        reach = -np.inf  # log Σ over the previous change point, up to `gap` places back
        for place in range(width):
            if place >= gap:
                reach = np.logaddexp(add_log(reach, cells[j, place - gap]), own[j - 1, place - gap])
            own[j, place] = add_log(own[j, place], add_log(reach, weights[place]))

    end, gap = width, 1
    for j in range(count - 1, -1, -1):
        total = 0.0
        for place in range(end, -1, -1):
            if place <= end - gap:
                weights[place] = add_log(own[j, place], total)
            total = add_log(total, cells[j + 1, place])
        allowed = weights[: end - gap + 1]
        end = places[j] = draw_index(allowed, allowed, uniforms[j])
        if end < 0:
            return end
        gap = gaps[j - 1]
    return 0


@kernel
def _window_sums(values: np.ndarray, length: int, sums: np.ndarray) -> None:
    """The sum of the `length` values up to each place: a block's tail plus the next one's head."""
    sums.fill(0.0)
    for start in range(0, sums.size if length else 0, max(length, 1)):
        head = tail = 0.0
        for i in range(min(length, sums.size - start)):
            sums[start + i] = head = add_log(head, values[start + i])
        for back in range(1, length if start else 0):
            tail = add_log(tail, values[start - back])
            if start + length - 1 - back < sums.size:
                place = start + length - 1 - back
                sums[place] = add_log(sums[place], tail)
