"""Find where a monotone function of one element of the inputs flips between two values.

That is done by bisection on the model's own arithmetic, so strictness, rounding and uneven times
need no cases of their own.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar

from pmx_samplers._compat import GATHERS
from pmx_samplers.graph import ops
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.evaluate import perform
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, shape_of

# Monotone in any one operand, the others being constants.
_MONOTONE = (
    *(ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Exp, ps.Floor, ps.Ceil, ps.Sigmoid, ps.Tanh, ps.Sign),
    *ops.COMPARISONS,
    *ops.EXTREMES,
)
_SPACING = 2  # between the floats that are searched, so that the sum of two ranks fits an integer
_BLUR = 32  # ranks that count as one, so that `t < x` and `t <= x` share their break


class Search:
    """Over the inputs laid end to end, within bounds that are all integers or all floats."""

    def __init__(
        self, inputs: Sequence[Variable], lower: np.ndarray, upper: np.ndarray, fold: Folder
    ) -> None:
        self.inputs, self.lower, self.upper, self.fold = inputs, lower, upper, fold
        self.varying = ops.Varying(inputs)
        self._is_real = lower.dtype.kind == "f"

    def flips(self, step: Variable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The elements of `step` that flip, the input element behind each, and its break."""
        if not ops.has_fixed_shape(step):
            raise NoRule(step)
        [reads] = find_reads([step], own_elements(self.inputs), self.lower.size, self.fold)
        if reads is None or np.diff(reads.indptr).max(initial=0) > 1:
            raise NoRule(step)
        elements = np.full(reads.shape[0], -1)
        elements[np.diff(reads.indptr) > 0] = reads.indices
        rows = np.arange(elements.size)
        low, high = (self._rank(ends)[elements] for ends in (self.lower, self.upper))
        first, last = (self.values(step, rows, self._number(end)) for end in (low, high))
        rows, first, last, low, high = (x[first != last] for x in (rows, first, last, low, high))
        while (high - low > 1).any():
            middle = (low + high) // 2
            values = self.values(step, rows, self._number(middle))
            if np.any((values != first) & (values != last)):
                raise NoRule(step)
            low, high = (
                np.where(values == first, middle, low),
                np.where(values == first, high, middle),
            )
        at = (high + _BLUR // 2) // _BLUR * _BLUR if self._is_real else high
        return rows, elements[rows], self._number(at)

    def _rank(self, x: np.ndarray) -> np.ndarray:
        """The bits of a float count up with it, so that bisection ends in 63 steps at any scale."""
        return np.sign(x).astype(int) * (abs(x).view(np.int64) // _SPACING) if self._is_real else x

    def _number(self, rank: np.ndarray) -> np.ndarray:
        return np.sign(rank) * (abs(rank) * _SPACING).view(float) if self._is_real else rank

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
        isinstance(scalar, ps.TrueDiv | ps.IntDiv | ps.Clip) and slot == 0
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
