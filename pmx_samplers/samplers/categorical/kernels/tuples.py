"""Joint draws of a few tied elements, which one at a time could not cross a constraint.

A *tuple* is drawn from the table of all its elements' values together. Each sweep has new tuples,
since any fixed few would leave states out of reach. An element with more values than its `widths`
is seen through a random window, as in `windows`.

Jensen, Kjærulff and Kong (1995), Blocking Gibbs sampling in very large probabilistic expert
systems, International Journal of Human-Computer Studies 42, 647–666.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import draw_index
from pmx_samplers.jit.callback import add_log, run
from pmx_samplers.jit.native import generator, kernel

MAX_STATES = 64
"""Of one tuple."""

_LONGEST_STRIDE = 64.0


class Ties(NamedTuple):
    """Each array of starts has one more entry, for the end.

    Tie t has the `elements` from ``tie_starts[t]``. Element i is read by the addends `rows` from
    ``row_starts[i]``.
    """

    tie_starts: np.ndarray
    elements: np.ndarray
    row_starts: np.ndarray
    rows: np.ndarray


@kernel
def grow_tuples(
    ties: Ties, widths: np.ndarray, stream: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The members of random tuples, and where each tuple starts among them.

    Each tie is strung up at random, and its links join tuples in a random order while they fit.
    """
    rng, elements, size = generator(stream), ties.elements.copy(), widths.size
    links, count = np.empty(elements.size, np.int64), 0
    for t in range(ties.tie_starts.size - 1):
        _shuffle(elements[ties.tie_starts[t] : ties.tie_starts[t + 1]], rng)
        for k in range(ties.tie_starts[t] + 1, ties.tie_starts[t + 1]):
            links[count], count = k, count + 1
    _shuffle(links[:count], rng)
    heads, rings, states = np.arange(size), np.arange(size), widths.copy()
    for k in links[:count]:
        a, b = heads[elements[k - 1]], heads[elements[k]]
        if a != b and states[a] * states[b] <= MAX_STATES:
            states[a] *= states[b]
            while heads[b] != a:
                heads[b], b = a, rings[b]
            rings[a], rings[b] = rings[b], rings[a]
    members, starts, count, done = np.empty(size, np.int64), np.zeros(size + 1, np.int64), 0, 0
    for i in range(size):
        while heads[i] >= 0:
            members[done], heads[i], done, i = i, -1, done + 1, rings[i]
        count += done > starts[count]
        starts[count] = done
    return members, starts[: count + 1]


@kernel
def draw_tuples(
    ties: Ties,
    state: np.ndarray,
    bounds: np.ndarray,
    widths: np.ndarray,
    handle: np.ndarray,
    addends: np.ndarray,
    stream: np.ndarray,
) -> None:
    """One sweep. A weight that cannot be computed counts as 0, and other moves report it."""
    rng, (members, starts) = generator(stream), grow_tuples(ties, widths, stream)
    stride = int(_LONGEST_STRIDE ** max(2.0 * rng.random() - 1.0, 0.0))
    windows = np.empty((state.size, 3), np.int64)  # the first value, the stride, the present one
    for i in range(state.size):
        is_whole = widths[i] > bounds[1, i] - bounds[0, i]
        before = stride * int(widths[i] * rng.random())
        windows[i, 0] = bounds[0, i] if is_whole else state[i] - before
        windows[i, 1], windows[i, 2] = 1 if is_whole else stride, state[i]
    left, owners = np.arange(starts.size - 1), np.empty(addends.size, np.int64)
    while left.size:
        apart = _claim(ties, members, starts, left, owners)
        table, number, is_unfinished = np.empty((apart, MAX_STATES)), 0, True
        while is_unfinished:
            is_unfinished = False
            for k in range(apart):
                own = members[starts[left[k]] : starts[left[k] + 1]]
                is_inside, count = _set(own, number, windows, bounds, widths, state)
                table[k, number] = 0.0 if is_inside and number < count else -np.inf
                is_unfinished |= number + 1 < count
            run(handle)
            for row, owner in enumerate(owners):
                if owner >= 0:
                    total = add_log(table[owner, number], addends[row])
                    table[owner, number] = total if total < np.inf else -np.inf
            number += 1
        for k in range(apart):
            own, weights = members[starts[left[k]] : starts[left[k] + 1]], table[k, :number]
            _set(own, draw_index(weights, weights, rng.random()), windows, bounds, widths, state)
        left = left[apart:]


@kernel
def _shuffle(x: np.ndarray, rng: np.random.Generator) -> None:
    for i in range(1, x.size):
        j = int(rng.random() * (i + 1))
        x[i], x[j] = x[j], x[i]


@kernel
def _claim(
    ties: Ties, members: np.ndarray, starts: np.ndarray, left: np.ndarray, owners: np.ndarray
) -> int:
    """Bring tuples that share no addend to the front of `left`, and return how many they are.

    `owners` gets the place there of the tuple that each addend reads, or −1.
    """
    owners[:], apart = -1, 0
    for k in range(left.size):
        own, is_free = members[starts[left[k]] : starts[left[k] + 1]], True
        for i in own:
            for row in ties.rows[ties.row_starts[i] : ties.row_starts[i + 1]]:
                is_free &= owners[row] < 0
        if is_free:
            for i in own:
                for row in ties.rows[ties.row_starts[i] : ties.row_starts[i + 1]]:
                    owners[row] = apart
            left[apart], left[k], apart = left[k], left[apart], apart + 1
    return apart


@kernel
def _set(
    members: np.ndarray,
    number: int,
    windows: np.ndarray,
    bounds: np.ndarray,
    widths: np.ndarray,
    state: np.ndarray,
) -> tuple[bool, int]:
    """Give a tuple its state of this number, or its present one if that is negative.

    Returns whether the state is within the bounds, and the number of its states.
    """
    count, is_inside = 1, True
    for i in members:
        value = windows[i, 0] + windows[i, 1] * (number // count % widths[i])
        is_inside &= number >= 0 and bounds[0, i] <= value <= bounds[1, i]
        state[i], count = value if is_inside else windows[i, 2], count * widths[i]
    return is_inside, count
