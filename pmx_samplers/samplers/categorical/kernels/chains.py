"""Chains of discrete states: forward filtering, then a draw or the marginals backward.

State t has the log weights ``own[t, l]``, and ``pairs[t, k, l]`` if the one before is k. Several
sequences lie end to end, with pairs of 0 between them. The filter works in logs, since a state far
too unlikely for a float may later be the only possible one.

Chib (1996), Calculating posterior distributions and modal estimates in Markov mixture models,
Journal of Econometrics 75, 79–97.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import IMPOSSIBLE, UNDEFINED, draw_index
from pmx_samplers.jit.callback import add_log, run
from pmx_samplers.jit.native import generator, kernel, leaf_kernel
from pmx_samplers.samplers.categorical.kernels.enumeration import (
    Addends,
    Elements,
    count_of,
    fill_table,
    value_at,
)


class Links(NamedTuple):
    """A callback that fills `values`. Each of `rows` is (index into them, t, whether a pair).

    A pair reads the states t − 1 and t, and any other addend t alone.
    """

    handle: np.ndarray
    values: np.ndarray
    rows: np.ndarray


@leaf_kernel
def filter_forward(own: np.ndarray, pairs: np.ndarray) -> tuple[int, int]:
    """Turn ``own[t]`` into the log weights given all up to t, and ``pairs[t, k, l]`` into P(k | l).

    Returns 0, IMPOSSIBLE or UNDEFINED, and the t concerned.
    """
    length, width = own.shape
    for t in range(length):
        is_possible = False
        for state in range(width):
            if t and own[t, state] != -np.inf:
                peak, total = -np.inf, 0.0
                for k in range(width):
                    pairs[t, k, state] = weight = add_log(own[t - 1, k], pairs[t, k, state])
                    if not weight < np.inf:
                        return UNDEFINED, t
                    peak = max(peak, weight)
                for k in range(width):
                    below = pairs[t, k, state] - peak
                    pairs[t, k, state] = share = np.exp(below) if below > -746.0 else 0.0
                    total += share
                for k in range(width if total else 0):
                    pairs[t, k, state] /= total
                own[t, state] = add_log(own[t, state], peak + np.log(total))
            if not own[t, state] < np.inf:
                return UNDEFINED, t
            is_possible |= own[t, state] > -np.inf
        if not is_possible:
            return IMPOSSIBLE, t
    return 0, 0


@kernel
def sum_over_paths(own: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of the sum of all paths' weights, and the probability of each state and each pair."""
    states, steps = own.copy(), pairs.copy()
    status = filter_forward(states, steps)[0]
    if status:
        states[:], steps[:] = 0.0, 0.0
        return np.array(-np.inf if status == IMPOSSIBLE else np.nan), states, steps
    return np.array(_smooth(states, steps)), states, steps


@leaf_kernel
def _smooth(states: np.ndarray, steps: np.ndarray) -> float:
    length, width = states.shape
    last, peak, total = states[length - 1], -np.inf, 0.0
    for state in range(width):
        peak = max(peak, last[state])
    for state in range(width):
        last[state] = np.exp(last[state] - peak)
        total += last[state]
    for state in range(width):
        last[state] /= total
    for t in range(length - 1, 0, -1):
        for k in range(width):
            marginal = 0.0
            for state in range(width):
                steps[t, k, state] = (
                    steps[t, k, state] * states[t, state] if states[t, state] else 0
                )
                marginal += steps[t, k, state]
            states[t - 1, k] = marginal
    steps[0].fill(0.0)
    return peak + np.log(total)


@kernel
def fill_chain(
    elements: Elements, alone: Addends, links: Links, space: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`own` and `pairs` for the one colour of `elements`, as views of `space`.

    Setting the even states to k and the odd ones to l gives a cell of every pair at once.
    """
    nothing = Addends(alone.handle, alone.values, alone.links[:0], alone.starts * 0)
    own = fill_table(0, elements, alone, nothing, space)
    length, width = own.shape
    pairs = space[own.size : own.size * (1 + width)].reshape(length, width, width)
    pairs.fill(0.0)
    for even in range(width):
        for odd in range(width):
            _add_links(elements, links, even, odd, own, pairs)
    return own, pairs


@leaf_kernel
def _add_links(
    elements: Elements, links: Links, even: int, odd: int, own: np.ndarray, pairs: np.ndarray
) -> None:
    members = elements.members
    for t in range(members.size):
        step = odd if t & 1 else even
        elements.state[members[t]] = value_at(elements, members[t], step)
        if even == odd and step >= count_of(elements, members[t]):
            own[t, step] = -np.inf
    run(links.handle)
    for i in range(len(links.rows)):
        value, t = links.values[np.uintp(links.rows[i, 0])], links.rows[i, 1]
        if links.rows[i, 2]:
            before, now = (even, odd) if t & 1 else (odd, even)
            pairs[t, before, now] = add_log(pairs[t, before, now], value)
        elif even == odd:
            own[t, even] = add_log(own[t, even], value)


@kernel
def draw_chain(
    elements: Elements, alone: Addends, links: Links, space: np.ndarray, stream: np.ndarray
) -> tuple[int, int]:
    """Draw all states at once. Arguments and result are as for `draw_by_colour`."""
    own, pairs = fill_chain(elements, alone, links, space)
    for i in range(own.size + pairs.size if elements.is_lenient[0] else 0):
        space[i] = space[i] if space[i] < np.inf else -np.inf
    status, t = filter_forward(own, pairs)
    if not status:
        _draw_backward(elements, own, pairs, stream)
    return status, elements.members[t]


@leaf_kernel
def _draw_backward(
    elements: Elements, own: np.ndarray, pairs: np.ndarray, stream: np.ndarray
) -> None:
    rng, (length, width) = generator(stream), own.shape
    state = draw_index(own[length - 1], own[length - 1], rng.random())
    for t in range(length - 1, -1, -1):
        elements.state[elements.members[t]] = value_at(elements, elements.members[t], state)
        left, before = rng.random(), 0
        for k in range(width):  # rounding may leave a rest, which the last possible one gets
            before = k if left >= 0.0 and pairs[t, k, state] > 0.0 else before
            left -= pairs[t, k, state]
        state = before
