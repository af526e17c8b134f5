"""Gibbs draws of discrete variables from a table of log weights, one colour at a time.

The log weight of a candidate is the sum of the addends that read its element. *Pointwise* addends
are evaluated at every candidate. A *stepwise* addend has one value below its break and another
from there on, so two evaluations serve all candidates:

    weight(k) = Σ_{break > k} below + Σ_{break ≤ k} above.

Each sum runs from its own end. A cumulative sum of differences would meet ∞ − ∞.

Geman and Geman (1984), Stochastic relaxation, Gibbs distributions, and the Bayesian restoration of
images, IEEE TPAMI 6, 721–741.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import draw_index
from pmx_samplers.jit.callback import add_log, attempt, run
from pmx_samplers.jit.native import generator, kernel, leaf_kernel


class Elements(NamedTuple):
    """The variable. Colour c holds the elements ``members[starts[c]:starts[c + 1]]``.

    Each has the values from `lower` to `upper`, in `strides`; those are 1 beside stepwise addends.
    If ``is_lenient[0]``, a weight that could not be computed counts as 0.
    """

    state: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    strides: np.ndarray
    members: np.ndarray
    starts: np.ndarray
    is_lenient: np.ndarray


class Addends(NamedTuple):
    """A callback that fills `values` from the state, and whom each value concerns.

    Colour c has the rows ``links[starts[c]:starts[c + 1]]``, each of which is (index into
    `values`, place of the element within its colour, break).
    """

    handle: np.ndarray
    values: np.ndarray
    links: np.ndarray
    starts: np.ndarray


@leaf_kernel
def count_of(elements: Elements, element: int | np.uintp) -> int:
    """The number of its values."""
    span, stride = elements.upper[element] - elements.lower[element], elements.strides[element]
    return max((span if stride == 1 else span // stride) + 1, 0)


@leaf_kernel
def value_at(elements: Elements, element: int | np.uintp, step: int) -> int:
    """Its value of this number, or its last one."""
    return min(elements.lower[element] + step * elements.strides[element], elements.upper[element])


@kernel
def fill_table(
    colour: int, elements: Elements, pointwise: Addends, stepwise: Addends, space: np.ndarray
) -> np.ndarray:
    """The log weights of a colour: a row for each member, a column for each step above `lower`.

    The table is a view of `space`, which holds two of them. The members' state is left changed.
    """
    lower, upper = elements.lower, elements.upper
    members = elements.members[elements.starts[colour] : elements.starts[colour + 1]]
    width = _widest(elements, members)
    cells = members.size * width
    table = space[:cells].reshape(members.size, width)
    table.fill(0.0)

    links = stepwise.links[stepwise.starts[colour] : stepwise.starts[colour + 1]]
    if len(links):
        below = space[cells : 2 * cells].reshape(members.size, width)
        below.fill(0.0)
        _evaluate_at(stepwise.handle, elements, members, 0)
        _add_to_cells(below, stepwise.values, links, members, lower, upper, 1)
        _evaluate_at(stepwise.handle, elements, members, width)
        _add_to_cells(table, stepwise.values, links, members, lower, upper, 0)
        _join_sides(table, below)

    links = pointwise.links[pointwise.starts[colour] : pointwise.starts[colour + 1]]
    for step in range(width if len(links) else 0):
        _evaluate_at(pointwise.handle, elements, members, step)
        _add_to_column(table, pointwise.values, links, step)
    return table


@leaf_kernel
def _widest(elements: Elements, members: np.ndarray) -> int:
    width = 1
    for member in members:
        width = max(width, count_of(elements, member))
    return width


@leaf_kernel
def _evaluate_at(handle: np.ndarray, elements: Elements, members: np.ndarray, step: int) -> None:
    for member in members:
        elements.state[np.uintp(member)] = value_at(elements, np.uintp(member), step)
    run(handle)


@leaf_kernel
def _add_to_column(table: np.ndarray, values: np.ndarray, links: np.ndarray, step: int) -> None:
    for i in range(len(links)):
        row, place = np.uintp(links[i, 0]), np.uintp(links[i, 1])
        table[place, step] = add_log(table[place, step], values[row])


@leaf_kernel
def _add_to_cells(
    sums: np.ndarray,
    values: np.ndarray,
    links: np.ndarray,
    members: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    shift: int,
) -> None:
    """Add each value `shift` cells before its break. One without a break in reach is at cell 0."""
    for i in range(len(links)):
        row, place, at = np.uintp(links[i, 0]), np.uintp(links[i, 1]), links[i, 2]
        member = np.uintp(members[place])
        cell = (at - lower[member] if lower[member] < at <= upper[member] else 0) - shift
        if cell >= 0:
            sums[place, cell] = add_log(sums[place, cell], values[row])


@leaf_kernel
def _join_sides(above: np.ndarray, below: np.ndarray) -> None:
    members, width = above.shape
    for place in range(members):
        total = 0.0
        for step in range(width - 1, -1, -1):
            below[place, np.uintp(step)] = total = add_log(total, below[place, np.uintp(step)])
        total = 0.0
        for step in range(width):
            total = add_log(total, above[place, step])
            above[place, step] = add_log(total, below[place, step])


@leaf_kernel
def settle(element: int, weights: np.ndarray, elements: Elements, uniform: float) -> int:
    """Draw one element from its log weights, which are overwritten. Return 0 or the failure.

    Only a start of zero density can leave an element without a possible value. It then takes a
    random one, so that repeating the sweep may find a way into the support.
    """
    count = count_of(elements, element)
    for step in range(count if elements.is_lenient[0] else 0):
        weights[step] = weights[step] if weights[step] < np.inf else -np.inf
    index = draw_index(weights[:count], weights[:count], uniform)
    step = index if index >= 0 else int(uniform * count)
    elements.state[element] = elements.lower[element] + step * elements.strides[element]
    return min(index, 0)


@leaf_kernel
def worse(one: tuple[int, int], other: tuple[int, int]) -> tuple[int, int]:
    """Of two (status, element), the one to report: UNDEFINED before IMPOSSIBLE before 0."""
    return other if other[0] < one[0] else one


@kernel
def draw_by_colour(
    elements: Elements,
    pointwise: Addends,
    stepwise: Addends,
    known: np.ndarray,
    space: np.ndarray,
    stream: np.ndarray,
) -> tuple[int, int]:
    """One sweep. `known` holds further log weights, a column for each element, or is empty.

    Returns 0, IMPOSSIBLE or UNDEFINED, and the element concerned.
    """
    failure = (0, 0)
    for colour in range(elements.starts.size - 1):
        table = fill_table(colour, elements, pointwise, stepwise, space)
        failure = worse(failure, settle_colour(colour, table, known, elements, stream))
    return failure


@leaf_kernel
def settle_colour(
    colour: int, table: np.ndarray, known: np.ndarray, elements: Elements, stream: np.ndarray
) -> tuple[int, int]:
    """`settle` each member from its row of `table`. The rest is as for `draw_by_colour`."""
    rng = generator(stream)
    failure = (0, 0)
    for place in range(len(table)):
        element = elements.members[elements.starts[colour] + place]
        for step in range(table.shape[1] if known.size else 0):
            table[place, step] = add_log(table[place, step], known[step, element])
        failure = worse(failure, (settle(element, table[place], elements, rng.random()), element))
    return failure


@leaf_kernel
def draw_one_at_a_time(
    elements: Elements, handle: np.ndarray, logp: np.ndarray, space: np.ndarray, stream: np.ndarray
) -> tuple[int, int]:
    """One sweep where all elements meet. The callback puts their joint logp in ``logp[0]``.

    The logp of the value that an element already has is carried over, which halves the work for
    indicators.
    """
    rng = generator(stream)
    state, failure = elements.state, (0, 0)
    weights = space[space.size // 2 :]
    run(handle)
    current = logp[0]
    for element in range(state.size):
        lower, stride, held = elements.lower[element], elements.strides[element], state[element]
        for step in range(count_of(elements, element)):
            logp[0] = current
            if lower + step * stride != held:
                state[element] = lower + step * stride
                run(handle)
            space[step] = weights[step] = logp[0]
        failure = worse(failure, (settle(element, weights, elements, rng.random()), element))
        current = space[(state[element] - lower) // stride]
    return failure


@kernel
def weigh_states(
    handle: np.ndarray, state: np.ndarray, logp: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """The callback's `logp` with each row as its `state`; −inf where it has none."""
    weights = np.full(len(states), -np.inf)
    for row in range(len(states)):
        for element in range(state.size):
            state[element] = states[row, element]
        if attempt(handle) and logp[0] < np.inf:
            weights[row] = logp[0]
    return weights
