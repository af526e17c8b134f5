"""Prove that integer inputs matter only through thresholds, and find where those are.

A comparison of constants with a monotone function of one element of k flips at most once as that
element grows. The first value on the far side is its *break*. It is found by bisection on the
model's own arithmetic, so strictness, rounding and uneven times need no cases of their own.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar

from pmx_samplers._compat import GATHERS
from pmx_samplers.graph import ops
from pmx_samplers.graph.evaluate import perform
from pmx_samplers.graph.fold import Folder
from pmx_samplers.graph.ops import NoRule, shape_of
from pmx_samplers.graph.reads import Reads, find_reads, one_each, own_elements

# Monotone in any one operand, the others being constants.
_MONOTONE = (
    *(ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Exp, ps.Floor, ps.Ceil, ps.Sigmoid, ps.Tanh, ps.Sign),
    *ops.COMPARISONS,
)


class Breaks(NamedTuple):
    """Entry i says that element ``rows[i]`` changes as ``k[elements[i]]`` reaches ``at[i]``."""

    rows: np.ndarray
    elements: np.ndarray
    at: np.ndarray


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
    search, flips = _Search(inputs, lower, upper, fold), {}
    for variable in ancestors(outputs):
        if isinstance(ops.scalar_op(variable), ops.COMPARISONS) and variable in search.varying:
            with suppress(NoRule):
                flips[variable] = search.flips(variable)

    # Let each distinct (element, break) stand in for the inputs, and ask who reads which.
    span = int((upper - lower).max(initial=0)) + 1
    codes = {x: np.where(j < 0, -1, j * span + at - lower[j]) for x, (j, at) in flips.items()}
    distinct = np.unique(np.concatenate([[-1], *codes.values()]))[1:]
    known: dict[Variable, Reads] = dict.fromkeys(inputs)
    for variable, code in codes.items():
        columns = np.where(code < 0, -1, np.searchsorted(distinct, code))
        known[variable] = one_each(columns, distinct.size + 1)

    found: list[Breaks | None] = []
    for reads in find_reads(outputs, known, distinct.size + 1, fold):
        if reads is None:
            found.append(None)
            continue
        rows, columns = reads.sorted_indices().nonzero()
        elements, steps = np.divmod(distinct[columns], span)
        twice = (np.diff(rows) == 0) & (np.diff(elements) == 0)
        breaks = Breaks(rows.astype(np.int64), elements, steps + lower[elements])
        found.append(None if twice.any() else breaks)
    return found


def where_true(
    condition: Variable, x: Variable, lower: np.ndarray, upper: np.ndarray, fold: Folder
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each flip in a comparison: the element of x, the break, and its truth below that."""
    search = _Search([x], lower, upper, fold)
    if not isinstance(ops.scalar_op(condition), ops.COMPARISONS) or condition not in search.varying:
        raise NoRule(condition)
    elements, at = search.flips(condition)
    rows = np.flatnonzero(elements >= 0)
    return elements[rows], at[rows], search.values(condition, rows, lower[elements[rows]])


class _Search:
    def __init__(
        self, inputs: Sequence[Variable], lower: np.ndarray, upper: np.ndarray, fold: Folder
    ) -> None:
        self.inputs, self.lower, self.upper, self.fold = inputs, lower, upper, fold
        self.varying = ops.Varying(inputs)

    def flips(self, comparison: Variable) -> tuple[np.ndarray, np.ndarray]:
        """For each element: the element of k that flips it, or −1, and the break."""
        if not ops.has_fixed_shape(comparison):
            raise NoRule(comparison)
        [reads] = find_reads([comparison], own_elements(self.inputs), self.lower.size, self.fold)
        if reads is None or np.diff(reads.indptr).max(initial=0) > 1:
            raise NoRule(comparison)
        elements = np.full(reads.shape[0], -1)
        elements[np.diff(reads.indptr) > 0] = reads.indices
        rows = np.arange(elements.size)
        low, high = self.lower[elements], self.upper[elements]
        first = self.values(comparison, rows, low)
        rows = rows[first != self.values(comparison, rows, high)]
        at, first, low, high = np.zeros_like(elements), first[rows], low[rows], high[rows]
        while (high - low > 1).any():
            middle = (low + high) // 2
            same = self.values(comparison, rows, middle) == first
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        flipping = np.full(elements.size, -1)
        flipping[rows], at[rows] = elements[rows], high
        return flipping, at

    def values(self, variable: Variable, rows: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Some elements of a monotone expression, each at its own value of k."""
        if variable in self.inputs:
            return k
        if isinstance(variable, Constant):
            return np.ravel(variable.data)[rows]
        if variable not in self.varying:
            raise NoRule(variable)
        node, inputs = variable.owner, variable.owner.inputs
        moving = [slot for slot, x in enumerate(inputs) if not isinstance(x, Constant)]
        if isinstance(node.op, ScalarFromTensor | TensorFromScalar):
            return self.values(inputs[0], rows, k)
        if len(moving) == 1 and _is_monotone(variable, moving[0]):
            operands = []
            for x in inputs:
                chosen = np.broadcast_to(ops.positions(x), shape_of(variable)).flat[rows]
                operands.append(self.values(x, chosen, k).astype(x.dtype))
            flat = node.op(*(pt.vector(dtype=x.dtype) for x in inputs))
            return _without_nan(perform(flat.owner, operands)[0], variable)
        if set(moving) <= set(ops.moved_inputs(node)):
            return self.moved(variable, rows, k)
        if isinstance(node.op, GATHERS) and moving == [1] and _is_sorted_table(node):
            index = self.values(inputs[1], rows, k)
            if np.all((index >= 0) & (index < len(inputs[0].data))):
                return inputs[0].data[index]
        raise NoRule(variable)

    def moved(self, variable: Variable, rows: np.ndarray, k: np.ndarray) -> np.ndarray:
        origins = self.fold(ops.source_positions(variable)).data.flat[rows]
        values, start = np.empty(rows.size, dtype=variable.dtype), 0
        for source in ops.sources(variable):
            mine = (origins >= start) & (origins < start + ops.size_of(source))
            values[mine] = self.values(source, origins[mine] - start, k[mine])
            start += ops.size_of(source)
        return values


def _is_monotone(variable: Variable, slot: int) -> bool:
    scalar = ops.scalar_op(variable)
    if isinstance(scalar, ps.Cast):
        return variable.dtype in ("int32", "int64", "float32", "float64")
    return isinstance(scalar, _MONOTONE) or (
        isinstance(scalar, ps.TrueDiv | ps.IntDiv) and slot == 0
    )


def _without_nan(values: np.ndarray, variable: Variable) -> np.ndarray:
    if np.isnan(values).any():
        raise NoRule(variable)
    return values


def _is_sorted_table(node: Apply) -> bool:
    table = node.inputs[0]
    return (
        table.ndim == 1
        and ops.indexed_axes(node) == {1: 0}
        and bool(np.all(table.data[1:] >= table.data[:-1]))
    )
