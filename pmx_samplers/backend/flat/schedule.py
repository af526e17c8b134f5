"""What kind of code each node becomes, and which arrays need no memory of their own."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from enum import Enum, auto
from math import prod
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot

from pmx_samplers._compat import GATHERS, SCATTERS, joined_inputs
from pmx_samplers.backend.flat.indexing import entries_of, is_basic
from pmx_samplers.backend.flat.scalars import Formula, formula
from pmx_samplers.graph.ops import EXTREMES, RESHAPES, has_fixed_shape, shape_of

_DTYPES = {"bool", "float32", "float64"} | {f"{u}int{8 << k}" for u in ("", "u") for k in range(4)}
_REDUCERS = (ps.Add, ps.Mul, ps.AND, ps.OR, *EXTREMES)
_SMALL_PRODUCT = 4096  # multiplications of two matrices, beyond which BLAS is faster
_DEEPEST = 50  # nodes in a chain within one loop, since they are written by recursion


class Kind(Enum):
    """What a node becomes. FOREIGN is a call to code that PyTensor makes."""

    VIEW = auto()
    CHECK = auto()
    MAP = auto()
    GATHER = auto()
    SCATTER = auto()
    JOIN = auto()
    REDUCE = auto()
    SCAN = auto()
    DOT = auto()
    FOREIGN = auto()


def is_array(x: Variable) -> bool:
    """Whether the variable can have a place in the arena."""
    is_dense = type(x.type) in (pt.TensorType, ps.ScalarType)
    return is_dense and x.dtype in _DTYPES and has_fixed_shape(x)


def formula_of(node: Apply) -> Formula | None:
    """Of a node that works element by element."""
    op = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op
    return formula(op, [x.dtype for x in node.inputs], node.outputs[0].dtype)


def kind_of(node: Apply) -> Kind:
    """FOREIGN for all that is left to PyTensor."""
    op: Any = node.op
    tensors = [x for x in node.inputs if not (isinstance(x, Constant) and not hasattr(x, "dtype"))]
    if node.nout != 1 or not all(map(is_array, [*tensors, *node.outputs])):
        return Kind.FOREIGN
    if isinstance(op, (*RESHAPES, Alloc, ScalarFromTensor, TensorFromScalar)):
        return Kind.VIEW
    if isinstance(op, CheckAndRaise):
        return Kind.CHECK
    if isinstance(op, GATHERS) and (entries := entries_of(node)) is not None:
        return Kind.VIEW if is_basic(entries) else Kind.GATHER
    if any(x.dtype == "uint64" for x in [*tensors, *node.outputs]):
        return Kind.FOREIGN
    if isinstance(op, Elemwise | ps.ScalarOp) and formula_of(node):
        return Kind.MAP
    if isinstance(op, SCATTERS) and entries_of(node) is not None:
        return Kind.FOREIGN if getattr(op, "ignore_duplicates", False) else Kind.SCATTER
    if isinstance(op, MakeVector) or (isinstance(op, Join) and join_axis(node) is not None):
        return Kind.JOIN
    if isinstance(op, CAReduce) and isinstance(op.scalar_op, _REDUCERS):
        return Kind.REDUCE
    if isinstance(op, CumOp) and op.axis is not None:
        return Kind.SCAN
    if isinstance(op, Dot) and all(x.ndim == 2 for x in node.inputs):
        lengths = (*shape_of(node.inputs[0]), shape_of(node.outputs[0])[1])
        return Kind.DOT if 1 in lengths or prod(lengths) <= _SMALL_PRODUCT else Kind.FOREIGN
    return Kind.FOREIGN


def join_axis(node: Apply) -> int | None:
    """The axis along which parts are joined, if that is constant."""
    if isinstance(node.op, MakeVector):
        return 0
    axis = getattr(node.inputs[0], "data", None) if joined_inputs(node)[0] else node.op.axis
    return None if axis is None else int(np.asarray(axis)) % node.outputs[0].ndim


def deferred(kinds: dict[Apply, Kind], outputs: Sequence[Variable]) -> set[Variable]:
    """The variables that are computed where they are used. `kinds` is in the order of running.

    One is computed element by element inside a loop if all its uses are there, once for each
    element. One that is only copied somewhere is computed straight into that place.
    """
    uses: dict[Variable, set[Hashable]] = defaultdict(set)  # the loops; None if it is read freely
    copies: set[Hashable] = set(range(len(outputs)))
    for number, output in enumerate(outputs):
        uses[output].add(number)
    found, depths = set(), defaultdict[Variable, int](int)
    for node, kind in reversed(kinds.items()):
        output, own = node.outputs[0], node
        loops = uses[output]
        if len(loops) == 1 and None not in loops and depths[output] < _DEEPEST:
            is_computed = kind not in (Kind.VIEW, Kind.CHECK, Kind.FOREIGN)
            if kind in (Kind.MAP, Kind.GATHER) or (is_computed and loops <= copies):
                found.add(output)
                [own] = loops if kind is Kind.MAP and not loops <= copies else [node]
        for slot, x in enumerate(node.inputs):
            loop: Hashable = None
            if kind is Kind.MAP and shape_of(x) == shape_of(output):
                loop = own
            elif kind is Kind.JOIN or (kind is Kind.SCATTER and slot == 0):
                copies.add(loop := (node, slot))
            elif (kind, slot) in ((Kind.REDUCE, 0), (Kind.SCAN, 0), (Kind.SCATTER, 1)):
                loop = node, slot
            uses[x].add(loop)
            depths[x] = max(depths[x], depths[output] + 1 if output in found else 0)
    return found
