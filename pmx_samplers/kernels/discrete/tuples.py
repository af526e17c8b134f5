"""Joint draws of a few tied elements, which one at a time could not cross a constraint.

A *tuple* is drawn from the table of all its elements' values together. An element with more values
than its `widths` is seen through a random window, as in `windows`.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.kernels.bridge.callback import add_log, run
from pmx_samplers.kernels.bridge.native import generator, kernel
from pmx_samplers.kernels.discrete.categorical import draw_index

MAX_STATES = 64
"""Of one tuple."""

_LONGEST_STRIDE = 64.0


class Tuples(NamedTuple):
    """A partition of the elements. Each array of starts has one more entry, for the end.

    Colour c has the tuples from ``colour_starts[c]``. Tuple t has the `members` from
    ``member_starts[t]``, and is read by the addends `rows` from ``row_starts[t]``.
    """

    colour_starts: np.ndarray
    members: np.ndarray
    member_starts: np.ndarray
    rows: np.ndarray
    row_starts: np.ndarray


@kernel
def grow_tuples(
    row_starts: np.ndarray,
    elements: np.ndarray,
    element_starts: np.ndarray,
    rows: np.ndarray,
    widths: np.ndarray,
    order: np.ndarray,
) -> np.ndarray:
    """The tuple of each element. In their `order`, those left over take in their neighbours.

    The first arguments are as for `greedy_colours`.
    """
    tuples, queue, count = np.full(order.size, -1), np.empty(order.size, np.int64), 0
    for first in order:
        if tuples[first] >= 0:
            continue
        tuples[first], queue[0], states, done, size = count, first, widths[first], 0, 1
        while done < size:
            for row in rows[element_starts[queue[done]] : element_starts[queue[done] + 1]]:
                tied = elements[row_starts[row] : row_starts[row + 1]]
                for i in range(tied.size):
                    if 2 * states > MAX_STATES:
                        break
                    other = tied[order[i] if tied.size == order.size else i]
                    if tuples[other] < 0 and states * widths[other] <= MAX_STATES:
                        tuples[other], queue[size] = count, other
                        states, size = states * widths[other], size + 1
            done += 1
        count += 1
    return tuples


@kernel
def draw_tuples(
    tuples: Tuples,
    state: np.ndarray,
    bounds: np.ndarray,
    widths: np.ndarray,
    handle: np.ndarray,
    addends: np.ndarray,
    stream: np.ndarray,
) -> None:
    """One sweep. A weight that cannot be computed counts as 0, and other updates report it."""
    rng, (colour_starts, _, _, rows, row_starts) = generator(stream), tuples
    stride = int(_LONGEST_STRIDE ** max(2.0 * rng.random() - 1.0, 0.0))
    windows = np.empty((state.size, 3), np.int64)  # the first value, the stride, the present one
    for i in range(state.size):
        is_whole = widths[i] > bounds[1, i] - bounds[0, i]
        before = stride * int(widths[i] * rng.random())
        windows[i, 0] = bounds[0, i] if is_whole else state[i] - before
        windows[i, 1], windows[i, 2] = 1 if is_whole else stride, state[i]
    for colour in range(colour_starts.size - 1):
        first, last = colour_starts[colour], colour_starts[colour + 1]
        table, number, is_left = np.empty((last - first, MAX_STATES)), 0, True
        while is_left:
            is_left = False
            for t in range(first, last):
                is_inside, count = _set(tuples, t, number, windows, bounds, widths, state)
                table[t - first, number] = 0.0 if is_inside and number < count else -np.inf
                is_left |= number + 1 < count
            run(handle)
            for t in range(first, last):
                total = table[t - first, number]
                for row in rows[row_starts[t] : row_starts[t + 1]]:
                    total = add_log(total, addends[row])
                table[t - first, number] = total if total < np.inf else -np.inf
            number += 1
        for t in range(first, last):
            weights = table[t - first, :number]
            drawn = draw_index(weights, weights, rng.random())
            _set(tuples, t, drawn, windows, bounds, widths, state)


@kernel
def _set(
    tuples: Tuples,
    t: int,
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
    for k in range(tuples.member_starts[t], tuples.member_starts[t + 1]):
        i = tuples.members[k]
        value = windows[i, 0] + windows[i, 1] * (number // count % widths[i])
        is_inside &= number >= 0 and bounds[0, i] <= value <= bounds[1, i]
        state[i], count = value if is_inside else windows[i, 2], count * widths[i]
    return is_inside, count
