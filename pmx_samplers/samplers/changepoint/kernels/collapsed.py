"""Change points with conjugate parameters θ integrated out, in O(n) for each.

For any θ*, log p(k | y) = log p(k, θ*, y) − log p(θ* | k, y) + const. The first part is the usual
table of log weights. The second needs the statistics of θ at every k, which are sums on either
side of the breaks as well.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import invert
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import generator, kernel
from pmx_samplers.samplers.categorical.kernels.enumeration import (
    Addends,
    Elements,
    fill_table,
    settle_colour,
    worse,
)
from pmx_samplers.samplers.conjugate.kernels.families import Contributions, is_proper, log_density


class Segments(NamedTuple):
    """The parameters: their contributions, families and θ* on the scale of their draws.

    `links` and `starts` are as in `Addends`. No two elements of a colour share a parameter.
    `sums` is room for (2 sides, parameters, candidates, 2 statistics).
    """

    contributions: Contributions
    links: np.ndarray
    starts: np.ndarray
    families: np.ndarray
    centres: np.ndarray
    sums: np.ndarray


class Tables(NamedTuple):
    """The arguments of `fill_table`."""

    elements: Elements
    pointwise: Addends
    stepwise: Addends
    space: np.ndarray


@kernel
def collapsed_weights(colour: int, tables: Tables, segments: Segments) -> np.ndarray:
    """The marginal log weights of a colour, as `fill_table` has them. Changes its state."""
    elements, rows, sums = tables.elements, segments.contributions, segments.sums
    table = fill_table(colour, elements, tables.pointwise, tables.stepwise, tables.space)
    members = elements.members[elements.starts[colour] : elements.starts[colour + 1]]
    lower, upper, width = elements.lower, elements.upper, table.shape[1]

    cells, places = np.zeros(rows.targets.size, np.int64), np.full(rows.targets.size, -1)
    for i in range(segments.starts[colour], segments.starts[colour + 1]):
        row, place, at = segments.links[i, 0], segments.links[i, 1], segments.links[i, 2]
        places[row] = place
        if lower[members[place]] < at <= upper[members[place]]:
            cells[row] = at - lower[members[place]]
    owners = np.full(segments.families.size, -1)  # the place of the member that each one follows
    sums.fill(0.0)
    for side in range(2):  # 0 is above the break, 1 is below it
        for member in members:
            elements.state[member] = lower[member] if side else upper[member]
        run(rows.handle)
        for row, target in enumerate(rows.targets):
            if target >= 0 and cells[row] >= side:
                owners[target] = max(owners[target], places[row])
                sums[side, target, cells[row] - side, 0] += rows.a[row]
                sums[side, target, cells[row] - side, 1] += rows.b[row]

    for target, family in enumerate(segments.families):
        if owners[target] < 0:
            continue
        above, below, weights = sums[0, target], sums[1, target], table[owners[target]]
        for step in range(1, width):
            for statistic in range(2):
                above[step, statistic] += above[step - 1, statistic]
                below[width - 1 - step, statistic] += below[width - step, statistic]
        last, density = (np.nan, np.nan), 0.0
        for step in range(width):
            a, b = above[step, 0] + below[step, 0], above[step, 1] + below[step, 1]
            if weights[step] > -np.inf:
                if (a, b) != last:
                    last, density = (a, b), -np.inf
                    if is_proper(family, a, b):
                        density = log_density(family, a, b, segments.centres[target])
                weights[step] -= density
    return table


@kernel
def sweep(tables: Tables, segments: Segments, stream: np.ndarray) -> tuple[int, int]:
    """Draw each colour in turn. Returns as `draw_by_colour` does."""
    elements, failure = tables.elements, (0, 0)
    for colour in range(elements.starts.size - 1):
        table = collapsed_weights(colour, tables, segments)
        failure = worse(failure, settle_colour(colour, table, table[:0], elements, stream))
    return failure


@kernel
def draw_tabulated(
    cumulative: np.ndarray, elements: Elements, stream: np.ndarray
) -> tuple[int, int]:
    """Draw a single change point whose marginal never changes."""
    elements.state[0] = elements.lower[0] + invert(cumulative, generator(stream).random())
    return 0, 0
