"""Whether a logp jumps as a continuous variable moves, other than at the edge of its support."""

import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.terms import as_guarded
from pmx_samplers.graph.ops import Varying

_ROUNDINGS = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero, ps.Mod)


def has_jumps(logp: Variable, varying: Varying) -> bool:
    """Whether it rounds what is `varying`, or compares that with an array of thresholds.

    A comparison with one number is mostly a formula's own choice between two equal forms.
    """
    stack, seen = [logp], set()
    while stack:
        x = stack.pop()
        if x in seen or x not in varying or not x.owner:
            continue
        seen.add(x)
        scalar, inputs = ops.scalar_op(x), x.owner.inputs
        is_cut = isinstance(scalar, ps.Cast) and "float" in inputs[0].dtype and "int" in x.dtype
        if is_cut or isinstance(scalar, (*_ROUNDINGS, ps.IntDiv)):
            return True
        is_number = any(isinstance(y, Constant) and ops.is_scalar(y) for y in inputs)
        if isinstance(scalar, ops.COMPARISONS) and not is_number:
            return True
        guard = as_guarded(x)
        stack += [guard[2]] if guard else inputs
    return False


def is_stepwise(logp: Variable, x: Variable) -> bool:
    """Whether it reads `x` through comparisons and rounding alone, which no gradient shows."""
    steps = (*ops.COMPARISONS, *_ROUNDINGS)
    comparisons = [y for y in ancestors([logp]) if isinstance(ops.scalar_op(y), steps)]
    return x not in ancestors([logp], blockers=comparisons)
