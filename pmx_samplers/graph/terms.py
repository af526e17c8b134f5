"""Split a logp into arrays whose elements add up to it, as finely as reductions allow."""

from collections.abc import Iterator

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.math import Any, Dot, Sum

from pmx_samplers.graph import ops
from pmx_samplers.graph.fold import Folder, conjuncts
from pmx_samplers.graph.ops import Varying, equals, is_scalar, op_of, scalar_op, shape_of


def addends(logp: Variable, varying: Varying, fold: Folder) -> list[Variable]:
    """Arrays of fixed shape whose total is that of `logp`, but for parts that are not `varying`.

    One addend may be NaN where another is −inf. Then −inf is the total.
    """
    if logp not in varying:
        return []
    op, scalar = op_of(logp), scalar_op(logp)
    if isinstance(op, (Sum, Join, MakeVector, *ops.RESHAPES)):
        arrays = logp.owner.inputs if isinstance(op, Sum) else ops.sources(logp)
        return [part for array in arrays for part in addends(array, varying, fold)]
    if not ops.has_fixed_shape(logp):
        return [fold(logp.sum())]
    if isinstance(op, Dot) and is_scalar(logp) and all(map(ops.has_fixed_shape, logp.owner.inputs)):
        return [fold(logp.owner.inputs[0].ravel() * logp.owner.inputs[1].ravel())]
    if isinstance(scalar, ps.Cast) and "float" in logp.dtype:
        return addends(logp.owner.inputs[0], varying, fold)
    if guard := as_guarded(logp):
        condition, holds, inner = guard
        if shape_of(inner) == shape_of(logp) and condition not in varying:
            return addends(inner, varying, fold)  # it holds wherever a chain can be
        if is_scalar(condition) and shape_of(inner) == shape_of(logp):
            parts = addends(inner, varying, fold) + barriers(condition, holds, varying, fold)
            return [logp] if is_scalar(logp) and all(map(is_scalar, parts)) else parts
    if weighted := _as_linear(logp, varying):
        parts = [(x, w, part) for x, w in weighted for part in addends(x, varying, fold)]
        if any(shape_of(part) != shape_of(x) for x, _, part in parts) or len(parts) > len(weighted):
            # An operand that was broadcast counts once for each copy.
            copies = ops.size_of(logp)
            return [fold(part * (w * (copies // ops.size_of(x)))) for x, w, part in parts]
    return [logp]


def as_guarded(logp: Variable) -> tuple[Variable, bool, Variable] | None:
    """Read `logp` as (condition, truth value that it must have, logp where it has that)."""
    scalar = scalar_op(logp)
    if isinstance(scalar, ps.Switch):
        condition, if_true, if_false = logp.owner.inputs
        if equals(if_false, -np.inf):
            return condition, True, if_true
        if equals(if_true, -np.inf):
            return condition, False, if_false
    if isinstance(scalar, ps.Log):
        condition = logp.owner.inputs[0]
        while isinstance(scalar_op(condition), ps.Cast):
            condition = condition.owner.inputs[0]
        if condition.dtype == "bool":
            return condition, True, pt.constant(np.zeros(shape_of(logp)))
    return None


def requirements(condition: Variable, holds: bool) -> Iterator[tuple[Variable, bool]]:
    """Arrays, each with the truth value that it has everywhere exactly when `condition` does."""
    scalar, boolean = scalar_op(condition), getattr(condition, "dtype", None) == "bool"
    if boolean and isinstance(scalar, ps.Invert):
        yield from requirements(condition.owner.inputs[0], not holds)
    elif not holds and boolean and (isinstance(scalar, ps.OR) or isinstance(op_of(condition), Any)):
        for part in condition.owner.inputs:
            yield from requirements(part, False)
    elif holds and (parts := list(conjuncts(condition))) != [condition]:
        for part in parts:
            yield from requirements(part, True)
    else:
        yield condition, holds


def barriers(condition: Variable, holds: bool, varying: Varying, fold: Folder) -> list[Variable]:
    """For each varying requirement, an addend that is 0 where it is met and −inf elsewhere."""
    logps = [
        pt.switch(part, *((0.0, -np.inf) if truth else (-np.inf, 0.0)))
        for part, truth in requirements(condition, holds)
        if part in varying
    ]
    return [fold(logp if ops.has_fixed_shape(logp) else logp.sum()) for logp in logps]


def _as_linear(logp: Variable, varying: Varying) -> list[tuple[Variable, Variable]]:
    """Read `logp` as a sum of varying operands, each with a scalar weight. Empty if it is not."""
    scalar = scalar_op(logp)
    if scalar is None or not ops.size_of(logp):
        return []
    if not all(map(ops.has_fixed_shape, inputs := logp.owner.inputs)):
        return []
    moving = [x for x in inputs if x in varying]
    others = [x for x in inputs if x not in varying]
    if isinstance(scalar, ps.Add):
        return [(x, 1.0) for x in moving]
    if isinstance(scalar, ps.Sub | ps.Neg):
        signs = (1.0, -1.0) if isinstance(scalar, ps.Sub) else (-1.0,)
        return [(x, sign) for x, sign in zip(inputs, signs, strict=True) if x in varying]
    if len(moving) == 1 and others and all(map(is_scalar, others)):
        factors = [pt.cast(x.reshape(()), "float64") for x in others]
        if isinstance(scalar, ps.Mul):
            return [(moving[0], pt.mul(1.0, *factors))]
        if isinstance(scalar, ps.TrueDiv) and inputs[0] in varying:
            return [(moving[0], 1.0 / factors[0])]
    return []
