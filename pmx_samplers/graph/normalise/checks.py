"""Parameter checks, element by element wherever that leaves the model's logp what it is.

PyMC makes all elements of a logp −inf if one of them fails a check. Written so, each element reads
the parameters of all, and nothing is independent. A check of each element's own parameters gives
the same total if any failure makes that total −inf, or if there can be no failure. Under a mask or
in a mixture neither need be so.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Dot, Sum

from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.normalise.terms import as_guarded
from pmx_samplers.graph.ops import op_of, scalar_op, shape_of


def with_own_checks(logp: Variable, fold: Folder, holds: Callable[[Variable], bool]) -> Variable:
    """A folded logp of the same total. `holds` says whether a condition is true at every point."""
    outputs = [node.outputs[0] for node in toposort([logp])]
    checks = {x: condition for x in outputs if (condition := _condition_of(x)) is not None}
    enforced = {checks[x] for x in _in_total(logp, set()) if x in checks}
    others = [
        condition for condition in dict.fromkeys(checks.values()) if condition not in enforced
    ]
    fatal = [c for c in others if _is_fatal(logp, [x for x in checks if checks[x] is c], fold)]
    new: dict[Variable, Variable] = {}
    for x, condition in checks.items():
        if condition in enforced or condition in fatal or holds(condition):
            new[x] = fold(_checked(fold.substitute(x.owner.inputs[1], new), condition))
    return fold(reduce(_checked, fatal, fold.substitute(logp, new)))


def _checked(logp: Variable, condition: Variable) -> Variable:
    if condition.ndim > logp.ndim:
        condition = condition.all(axis=tuple(range(logp.ndim, condition.ndim)))
    pairs = zip(shape_of(condition)[::-1], shape_of(logp)[::-1], strict=False)
    fits = ops.has_fixed_shape(condition) and all(mine in (1, theirs) for mine, theirs in pairs)
    return pt.switch(condition if fits else condition.all(), logp, -np.inf)


def _condition_of(x: Variable) -> Variable | None:
    """The array c, if x is ``switch(all(c), logp, -inf)``."""
    if not (isinstance(scalar_op(x), ps.Switch) and ops.equals(x.owner.inputs[2], -np.inf)):
        return None
    flag = x.owner.inputs[0]
    flag = flag.owner.inputs[0] if isinstance(op_of(flag), DimShuffle) else flag
    return flag.owner.inputs[0] if isinstance(op_of(flag), All) and flag.ndim == 0 else None


def _in_total(x: Variable, seen: set[Variable]) -> Iterator[Variable]:
    """The arrays of which a single −inf makes the total of x so."""
    if x in seen or not x.owner or 0 in shape_of(x):
        return
    seen.add(x)
    yield x
    op, scalar, inputs = x.owner.op, scalar_op(x), x.owner.inputs
    if guard := as_guarded(x):
        parts = [guard[2]]
    elif isinstance(op, (Join, MakeVector, Alloc, *ops.RESHAPES)):
        parts = ops.sources(x)
    elif isinstance(op, Sum) or isinstance(scalar, ps.Add):
        parts = inputs
    elif isinstance(scalar, ps.Mul) or isinstance(op, Dot):
        parts = [y for y in inputs if not (isinstance(y, Constant) and np.all(y.data > 0))]
        parts = parts if len(parts) == 1 else []
    else:
        parts = inputs[:1] if isinstance(scalar, ps.Sub) else []
    for part in parts:
        yield from _in_total(part, seen)


def _is_fatal(logp: Variable, failing: list[Variable], fold: Folder) -> bool:
    """Whether the total is sure not to be finite once these arrays are −inf throughout."""
    lost: dict[Variable, Any] = dict.fromkeys(failing, True)

    def mask(x: Variable) -> np.ndarray:
        known = lost.get(x, isinstance(x, Constant) and ops.equals(x, -np.inf))
        return np.broadcast_to(known, shape_of(x))

    for node in toposort([logp], blockers=failing):
        is_reached = any(x in lost for x in node.inputs) and node.outputs[0] not in lost
        if is_reached and all(map(ops.has_fixed_shape, node.inputs + node.outputs)):
            lost[node.outputs[0]] = _lost(node, list(map(mask, node.inputs)), fold)
    return logp in lost and bool(np.any(mask(logp)))


def _lost(node: Apply, masks: list[np.ndarray], fold: Folder) -> Any:
    """The elements of the output that are sure not to be finite, given those of the inputs."""
    output, scalar = node.outputs[0], scalar_op(node.outputs[0])
    constants = [x.data for x in node.inputs if isinstance(x, Constant)]
    if isinstance(scalar, ps.Switch):
        is_fixed = isinstance(node.inputs[0], Constant)
        return np.where(constants[0], *masks[1:]) if is_fixed else masks[1] & masks[2]
    if isinstance(scalar, ps.Add | ps.Sub | ps.Neg):
        return reduce(np.logical_or, masks)
    if isinstance(scalar, ps.Mul) and len(constants) == node.nin - 1:  # rewrites make 0 of 0·∞
        return reduce(np.logical_and, constants, reduce(np.logical_or, masks))
    if isinstance(node.op, Dot) and constants:
        return np.dot(
            *(getattr(x, "data", y) != 0 for x, y in zip(node.inputs, masks, strict=True))
        )
    if isinstance(node.op, Sum):
        return masks[0].any(axis=node.op.axis)
    if node.nout == 1 and (slots := ops.moved_inputs(node)):
        return getattr(fold(ops.move(output, [masks[i].copy() for i in slots])), "data", False)
    return False
