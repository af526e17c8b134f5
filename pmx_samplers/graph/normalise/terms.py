"""Split a logp into arrays whose elements add up to it, as finely as reductions allow."""

from collections.abc import Iterator

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.math import Any, Dot, Sum

from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.fold import Folder, conjuncts
from pmx_samplers.graph.ops import Varying, equals, is_scalar, op_of, scalar_op, shape_of


def addends(logp: Variable, varying: Varying, fold: Folder) -> list[Variable]:
    """Arrays of fixed shape whose total is that of `logp`, but for parts that are not `varying`.

    One addend may be NaN where another is −inf. Then −inf is the total.
    """
    return split(logp, varying, fold)[0]


def split(
    logp: Variable, varying: Varying, fold: Folder, finely: bool = False
) -> tuple[list[Variable], list[Variable]]:
    """The `addends`, and the parts that those leave out, which are not yet folded.

    Split `finely`, each requirement of each guard is an addend of its own.
    """
    if logp not in varying:
        return [], [logp]
    op, scalar = op_of(logp), scalar_op(logp)
    if isinstance(op, (Sum, Join, MakeVector, *ops.RESHAPES)):
        arrays = logp.owner.inputs if isinstance(op, Sum) else ops.sources(logp)
        halves = [split(array, varying, fold, finely) for array in arrays]
        return [x for parts, _ in halves for x in parts], [x for _, rest in halves for x in rest]
    if not ops.has_fixed_shape(logp):
        return [fold(logp.sum())], []
    if isinstance(op, Dot) and is_scalar(logp) and all(map(ops.has_fixed_shape, logp.owner.inputs)):
        return [fold(logp.owner.inputs[0].ravel() * logp.owner.inputs[1].ravel())], []
    if isinstance(scalar, ps.Cast) and "float" in logp.dtype:
        return split(logp.owner.inputs[0], varying, fold, finely)
    if guard := as_guarded(logp):
        condition, holds, inner = guard
        is_fixed = condition not in varying  # so it holds wherever a chain can be
        inner = fold(pt.broadcast_to(inner, shape_of(logp))) if finely else inner
        if shape_of(inner) == shape_of(logp) and (finely or is_fixed or is_scalar(condition)):
            parts, rest = split(inner, varying, fold, finely)
            parts += barriers(condition, holds, varying, fold)
            if not (finely or is_fixed) and is_scalar(logp) and all(map(is_scalar, parts)):
                return [logp], []
            needed = requirements(condition, holds)
            return parts, rest + [_barrier(*pair) for pair in needed if pair[0] not in varying]
    if weighted := _as_linear(logp, varying):
        halves = [split(x, varying, fold, finely) for x, _ in weighted]
        found = [(x, y) for (x, _), (parts, _) in zip(weighted, halves, strict=True) for y in parts]
        is_finer = len(found) > sum(x in varying for x, _ in weighted)
        if is_finer or any(shape_of(part) != shape_of(x) for x, part in found):
            parts, rest = [], []
            for (x, weight), (own, others) in zip(weighted, halves, strict=True):
                weight *= ops.size_of(logp) // ops.size_of(x)  # each broadcast copy counts
                parts += [fold(part * weight) for part in own]
                rest += [part * weight for part in others]
            return parts, rest
    return [logp], []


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
    logps = [_barrier(*pair) for pair in requirements(condition, holds) if pair[0] in varying]
    return [fold(logp if ops.has_fixed_shape(logp) else logp.sum()) for logp in logps]


def _barrier(condition: Variable, truth: bool) -> Variable:
    return pt.switch(condition, *((0.0, -np.inf) if truth else (-np.inf, 0.0)))


def _as_linear(logp: Variable, varying: Varying) -> list[tuple[Variable, Variable]]:
    """Read `logp` as a sum of its operands, each with a scalar weight. Empty if it is not."""
    scalar = scalar_op(logp)
    if scalar is None or not ops.size_of(logp):
        return []
    if not all(map(ops.has_fixed_shape, inputs := logp.owner.inputs)):
        return []
    moving = [x for x in inputs if x in varying]
    others = [x for x in inputs if x not in varying]
    if isinstance(scalar, ps.Add):
        return [(x, 1.0) for x in inputs]
    if isinstance(scalar, ps.Sub | ps.Neg):
        signs = (1.0, -1.0) if isinstance(scalar, ps.Sub) else (-1.0,)
        return list(zip(inputs, signs, strict=True))
    if len(moving) == 1 and others and all(map(is_scalar, others)):
        factors = [pt.cast(x.reshape(()), "float64") for x in others]
        if isinstance(scalar, ps.Mul):
            return [(moving[0], pt.mul(1.0, *factors))]
        if isinstance(scalar, ps.TrueDiv) and inputs[0] in varying:
            return [(moving[0], 1.0 / factors[0])]
    return []


def conditions_of(logp: Variable, by_overflow: bool = True) -> Iterator[Variable]:
    """Arrays of fixed shape that are true throughout wherever a folded logp is finite.

    They are its checks, and `by_overflow` also that each addend is finite.
    """
    if guard := as_guarded(logp):
        condition, holds, inner = guard
        for part, truth in requirements(condition, holds):
            yield _fixed(part if truth else ~pt.cast(part, "bool"))
        yield from conditions_of(inner, by_overflow)
    elif isinstance(ops.op_of(logp), (Sum, *ops.RESHAPES)):
        yield from conditions_of(logp.owner.inputs[0], by_overflow)
    elif isinstance(ops.scalar_op(logp), ps.Add | ps.Sub | ps.Neg):
        for operand in logp.owner.inputs:
            yield from conditions_of(operand, by_overflow)
    elif "float" in logp.dtype and by_overflow:
        yield _fixed(abs(logp) < np.inf)


def _fixed(condition: Variable) -> Variable:
    return condition if ops.has_fixed_shape(condition) else condition.all()
