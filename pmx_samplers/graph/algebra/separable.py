"""Arrays that are a few constants, each times a scalar, as the bands of an AR(1) are.

Whatever is linear in such an array is computed once for each constant, and then only scaled.
"""

from itertools import product

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.expand import as_scalar
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, shape_of

_MOST = 4

Addends = list[tuple[Variable, np.ndarray]]


def separated(x: Variable, fold: Folder) -> Addends:
    """The pairs of a scalar and a constant whose products add up to a folded array, or `NoRule`."""
    if not ops.has_fixed_shape(x):
        raise NoRule(x)
    sums: dict[Variable, np.ndarray] = {}
    for scalar, constant in _addends(x, fold):
        scalar = fold(pt.cast(scalar, "float64"))
        sums[scalar] = sums.get(scalar, np.zeros(shape_of(x))) + constant
    addends = [(scalar, constant) for scalar, constant in sums.items() if constant.any()]
    if len(addends) > _MOST or not all(np.isfinite(constant).all() for _, constant in addends):
        raise NoRule(x)
    return addends


def _addends(x: Variable, fold: Folder) -> Addends:
    if isinstance(x, Constant):
        return [(fold(np.float64(1)), x.data)]
    if (scalar := as_scalar(x)) is not None:
        return [(scalar, np.ones(()))]
    if x.dtype == "float64" and ops.size_of(x) <= _MOST:
        units = np.eye(ops.size_of(x)).reshape(-1, *shape_of(x))
        return [(x.ravel()[i], unit) for i, unit in enumerate(units)]
    if x.owner is None or x.dtype != "float64":
        raise NoRule(x)
    op, inputs = ops.scalar_op(x), x.owner.inputs
    if isinstance(op, ps.Add):
        return [addend for y in inputs for addend in separated(y, fold)]
    if isinstance(op, ps.Sub | ps.Neg):
        kept = [addend for y in inputs[:-1] for addend in separated(y, fold)]
        return kept + [(scalar, -constant) for scalar, constant in separated(inputs[-1], fold)]
    if isinstance(op, ps.Mul) and len(inputs) == 2:
        pairs = product(*(separated(y, fold) for y in inputs))
        return [(_times(s, t), a * b) for (s, a), (t, b) in pairs]
    if isinstance(op, ps.TrueDiv) and (divisor := as_scalar(inputs[1])) is not None:
        return [(scalar / divisor, constant) for scalar, constant in separated(inputs[0], fold)]
    if not (sources := ops.sources(x)):
        raise NoRule(x)
    if not isinstance(origins := fold(ops.source_positions(x)), Constant):
        raise NoRule(x)
    zeros = [np.zeros(ops.size_of(y)) for y in sources]
    return [
        (scalar, np.hstack([*zeros[:i], constant.ravel(), *zeros[i + 1 :]])[origins.data])
        for i, y in enumerate(sources)
        for scalar, constant in separated(y, fold)
    ]


def _times(one: Variable, other: Variable) -> Variable:
    return other if ops.equals(one, 1) else one if ops.equals(other, 1) else one * other
