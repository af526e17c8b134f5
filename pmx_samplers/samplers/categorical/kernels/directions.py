"""Random short integer vectors v with Av = 0, along which a move keeps the statistics Ax.

One grows from an element by cancelling, one at a time, what it does to the statistics. That gives
+1 and −1 for a total, and the corners of a rectangle or a longer loop for the margins of a table.

Diaconis and Sturmfels (1998), Algebraic algorithms for sampling from conditional distributions,
Annals of Statistics 26, 363–397.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmx_samplers.jit.native import generator, leaf_kernel

_LONGEST, _MOST_ROWS = 24, 96  # of a vector, and the statistics that it may meet on the way
_CLOSES, _CHOICES = 0.95, 6


class Lattice(NamedTuple):
    """A by row and by column, each entry as (index, coefficient); and scratch for one vector.

    `hashes` has a random linear function of each column. The elements with the hash h are among
    ``by_hash[places[k]:places[k + 1]]``, where k is h modulo their count.
    """

    row_starts: np.ndarray
    rows: np.ndarray
    column_starts: np.ndarray
    columns: np.ndarray
    hashes: np.ndarray
    places: np.ndarray
    by_hash: np.ndarray
    vector: np.ndarray
    changes: np.ndarray


def lattice_of(matrix: sparse.csr_array) -> Lattice:
    """For a matrix of integers."""
    sides = [
        array.astype(np.int64)
        for x in (matrix, matrix.tocsc())
        for array in (x.indptr, np.column_stack([x.indices, x.data]))
    ]
    hashes = np.random.default_rng(0).integers(2**44, size=matrix.shape[0]) @ matrix
    keys = hashes % (count := 2 * hashes.size + 1)
    places = np.append(0, np.bincount(keys, minlength=count).cumsum())
    scratch = np.zeros((_LONGEST, 2), np.int64), np.zeros((_MOST_ROWS, 3), np.int64)
    return Lattice._make([*sides, hashes, places, np.argsort(keys), *scratch])


@leaf_kernel
def find_direction(lattice: Lattice, first: int, freed: float, rng: np.random.Generator) -> int:
    """Write (element, amount) into the rows of `vector`, and return how many; 0 if it fails.

    Each statistic that it meets is free to change with the chance `freed`. A row of `changes` has
    such a statistic, its change, and whether it is to be kept.
    """
    vector, changes = lattice.vector, lattice.changes
    element, amount, met, total = first, 1, 0, 0
    for length in range(1, _LONGEST + 1):
        vector[length - 1, 0], vector[length - 1, 1] = element, amount
        total += amount * lattice.hashes[element]
        for p in range(lattice.column_starts[element], lattice.column_starts[element + 1]):
            k = _place(changes, met, lattice.columns[p, 0])
            if k == _MOST_ROWS:
                return 0
            if k == met:
                met += 1
                changes[k, 0], changes[k, 1] = lattice.columns[p, 0], 0
                changes[k, 2] = freed == 0.0 or rng.random() >= freed
            changes[k, 1] += amount * lattice.columns[p, 1]
        opened = 0
        for k in range(met):
            opened += changes[k, 1] * changes[k, 2] != 0
        if not opened:
            return length
        element, amount = _closing(lattice, total, rng)
        if not amount or _place(vector, length, element) < length:
            element, amount, scale = _cancelling(
                lattice, met, int(opened * rng.random()), length, rng
            )
            for k in range(length):
                vector[k, 1] *= scale
            for k in range(met):
                changes[k, 1] *= scale
            total *= scale
        if not 0 < abs(amount) < 2**20:
            break
    return 0


@leaf_kernel
def count_directions(lattice: Lattice, firsts: np.ndarray, stream: np.ndarray) -> int:
    """How many are found, in one try from each of these elements."""
    rng, count = generator(stream), 0
    for first in firsts:
        count += find_direction(lattice, first, 0.0, rng) > 0
    return count


@leaf_kernel
def _place(pairs: np.ndarray, count: int, key: int) -> int:
    for k in range(count):
        if pairs[k, 0] == key:
            return k
    return count


@leaf_kernel
def _closing(lattice: Lattice, total: int, rng: np.random.Generator) -> tuple[int, int]:
    """An element and ±1 that cancel all changes at once, or the amount 0."""
    uniform = rng.random() / _CLOSES
    for amount in (-1, 1):
        key = -amount * total % (lattice.places.size - 1)
        start, count = lattice.places[key], lattice.places[key + 1] - lattice.places[key]
        if count and uniform < 1:
            element = lattice.by_hash[start + int(count * uniform)]
            if amount * lattice.hashes[element] == -total:
                return element, amount
    return 0, 0


@leaf_kernel
def _cancelling(
    lattice: Lattice, met: int, skipped: int, length: int, rng: np.random.Generator
) -> tuple[int, int, int]:
    """A new element with an amount that works against one change, and a factor for the others.

    In a table of three ways or more it is the best of a few, by the other changes that it meets.
    """
    changes, k = lattice.changes, -1
    while skipped >= 0:
        k += 1
        skipped -= changes[k, 1] * changes[k, 2] != 0
    start, change = lattice.row_starts[changes[k, 0]], changes[k, 1]
    count, best, most = lattice.row_starts[changes[k, 0] + 1] - start, -1, 0
    for _ in range(_CHOICES):
        entry = start + int(count * rng.random())
        element, hits = lattice.rows[entry, 0], 0
        if _place(lattice.vector, length, element) == length:
            first, end = lattice.column_starts[element], lattice.column_starts[element + 1]
            for p in range(first, end):
                j = _place(changes, met, lattice.columns[p, 0])
                hits += j < met and changes[j, 1] != 0
            best, most = (entry, hits) if hits > most else (best, most)
            if end - first <= 2:
                break
    if best < 0:
        return 0, 0, 1
    element, weight = lattice.rows[best, 0], lattice.rows[best, 1]
    sign = -1 if (change > 0) == (weight > 0) else 1
    if abs(change) == abs(weight) or rng.random() < 0.5:
        return element, sign, 1
    common = math.gcd(change, weight)
    return element, sign * abs(change) // common, abs(weight) // common
