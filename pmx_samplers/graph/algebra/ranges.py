"""Interval arithmetic: bounds that hold for every element of an array, at every point."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.math import Max, Min, Sum
from pytensor.tensor.special import Softmax
from scipy import special

from pmx_samplers.graph import ops

Range = tuple[float, float]
UNBOUNDED: Range = (-np.inf, np.inf)

# Ops whose extremes over a box lie at its corners.
_AT_CORNERS: dict[type, Callable[..., float]] = {
    ps.Mul: lambda *x: float(np.prod(x)),
    ps.Sub: lambda x, y: x - y,
    ps.Neg: lambda x: -x,
    ps.Floor: np.floor,
    ps.Ceil: np.ceil,
    ps.Clip: lambda x, low, high: min(max(x, low), high),
    type(ps.maximum if hasattr(ps, "maximum") else ps.scalar_maximum): max,
    type(ps.minimum if hasattr(ps, "minimum") else ps.scalar_minimum): min,
}
_BELOW_ONE = float(np.nextafter(1.0, 0.0))
_RISING: dict[type, Callable[..., Any]] = {
    ps.Exp: np.exp,
    ps.Sigmoid: lambda x: np.minimum(special.expit(x), _BELOW_ONE),
    ps.Softplus: lambda x: np.where(x < _FAR, np.logaddexp(0, x), np.inf),  # it grows only as x
}
# The same as at corners, for a positive base or divisor.
_OF_POSITIVES: dict[type, Callable[..., Any]] = {
    ps.Sqrt: np.sqrt,
    ps.Reciprocal: np.reciprocal,
    ps.Pow: np.power,
    ps.TrueDiv: np.divide,
}
_FAR = 60.0  # an exponent that stands for any larger one


class Ranges:
    """The ranges of folded expressions, given a function for the ranges of their inputs."""

    def __init__(self, of_input: Callable[[Variable], Range]) -> None:
        self._of_input = of_input
        self._known: dict[Variable, Range] = {}

    def __call__(self, variable: Variable) -> Range:
        if variable not in self._known:
            with np.errstate(all="ignore"):
                low, high = self._derive(variable)
            dtype = np.dtype(variable.type.dtype)
            limits = np.iinfo(dtype) if dtype.kind in "iu" and dtype.itemsize < 8 else None
            wraps = limits is not None and (low < limits.min or high > limits.max)
            self._known[variable] = UNBOUNDED if wraps or not low <= high else (low, high)
        return self._known[variable]

    def _derive(self, variable: Variable) -> Range:
        if isinstance(variable, Constant):
            data = np.asarray(variable.data, dtype=float)
            return (float(data.min()), float(data.max())) if data.size else (0.0, 0.0)
        if variable.type.dtype == "bool":
            return 0.0, 1.0
        if variable.owner is None:
            return self._of_input(variable)
        op, scalar, inputs = variable.owner.op, ops.scalar_op(variable), variable.owner.inputs
        if isinstance(op, ScalarFromTensor | TensorFromScalar | Max | Min):
            return self(inputs[0])
        if isinstance(scalar, ps.Cast):
            low, high = self(inputs[0])
            return (low, high) if "float" in variable.dtype else (np.trunc(low), np.trunc(high))
        if isinstance(op, Sum) and ops.has_fixed_shape(inputs[0]) and ops.size_of(variable):
            count = ops.size_of(inputs[0]) // ops.size_of(variable)
            return count * self(inputs[0])[0], count * self(inputs[0])[1]
        if isinstance(scalar, ps.Switch):
            ends = [end for x in inputs[1:] for end in self(x)]
        elif ops.moved_inputs(variable.owner) and ops.sources(variable):
            ends = [end for x in ops.sources(variable) for end in self(x)]
        elif isinstance(scalar, ps.Add):
            ends = list(map(sum, zip(*map(self, inputs), strict=True)))
        elif type(scalar) in _AT_CORNERS and len(inputs) <= 8:
            ends = [_AT_CORNERS[type(scalar)](*corner) for corner in product(*map(self, inputs))]
        else:
            return UNBOUNDED
        return float(np.min(ends)), float(np.max(ends))


class Signs(Ranges):
    """Ranges in which a scale is positive and a probability is one, by their transforms.

    They overlook that arithmetic may fail, by rounding these to 0, 1 or ∞.
    `by_cases` gives a sum such as z·a + (1 − z)·b as a switch, whose range is narrower.
    """

    def __init__(
        self, of_input: Callable[[Variable], Range], by_cases: Callable[[Variable], Variable]
    ) -> None:
        super().__init__(of_input)
        self._by_cases = by_cases

    def hold(self, condition: Variable) -> bool:
        """Whether a comparison is sure to be true throughout."""
        if not isinstance(scalar := ops.scalar_op(condition), ops.COMPARISONS):
            return False
        less, more = condition.owner.inputs[:: 1 if isinstance(scalar, ps.LT | ps.LE) else -1]
        gap = self(more)[0] - self(less)[1]
        return gap > 0 if isinstance(scalar, ps.LT | ps.GT) else gap >= 0

    def _derive(self, variable: Variable) -> Range:
        scalar = ops.scalar_op(variable)
        if isinstance(scalar, ps.Add) and (cases := self._by_cases(variable)) is not variable:
            self._known[variable] = super()._derive(variable)  # a case may be the sum itself
            return self(cases)
        ranges = list(map(self, variable.owner.inputs)) if scalar else []
        if isinstance(ops.op_of(variable), Softmax):
            return np.exp(-_FAR), 1.0
        if type(scalar) in _RISING:
            ends = _RISING[type(scalar)](np.nan_to_num(ranges[0], posinf=_FAR, neginf=-_FAR))
            return ends.min(), ends.max()
        if isinstance(scalar, ps.Sqr | ps.Abs):
            return 0.0, np.inf
        base = 1 if isinstance(scalar, ps.TrueDiv) else 0
        if type(scalar) not in _OF_POSITIVES or ranges[base][0] <= 0:
            return super()._derive(variable)
        ends = [_OF_POSITIVES[type(scalar)](*corner) for corner in product(*ranges)]
        return np.min(ends), min(np.max(ends), _BELOW_ONE if self._is_share(variable) else np.inf)

    def _is_share(self, variable: Variable) -> bool:
        """Whether it is a / (a + b), of which both are positive."""
        part, whole = variable.owner.inputs[0], variable.owner.inputs[-1]
        addends = whole.owner.inputs if isinstance(ops.scalar_op(whole), ps.Add) else []
        is_quotient = isinstance(ops.scalar_op(variable), ps.TrueDiv)
        return is_quotient and part in addends and all(self(x)[0] > 0 for x in addends)
