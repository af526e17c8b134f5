"""The marginal likelihood of a segment, from the sums of its statistics.

The statistics start with an addend that reads no parameter. Then each *group* of parameters has
(a, b) if it has a scalar of `kernels.conjugate`, and α and the lower rows of Ω if it has
coefficients. In a group with both, the scalar is a factor of their precision. A Dirichlet has
a scalar for each category, and a TOTAL for their sum.

Barry and Hartigan (1993), A Bayesian analysis for change point problems, JASA 88, 309–319.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.failure import sought
from pmx_samplers.jit.native import inlined_kernel, kernel, leaf_kernel
from pmx_samplers.linalg.least_squares import whiten
from pmx_samplers.samplers.conjugate.kernels import special
from pmx_samplers.samplers.conjugate.kernels.families import (
    log_normaliser,
)

NO_SCALAR, TOTAL = -1, -2


class Series(NamedTuple):
    """Changes lie at the places 0..W−1, and data in the cells 0..W.

    The segment with *label* j has the cells above change j − 1, up to change j. Along its first
    axis each array has an entry for each label, and its last one serves all later labels.

    Attributes
    ----------
    tables
        The statistics of each cell, and in one more row those of the prior.
    groups
        A row of (family, number of coefficients) for each group, padded with (NO_SCALAR, 0).
    own, gaps
        The log prior of each place for the change that ends the segment; the least length.
    """

    tables: np.ndarray
    groups: np.ndarray
    own: np.ndarray
    gaps: np.ndarray


@inlined_kernel
def entry_for(label: int, array: np.ndarray) -> int:
    """The entry of one of the arrays of a `Series` that serves this label."""
    return min(label, len(array) - 1)


@leaf_kernel
def log_evidence(sums: np.ndarray, groups: np.ndarray, scratch: np.ndarray) -> float:
    """The log of the integral over all groups, or −inf where that cannot be computed."""
    return sought(of_groups(sums, groups, scratch))


@leaf_kernel
def of_groups(sums: np.ndarray, groups: np.ndarray, scratch: np.ndarray) -> float:
    """The same, but NaN or +inf where it is improper."""
    total, column = sums[0], 1
    for group in range(len(groups)):
        family, size, a, b = groups[group, 0], groups[group, 1], 0.0, 0.0
        if family != NO_SCALAR:
            a, b, column = sums[column], sums[column + 1], column + 2
        if size:
            for i in range(size * (size + 3) // 2):
                scratch[i] = sums[column + i]
            column += size * (size + 3) // 2
            total -= whiten(scratch, 0, size)
            fit = 0.0
            for i in range(size):
                fit += 0.5 * scratch[i] ** 2
            total += fit if family == NO_SCALAR else 0.0
            a, b = a - 0.5 * size, max(b - fit, 1e-14 * b)
        if family != NO_SCALAR:
            part = log_normaliser(family, a, b, special)
            total += -part if family == TOTAL else part
    return total


@kernel
def log_evidences(sums: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """That of each row."""
    result, scratch = np.empty(len(sums)), np.empty(sums.shape[1])
    for i in range(len(sums)):
        result[i] = log_evidence(sums[i], groups, scratch)
    return result


@leaf_kernel
def add_cells(sums: np.ndarray, table: np.ndarray, start: int, end: int) -> None:
    """Add the cells between two places."""
    for cell in range(start + 1, end + 1):
        for column in range(sums.size):
            sums[column] += table[cell, column]


@kernel
def log_weight(series: Series, changes: np.ndarray) -> float:
    """The log posterior of sorted changes, but for a constant and any weight of their number."""
    total, start, last = 0.0, -1, series.own.shape[1]
    scratch = np.empty(series.tables.shape[2])
    for label in range(changes.size + 1):
        end, t = last, entry_for(label, series.tables)
        if label < changes.size:
            end = changes[label]
            total += series.own[entry_for(label, series.own), end]
            if label and end - start < series.gaps[entry_for(label, series.gaps)]:
                return -np.inf
        sums = series.tables[t, last + 1].copy()
        add_cells(sums, series.tables[t], start, end)
        total, start = total + log_evidence(sums, series.groups[t], scratch), end
    return total
