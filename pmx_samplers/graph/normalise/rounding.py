"""Keep rounding and overflow from leaving a logp a number without meaning.

Some steps look so far out that they would take such a number for a mode, or for the end of the
support. A NaN they know for a failure, and `kernels/rejection/failure.py` judges it.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.math import Dot, Prod

from pmx_samplers._compat import GATHERS, SCATTERS
from pmx_samplers.distributions.ops import BandedLogDet, BandedOp, BandedQuadratic, Variables
from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.linalg import banded_batches, sparse_batches

# Log gammas come in differences, as in a Student t or a beta-binomial. Each is off by ε x log x,
# so n of them lose 0.3 where x is this over n.
_LARGEST_GAMMA = 5e13
_EPSILON = np.finfo(float).eps


class StrictLogDet(BandedOp):
    """Ω → log det Ω; −inf if Ω is indefinite, and NaN if it is singular but for rounding."""

    kernel = banded_batches.strict_log_determinant
    sparse_kernel = sparse_batches.strict_log_determinant

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [()]

    def slopes(self, inputs: Variables, outputs: Variables, cotangent: Variable) -> Variables:
        plain = BandedLogDet()
        return plain.slopes(inputs, plain(*inputs), cotangent)


def with_failures(logp: Variable, varying: ops.Varying, fold: Folder) -> Variable:
    """`logp`, with NaN where a part that is `varying` has lost its digits."""
    parts, new = [x for x in ancestors([logp]) if x.owner and x in varying], {}
    parts = list(filter(ops.has_fixed_shape, parts))
    count = max(map(ops.size_of, parts), default=1)
    for x in parts:
        first = x.owner.inputs[0]
        if isinstance(ops.scalar_op(x), ps.GammaLn):
            new[x] = pt.switch(first > _LARGEST_GAMMA / max(count, 1), np.nan, x)
        elif isinstance(x.owner.op, BandedQuadratic):  # near its null space, at a tiny scale
            *pattern, entries, r = x.owner.inputs
            diagonal = entries[: r.shape[-1]] if pattern else entries[0]
            error = _EPSILON * (diagonal * r**2).sum(axis=-1)
            new[x] = pt.switch(error > 1 + 1e-3 * x, np.nan, x)
        elif isinstance(x.owner.op, BandedLogDet) and x.index == 0:
            new[x] = StrictLogDet()(*x.owner.inputs)
        elif isinstance(ops.scalar_op(x), ps.GT) and isinstance(ops.op_of(first), BandedLogDet):
            new[x] = pt.neq(StrictLogDet()(*first.owner.inputs), -np.inf)  # PyMC's check of it
        elif isinstance(ops.scalar_op(first), ps.Exp) and first.dtype == "float64":
            exponent = first.owner.inputs[0]  # here underflow need not be a failure at all
            if isinstance(ops.scalar_op(x), ps.Log):
                new[x] = pt.cast(exponent, "float64")
            elif isinstance(ops.scalar_op(x), ps.EQ) and ops.equals(x.owner.inputs[1], 0):
                new[x] = pt.broadcast_to(pt.eq(exponent, -np.inf), ops.shape_of(x))
    return fold.substitute(logp, new)


def without_overflow(logp: Variable, varying: ops.Varying, fold: Folder) -> Variable:
    """`logp`, with `varying` integers multiplied as floats. The square of 4×10⁹ is no int64."""
    while True:
        nodes = list(toposort([logp]))
        whole = set(ancestors([x for node in nodes for x in _needing_integers(node)]))
        products = [
            node
            for node in nodes
            if node.outputs[0] not in whole and _is_integer_product(node, varying)
        ]
        if not products:
            return logp
        node = products[0]
        [product] = ops.remake(node, [pt.cast(x, "float64") for x in node.inputs])
        logp = fold.substitute(logp, {node.outputs[0]: product})


def _is_integer_product(node: Apply, varying: ops.Varying) -> bool:
    scalar, factors = ops.scalar_op(node.outputs[0]), sum(x in varying for x in node.inputs)
    is_power = isinstance(scalar, ps.Sqr | ps.Pow) or type(node.op) is Prod
    is_product = isinstance(scalar, ps.Mul) or isinstance(node.op, Dot)
    return "int" in getattr(node.outputs[0], "dtype", "") and (
        (is_power and factors > 0) or (is_product and factors > 1)
    )


def _needing_integers(node: Apply) -> Sequence[Variable]:
    if isinstance(node.op, GATHERS + SCATTERS):
        return node.inputs[2 if isinstance(node.op, SCATTERS) else 1 :]
    is_bitwise = isinstance(ops.scalar_op(node.outputs[0]), ps.AND | ps.OR | ps.XOR | ps.Invert)
    return node.inputs if is_bitwise and node.outputs[0].dtype != "bool" else ()
