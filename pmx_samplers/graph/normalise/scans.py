"""A Scan that carries nothing from step to step, as one array expression.

That is what PyMC makes of a `CustomDist` that is written by `scan`: given the values, each step's
logp reads only its neighbours.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable

from pmx_samplers._compat import inner_outputs
from pmx_samplers.graph.batch import Batch, Folding
from pmx_samplers.graph.ops import NoRule, has_fixed_shape, shape_of


def as_map(node: Apply, inputs: Sequence[Variable], fold: Folding) -> list[Variable] | None:
    """The outputs of a Scan on these folded inputs, or None if it is more than a map."""
    op: Any = node.op
    steps, sequences = inputs[0], op.outer_seqs(inputs)
    is_map = op.info.n_nit_sot == node.nout and not op.info.as_while and sequences
    if not (is_map and isinstance(steps, Constant) and all(map(has_fixed_shape, inputs))):
        return None
    count = int(steps.data)
    if count < 1 or not all(getattr(x, "data", None) == count for x in op.outer_nitsot(inputs)):
        return None
    rows = [pt.tensor(dtype=x.dtype, shape=shape_of(x)[1:]) for x in sequences]
    outputs = list(map(fold, inner_outputs(op, [*rows, *op.outer_non_seqs(inputs)])))
    if not all(map(has_fixed_shape, outputs)):
        return None
    batch = Batch({row: fold(x[:count]) for row, x in zip(rows, sequences, strict=True)}, fold)
    try:
        return list(map(batch, outputs))
    except NoRule:
        return None
