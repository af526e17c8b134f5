"""How far a point is from meeting the conditions of a logp, which −inf alone does not say."""

from functools import reduce

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.math import Sum

from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.terms import as_guarded

_LEAST = 0.01  # of a failed comparison between equal sides


def violation(logp: Variable) -> Variable:
    """For each addend 0 where it is finite, and else the gaps in its failed comparisons, or 1."""
    if isinstance(ops.op_of(logp), Sum):
        return violation(logp.owner.inputs[0]).sum(axis=logp.owner.op.axis)
    if guard := as_guarded(logp):
        gap = _gap(*guard[:2])
        return pt.switch(gap > 0, gap, violation(guard[2]))
    return pt.switch(logp > -float("inf"), 0.0, 1.0)


def _gap(condition: Variable, truth: bool) -> Variable:
    scalar, gap = ops.scalar_op(condition), 1.0
    inputs = condition.owner.inputs if condition.dtype == "bool" and condition.owner else []
    if inputs and isinstance(scalar, ps.Invert):
        return _gap(inputs[0], not truth)
    if inputs and isinstance(scalar, ps.AND | ps.OR):
        both = pt.add if isinstance(scalar, ps.AND) == truth else pt.minimum
        return reduce(both, (_gap(x, truth) for x in inputs))
    if isinstance(scalar, (*ops.COMPARISONS, ps.EQ if truth else ps.NEQ)):
        gap = _LEAST + abs(pt.cast(inputs[0], "float64") - inputs[1])
    return pt.switch(condition, *(0.0, pt.cast(gap, "float64"))[:: 1 if truth else -1])
