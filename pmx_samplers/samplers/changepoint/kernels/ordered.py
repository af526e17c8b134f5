"""The joint draw of K ordered change points in O(nK), by a forward pass and backward draws.

Change points lie on a grid 0..W−1, and the addends in cells 0..W. With k₀ = −1 and k_{K+1} = W,

    log p(k) = Σ_j own_j(k_j) + Σ_s Σ_{k_s < c ≤ k_{s+1}} cells_s(c),   k_{j+1} − k_j ≥ gap_j ≥ 0.

Nothing is ever subtracted, so impossible and very unlikely observations cost no accuracy.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import draw_index
from pmx_samplers.jit.callback import add_log, run
from pmx_samplers.jit.interrupts import check_interrupt
from pmx_samplers.jit.native import generator, kernel
from pmx_samplers.samplers.categorical.kernels.enumeration import Elements


class Chains(NamedTuple):
    """Series with K ordered change points each.

    Change point j of series s is element ``members[s, j]``; its value is its place on the grid
    plus ``origins[s, j]``. A row of `links` is (index of an addend, series, cell).
    """

    members: np.ndarray
    origins: np.ndarray
    gaps: np.ndarray
    links: np.ndarray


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


@kernel
def fill_cells(
    elements: Elements, chains: Chains, handle: np.ndarray, values: np.ndarray, cells: np.ndarray
) -> None:
    """Sum the addends by series, segment and cell. Changes the state.

    Segment s is evaluated with the first s change points as early as can be, the rest as late.
    """
    state, lower, upper = elements.state, elements.lower, elements.upper
    series, count = chains.members.shape
    cells.fill(0.0)
    for segment in range(count + 1):
        for s in range(series):
            for j, member in enumerate(chains.members[s]):
                state[member] = lower[member] if j < segment else upper[member]
        run(handle)
        for i in range(len(chains.links)):
            s, cell = chains.links[i, 1], chains.links[i, 2]
            cells[s, segment, cell] = add_log(cells[s, segment, cell], values[chains.links[i, 0]])


@kernel
def draw_chains(
    elements: Elements,
    chains: Chains,
    handle: np.ndarray,
    values: np.ndarray,
    known: np.ndarray,
    cells: np.ndarray,
    stream: np.ndarray,
) -> tuple[int, int]:
    """Draw all series. `known` has each element's own log weights; `cells` is (series, K+1, W+1).

    Returns 0, IMPOSSIBLE or UNDEFINED, and an element of the series concerned.
    """
    rng = generator(stream)
    state, lower, upper = elements.state, elements.lower, elements.upper
    series, count = chains.members.shape
    fill_cells(elements, chains, handle, values, cells)
    own = np.empty((count, cells.shape[2] - 1))
    uniforms, places = np.empty(count), np.empty(count, dtype=np.int64)
    for s in range(series):
        own.fill(-np.inf)
        for j, member in enumerate(chains.members[s]):
            uniforms[j] = rng.random()
            for step in range(upper[member] - lower[member] + 1):
                own[j, lower[member] - chains.origins[s, j] + step] = known[member, step]
        status = draw_ordered(own, cells[s], chains.gaps[s], uniforms, places)
        if status:
            return status, chains.members[s, 0]
        for j, member in enumerate(chains.members[s]):
            state[member] = places[j] + chains.origins[s, j]
    return 0, 0
