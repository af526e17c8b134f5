"""Prove that inputs matter only through thresholds, and find where those are.

A *step* is a monotone function of one element of k that has two values, as a comparison with
constants has. The first value of k on the far side is its *break*.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.math import Max, Min
from pytensor.tensor.sort import SortOp
from scipy import sparse

from pmx_samplers._compat import core_op
from pmx_samplers.graph import ops
from pmx_samplers.graph.dependence.monotone import Search
from pmx_samplers.graph.dependence.reads import Reads, find_reads, own_elements
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, size_of

_STEPS = (*ops.COMPARISONS, *ops.EXTREMES, ps.Clip)


class Breaks(NamedTuple):
    """Entry i says that element ``rows[i]`` changes as ``k[elements[i]]`` reaches ``at[i]``."""

    rows: np.ndarray
    elements: np.ndarray
    at: np.ndarray

    @property
    def has_spans(self) -> bool:
        """Whether a row has several breaks in one element, given that they are sorted."""
        return bool(np.any((np.diff(self.rows) == 0) & (np.diff(self.elements) == 0)))


def find_breaks(
    outputs: Sequence[Variable],
    inputs: Sequence[Variable],
    lower: np.ndarray,
    upper: np.ndarray,
    fold: Folder,
) -> list[Breaks | None]:
    """The breaks of each output while the inputs, laid end to end, stay within their bounds.

    None for an output with any other dependence on them, or two breaks in one element of k.
    """
    found = breaks_through(find_steps(outputs, inputs, lower, upper, fold), outputs, inputs, fold)
    return [None if breaks is None or breaks.has_spans else breaks for breaks in found]


def find_steps(
    outputs: Sequence[Variable],
    inputs: Sequence[Variable],
    lower: np.ndarray,
    upper: np.ndarray,
    fold: Folder,
) -> dict[Variable, Breaks]:
    """The steps among the outputs' ancestors.

    The least of several elements, or any other order statistic, is below a threshold according to
    which of them are. So a step in it is one in each of them.
    """
    ranked = list(_order_statistics(outputs, inputs))
    reads = find_reads([*inputs, *ranked], own_elements(inputs), lower.size, fold)
    members = sparse.vstack(reads, format="csr")
    lowest = np.minimum.reduceat(lower[members.indices], members.indptr[:-1])
    highest = np.maximum.reduceat(upper[members.indices], members.indptr[:-1])
    search, steps = Search([*inputs, *ranked], lowest, highest, fold), {}
    for x in ancestors(outputs, blockers=ranked):
        if isinstance(ops.scalar_op(x), _STEPS) and x in search.varying and x not in ranked:
            with suppress(NoRule):
                rows, behind, at = search.flips(x)
                flips, elements = members[behind].nonzero()
                is_met = (lower[elements] < at[flips]) & (at[flips] <= upper[elements])
                flips, elements = flips[is_met], elements[is_met].astype(np.int64)
                steps[x] = Breaks(rows[flips], elements, at[flips])
    return steps


def breaks_through(
    steps: Mapping[Variable, Breaks],
    outputs: Sequence[Variable],
    inputs: Sequence[Variable],
    fold: Folder,
) -> list[Breaks | None]:
    """The sorted breaks of each output; None if it reads the inputs but through these steps."""
    # Let each distinct (element, break) stand in for the inputs, and ask who reads which.
    _, elements, at = joined(list(steps.values()))
    times, places = np.unique(at, return_inverse=True)
    distinct, columns = np.unique(elements * times.size + places, return_inverse=True)
    known: dict[Variable, Reads] = dict.fromkeys(inputs)
    for step, (rows, _, _) in steps.items():
        entries = np.ones(rows.size, dtype=bool), (rows, columns[: rows.size])
        known[step] = sparse.csr_array(entries, shape=(size_of(step), distinct.size + 1))
        columns = columns[rows.size :]

    def breaks_of(reads: sparse.csr_array) -> Breaks:
        rows, columns = reads.sorted_indices().nonzero()
        elements, places = np.divmod(distinct[columns], max(times.size, 1))
        return Breaks(rows.astype(np.int64), elements, times[places])

    found = find_reads(outputs, known, distinct.size + 1, fold)
    return [None if reads is None else breaks_of(reads) for reads in found]


def joined(found: Sequence[Breaks]) -> Breaks:
    """All their entries, as they are."""
    none = np.zeros(0, dtype=np.int64)
    return Breaks(*map(np.concatenate, zip((none, none, none), *found, strict=True)))


def join_breaks(outputs: Sequence[Variable], found: Sequence[Breaks]) -> Breaks:
    """The breaks of several outputs laid end to end."""
    starts = np.cumsum([0, *map(size_of, outputs)])
    return joined([b._replace(rows=b.rows + n) for b, n in zip(found, starts, strict=False)])


def where_true(
    condition: Variable, x: Variable, lower: np.ndarray, upper: np.ndarray, fold: Folder
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each flip in a comparison: the element of x, the break, and its truth below that."""
    search = Search([x], lower, upper, fold)
    if not isinstance(ops.scalar_op(condition), ops.COMPARISONS) or condition not in search.varying:
        raise NoRule(condition)
    rows, elements, at = search.flips(condition)
    return elements, at, search.values(condition, rows, lower[elements])


def _order_statistics(
    outputs: Sequence[Variable], inputs: Sequence[Variable]
) -> Iterator[Variable]:
    """Minima, maxima and sorted arrays of the bare inputs."""
    bare = set(inputs)
    for node in toposort(outputs):
        op, output = core_op(node.op), node.outputs[0]
        ranks = isinstance(op, SortOp | Max | Min) or isinstance(
            ops.scalar_op(output), ops.EXTREMES
        )
        sources = node.inputs[:1] if isinstance(op, SortOp) else node.inputs
        sources = sources if ranks else ops.sources(output)
        is_fixed = all(x in sources or isinstance(x, Constant) for x in node.inputs)
        if sources and is_fixed and bare.issuperset(sources) and ops.has_fixed_shape(output):
            bare.add(output)
            if ranks:
                yield output
