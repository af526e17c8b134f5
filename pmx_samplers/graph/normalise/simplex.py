"""Use what is known of a simplex: its entries lie in [0, 1], and each row adds up to 1.

That settles the parameter checks in ``pm.logp(pm.Categorical.dist(P[z[:-1]]), z[1:])``.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum

from pmx_samplers._compat import GATHERS
from pmx_samplers.graph import ops
from pmx_samplers.graph.normalise.fold import Folder


def on_simplexes(logp: Variable, simplexes: Sequence[Variable], fold: Folder) -> Variable:
    """The logp with constants for the row sums of these inputs, and for their range checks."""
    known = {}
    for x in ancestors([logp]):
        if x.owner and x.owner.inputs and _is_whole_rows(x.owner.inputs[0], simplexes):
            rows, *others = x.owner.inputs
            op, scalar = x.owner.op, ops.scalar_op(x)
            sums = isinstance(op, Sum) and tuple(op.axis or range(rows.ndim)) == (rows.ndim - 1,)
            above = isinstance(scalar, ps.GE) and ops.equals(others[0], 0)
            below = isinstance(scalar, ps.LE) and ops.equals(others[0], 1)
            if (sums or above or below) and ops.has_fixed_shape(x):
                known[x] = np.ones(ops.shape_of(x), dtype=x.dtype)
    return fold.substitute(logp, known)


def _is_whole_rows(x: Variable, simplexes: Sequence[Variable]) -> bool:
    """Whether x is a simplex input, indexed or rearranged on its leading axes only."""
    op = ops.op_of(x)
    if isinstance(op, DimShuffle):
        keeps_rows = op.new_order[-1:] == (x.owner.inputs[0].ndim - 1,)
    elif isinstance(op, GATHERS):
        axes, source = ops.indexed_axes(x.owner), x.owner.inputs[0]
        keeps_rows = list(axes.values()) == list(range(len(x.owner.inputs) - 1))
        keeps_rows &= len(axes) < source.ndim and ops.shape_of(x)[-1] == ops.shape_of(source)[-1]
    else:
        return x in simplexes
    return keeps_rows and _is_whole_rows(x.owner.inputs[0], simplexes)
