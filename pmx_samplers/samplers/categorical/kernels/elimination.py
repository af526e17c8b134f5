"""Variable elimination: sum out one element after another, then draw or weigh them backwards.

On a chain this is forward filtering and backward sampling, and on a pedigree it is peeling. The
messages are logs, since a state far too unlikely for a float may later be the only possible one.

Dechter (1999), Bucket elimination: a unifying framework for reasoning, Artificial Intelligence 113,
41–85.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import IMPOSSIBLE, UNDEFINED
from pmx_samplers.jit.callback import add_log, run
from pmx_samplers.jit.native import generator, kernel, leaf_kernel
from pmx_samplers.samplers.categorical.kernels.enumeration import Elements, count_of, value_at
from pmx_samplers.samplers.categorical.kernels.ordering import (
    ELEMENT,
    INPUTS,
    MESSAGE,
    ROWS,
    WIDTH,
    Buckets,
    Scopes,
)


class Tabulation(NamedTuple):
    """A callback that fills `addends`. Each of the `links` is (an addend, its column of `table`).

    In row r of the table, element i has its value of the number ``digits[r, axes[i]]``.
    """

    handle: np.ndarray
    addends: np.ndarray
    links: np.ndarray
    axes: np.ndarray
    digits: np.ndarray
    table: np.ndarray


@leaf_kernel
def tabulate(elements: Elements, job: Tabulation, is_own: bool) -> None:
    """Fill the table, and leave the state changed.

    One that `is_own` has a column for each element, in which values that it lacks are −inf.
    """
    size, widest = elements.state.size, 0
    for i in range(size):
        widest = max(widest, count_of(elements, np.uintp(i)))
    for r in range(len(job.digits)):
        row, digits, is_needed = job.table[r], job.digits[r], True
        for digit in digits:
            is_needed &= digit < widest
        row.fill(0.0)
        if is_needed and len(job.links):
            for i in range(size):
                elements.state[i] = value_at(elements, np.uintp(i), digits[np.uintp(job.axes[i])])
            run(job.handle)
            for k in range(len(job.links)):
                column = np.uintp(job.links[k, 1])
                row[column] = add_log(row[column], job.addends[np.uintp(job.links[k, 0])])
        for i in range(size if is_own else 0):
            row[i] = row[i] if r < count_of(elements, np.uintp(i)) else -np.inf
        for k in range(row.size if elements.is_lenient[0] else 0):
            row[k] = row[k] if row[k] < np.inf else -np.inf


@leaf_kernel
def eliminate(
    shapes: np.ndarray, sources: np.ndarray, tables: np.ndarray, weights: np.ndarray
) -> tuple[int, int]:
    """Write the messages into `tables`, and the buckets' `weights`, each row's largest scaled to 1.

    Returns 0, IMPOSSIBLE or UNDEFINED, and the element concerned. A NaN is passed on like any
    message, as a later bucket may yet rule its state out.
    """
    source, cell, blamed, message = np.uintp(0), np.uintp(0), -1, 0.0
    for b in range(len(shapes)):
        width, count, is_possible = np.uintp(shapes[b, WIDTH]), np.uintp(shapes[b, INPUTS]), False
        for row in range(shapes[b, ROWS]):
            peak, total = -np.inf, 0.0
            for k in range(width):
                weight = 0.0
                for j in range(count):
                    addend = tables[sources[source + j]]
                    if addend == -np.inf:  # most cells of a pedigree; it outweighs a NaN too
                        weight = addend
                        break
                    weight += addend
                source += count
                weights[cell + k], peak = weight, max(peak, weight)
                total = total if weight < np.inf else np.nan
            for k in range(width):
                below = weights[cell + k] - peak
                share = 1.0 if below == 0.0 else np.exp(below) if below > -746.0 else 0.0
                weights[cell + k], total = share, total + share
            message = peak if total == 0.0 or total == 1.0 else peak + np.log(total)
            tables[np.uintp(shapes[b, MESSAGE] + row)] = message
            blamed = b if blamed < 0 and total != total else blamed
            is_possible |= message != -np.inf
            cell += width
        if not is_possible:
            return IMPOSSIBLE, shapes[b, ELEMENT]
    return (0, 0) if message == message else (UNDEFINED, shapes[blamed, ELEMENT])


@leaf_kernel
def draw_all(
    elements: Elements,
    buckets: Buckets,
    messages: Scopes,
    tables: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
    stream: np.ndarray,
) -> tuple[int, int]:
    """Draw the eliminated elements jointly, and write the numbers of their values into `steps`.

    The state is then at the steps, also if the result, as of `eliminate`, is a failure.
    """
    rng, shapes, end = generator(stream), buckets.shapes, weights.size - 1
    failure = eliminate(shapes, buckets.sources, tables, weights)
    for b in range(-1 if failure[0] else len(shapes) - 2, -1, -1):
        width, row, total = shapes[b, WIDTH], 0, 0.0
        for p in range(messages.starts[b], messages.starts[b + 1]):
            row += messages.strides[np.uintp(p)] * steps[np.uintp(messages.members[np.uintp(p)])]
        end -= width * shapes[b, ROWS]
        first = end + row * width
        for k in range(width):
            total += weights[np.uintp(first + k)]
        target, total, step = rng.random() * total, 0.0, 0
        for k in range(width - 1):
            total += weights[np.uintp(first + k)]
            step += total <= target
        steps[np.uintp(shapes[b, ELEMENT])] = step
    for i in range(steps.size):
        elements.state[i] = value_at(elements, np.uintp(i), steps[i])
    return failure


@kernel
def sum_over_states(
    shapes: np.ndarray, sources: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log of the sum of all states' weights, and the probability of each factor's cells."""
    cells = 0
    for b in range(len(shapes)):
        cells += shapes[b, WIDTH] * shapes[b, ROWS]
    tables, weights = np.empty(shapes[-1, MESSAGE] + 1), np.empty(cells)
    for i in range(factors.size):
        tables[i] = factors[i]
    status, total = eliminate(shapes, sources, tables, weights)[0], tables[-1]
    tables.fill(0.0)
    if status:
        total = -np.inf if status == IMPOSSIBLE else np.nan
    else:
        _smooth(shapes, sources, tables, weights)
    return np.array(total), tables[: factors.size]


@leaf_kernel
def _smooth(
    shapes: np.ndarray, sources: np.ndarray, chances: np.ndarray, weights: np.ndarray
) -> None:
    """A row has the chance of its message, and an input that of all cells that it is in."""
    source, cell = np.uintp(sources.size), np.uintp(weights.size)
    chances[chances.size - 1] = 1.0
    for b in range(len(shapes) - 1, -1, -1):
        width, count = np.uintp(shapes[b, WIDTH]), np.uintp(shapes[b, INPUTS])
        for row in range(shapes[b, ROWS] - 1, -1, -1):
            chance, total = chances[np.uintp(shapes[b, MESSAGE] + row)], 0.0
            cell, source = cell - width, source - width * count
            if not chance:
                continue
            for k in range(width):
                total += weights[cell + k]
            chance /= total
            for k in range(width):
                if weights[cell + k]:
                    for j in range(count):
                        chances[sources[source + k * count + j]] += chance * weights[cell + k]
