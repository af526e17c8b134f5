"""Proposals for one or two outer elements, each from a step function over its whole range.

For indicators these are the additions, deletions and swaps of Griffin, Łatuszyński and Steel
(2021), In search of lost mixing time, Biometrika 108, 53–69.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.native import generator, kernel

_SINGLE, _ROTATED = 0.4, 0.25  # shares of the proposals


class Tables(NamedTuple):
    """Table t is that of ``elements[t]``, and has the nodes from ``starts[t]`` to the next start.

    `totals` are the distribution functions at the `edges`, and `doubts` the cumulative chances of
    the elements to be a second one.
    """

    elements: np.ndarray
    is_integer: np.ndarray
    starts: np.ndarray
    edges: np.ndarray
    totals: np.ndarray
    doubts: np.ndarray


@kernel
def propose(tables: Tables, x: np.ndarray, stream: np.ndarray) -> float:
    """Change `x`, and return the log of the way back over the way there.

    It is NaN if an integer draws its own value and is left. So the cost follows the doubt.
    """
    rng, count = generator(stream), tables.elements.size
    one = int(rng.random() * count)
    offset = int(count ** rng.random()) * (1 if rng.random() < 0.5 else -1)
    is_wide = tables.starts[one + 1] - tables.starts[one] > 3
    if is_wide and count > 1 and rng.random() < _ROTATED:
        return _rotate(tables, x, one, one + offset, rng.random())
    share = 1.0 - _ROTATED * (is_wide and count > 1)
    first, back, stay = _other_value(tables, one, x, rng.random())
    if rng.random() < stay:
        return np.nan
    x[tables.elements[one]] = first
    forth = _density(tables, one, first)
    if count == 1 or rng.random() < _SINGLE:
        return np.log(back / forth)
    two = (one + offset) % count if rng.random() < 0.5 else _cell(tables.doubts, rng.random())
    if two == one:
        return -np.inf
    second, second_back, second_stay = _other_value(tables, two, x, rng.random())
    x[tables.elements[two]] = second
    second_forth = _density(tables, two, second)
    # Either may have been the first.
    second_share = 1.0 - _ROTATED * (tables.starts[two + 1] - tables.starts[two] > 3)
    ways = share * _pairing(tables, one, two), second_share * _pairing(tables, two, one)
    there = ways[0] / (1.0 - second_stay) + ways[1] / (1.0 - stay)
    hither = ways[0] / (1.0 - second_forth * tables.is_integer[two])
    hither += ways[1] / (1.0 - forth * tables.is_integer[one])
    return np.log(back * second_back * hither / (forth * second_forth * there))


@kernel
def record(tables: Tables, x: np.ndarray, visits: np.ndarray, sums: np.ndarray) -> None:
    """Count the cell of each element. `sums` has its first and last values, and then the sums of
    its distances from the first, of their squares, and of the squares of its moves."""
    for t, element in enumerate(tables.elements):
        edges = tables.edges[tables.starts[t] : tables.starts[t + 1]]
        visits[tables.starts[t] + _cell(edges, x[element])] += 1.0
        if np.isnan(sums[0, t]):
            sums[0, t] = sums[1, t] = x[element]
        sums[2, t] += x[element] - sums[0, t]
        sums[3, t] += (x[element] - sums[0, t]) ** 2
        sums[4, t] += (x[element] - sums[1, t]) ** 2
        sums[1, t] = x[element]


@kernel
def _rotate(tables: Tables, x: np.ndarray, one: int, two: int, uniform: float) -> float:
    """Take a value out at one end of a sorted run, and put another in at its other end."""
    elements, starts, way = tables.elements, tables.starts, 1 if two > one else -1
    if not 0 <= two < elements.size or starts[two + 1] - starts[two] <= 3:
        return -np.inf
    back, new = _density(tables, one, x[elements[one]]), _quantile(tables, two, uniform)
    for t in range(one, two + way, way):
        following = new if t == two else x[elements[t + way]]
        if way * (following - x[elements[t]]) <= 0:
            return -np.inf
        x[elements[t]] = following
    return np.log(back / _density(tables, two, new))


@kernel
def _other_value(
    tables: Tables, t: int, x: np.ndarray, uniform: float
) -> tuple[float, float, float]:
    """A draw but for the present integer; the density at the present value, and its probability."""
    value = x[tables.elements[t]]
    density = _density(tables, t, value)
    if not (tables.is_integer[t] and density):
        return _quantile(tables, t, uniform), density, 0.0
    edges = tables.edges[tables.starts[t] : tables.starts[t + 1]]
    cell, level = _cell(edges, value), uniform * (1.0 - density)
    below = tables.totals[tables.starts[t] + cell] + density * (np.floor(value) - edges[cell])
    return _quantile(tables, t, level + density * (level >= below)), density, density


@kernel
def _pairing(tables: Tables, one: int, two: int) -> float:
    """Twice the chance that the first element picks the second."""
    count = tables.elements.size
    ahead, behind = (two - one) % count, (one - two) % count
    near = np.log((ahead + 1.0) / ahead * (behind + 1.0) / behind) / (2.0 * np.log(count))
    return near + tables.doubts[two + 1] - tables.doubts[two]


@kernel
def _density(tables: Tables, t: int, value: float) -> float:
    edges = tables.edges[tables.starts[t] : tables.starts[t + 1]]
    if not edges[0] <= value < edges[-1]:
        return 0.0
    cell = _cell(edges, value)
    mass = tables.totals[tables.starts[t] + cell + 1] - tables.totals[tables.starts[t] + cell]
    return mass / (edges[cell + 1] - edges[cell])


@kernel
def _quantile(tables: Tables, t: int, level: float) -> float:
    totals = tables.totals[tables.starts[t] : tables.starts[t + 1]]
    cell = _cell(totals, level)
    low, high = tables.edges[tables.starts[t] + cell], tables.edges[tables.starts[t] + cell + 1]
    return low + (high - low) * (level - totals[cell]) / (totals[cell + 1] - totals[cell])


@kernel
def _cell(edges: np.ndarray, value: float) -> int:
    """The last of those between the edges that begins at or before the value, or else the first."""
    low, high = 0, edges.size - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= value else (low, middle)
    return low
