"""The gradient of a folded log density, to which whatever has weight 0 adds exactly 0.

PyTensor's own multiplies that weight by the derivative. Where a value is impossible, or a branch is
not taken, the derivative is often infinite or NaN, and so would the whole gradient be.

Reverse mode: Griewank and Walther (2008), Evaluating Derivatives, chapter 3.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, NullType, disconnected_type
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import explicit_graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

from pmx_samplers._compat import core_op, pullback
from pmx_samplers.backend.code_motion import compute_before_selecting
from pmx_samplers.backend.flat.lowering import lowered
from pmx_samplers.backend.repeats import without_repeats
from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, Varying, has_fixed_shape, shape_of

_FINITE_SLOPES = (ps.Add, ps.Sub, ps.Neg, ps.Switch, ps.Cast, *ops.EXTREMES)


def stable(logp: Variable, fold: Folder) -> Variable:
    """The same scalar in a stable form, with what the data repeat computed once."""
    [logp] = compute_before_selecting([logp], fold)
    # The gradient of log(sigmoid(x)) as it is written would not be stable, even once rewritten.
    [logp] = lowered(list(explicit_graph_inputs([logp])), [logp])
    return without_repeats(fold(logp), fold)


def with_gradient(
    logp: Variable, inputs: Sequence[Variable], fold: Folder
) -> tuple[Variable, list[Variable]]:
    """The scalar in its `stable` form and its gradient in each input, or `NoRule`."""
    logp = stable(logp, fold)
    varying, shares = Varying(inputs), defaultdict(list, {logp: [fold(np.float64(1))]})

    def total(x: Variable) -> Variable:
        if not shares[x]:
            return pt.zeros_like(pt.as_tensor(x), dtype="float64")
        return shares[x][0] if len(shares[x]) == 1 else pt.add(*map(pt.as_tensor, shares[x]))

    for node in reversed(list(toposort([logp]))):
        if not any(shares[y] for y in node.outputs):
            continue
        weights = [_as_type(total(y), y, fold) if _is_real(y) else None for y in node.outputs]
        for x, share in _pulled_back(node, weights, varying):
            if not ops.equals(share := _as_type(share, x, fold), 0):
                shares[x].append(share)
    return logp, [_as_type(total(x), x, fold) for x in inputs]


def _pulled_back(
    node: Apply, weights: list[Any], varying: Varying
) -> Iterator[tuple[Variable, Variable]]:
    """Each varying input, with its share of the outputs' weights."""
    is_elementwise = isinstance(node.op, Elemwise) and node.nout == 1
    inputs, weight = node.inputs, weights[0]
    if is_elementwise:  # so that the shares are not yet summed over the copies of an input
        inputs = [x if shape_of(x) == shape_of(weight) else pt.second(weight, x) for x in inputs]
    given = [disconnected_type() if x is None else x for x in weights]
    try:
        shares = pullback(node.op, inputs, node.outputs, given)
    except NotImplementedError:
        shares = [NullType()()] * node.nin
    for x, share in zip(node.inputs, shares, strict=True):
        if not (_is_real(x) and x in varying) or isinstance(share.type, DisconnectedType):
            continue
        if isinstance(share.type, NullType):
            name = str(ops.scalar_op(node.outputs[0]) or core_op(node.op)).split("{")[0]
            raise NoRule(x, f"it passes through {name}, which has no gradient")
        if is_elementwise:
            may_vanish = not (isinstance(weight, Constant) and weight.data.all())
            if may_vanish and not isinstance(node.op.scalar_op, _FINITE_SLOPES):
                share = pt.switch(pt.eq(weight, 0), 0.0, share)
            copied = [i for i, n in enumerate(shape_of(x)) if n == 1 != shape_of(weight)[i]]
            share = share.sum(axis=copied, keepdims=True) if copied else share
        yield x, share


def _is_real(x: Variable) -> bool:
    return "float" in getattr(x.type, "dtype", "")


def _as_type(share: Variable, x: Variable, fold: Folder) -> Variable:
    """Folded, and with all that is known of the shape of `x`."""
    if type(x.type) is not pt.TensorType:
        return fold(share)
    share = fold(pt.cast(share, "float64"))
    is_known = has_fixed_shape(share) or not has_fixed_shape(x)
    return share if is_known else fold(pt.specify_shape(share, shape_of(x)))
