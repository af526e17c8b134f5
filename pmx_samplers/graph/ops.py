"""The kinds of Op that the rules tell apart."""

import operator
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import basic, extra_ops
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.type_other import NoneTypeT

from pmx_samplers._compat import GATHERS, SCATTERS, core_op, index_tuple, joined_inputs

RESHAPES = (DimShuffle, Reshape, SpecifyShape, JoinDims, SplitDims)
"""Ops whose output holds each element of their first input exactly once."""

COMPARISONS = (ps.LT, ps.LE, ps.GT, ps.GE)
EXTREMES = (type(ps.maximum), type(ps.minimum))

_FEW_EDGES = 64
_REARRANGES = (*RESHAPES, *GATHERS, basic.Alloc, basic.Split, basic.ExtractDiag, extra_ops.Repeat)


def scalar_op(variable: Variable) -> Any:
    """The scalar Op that computes this variable element by element, or None."""
    op = op_of(variable)
    return op.scalar_op if isinstance(op, Elemwise) else None


def op_of(variable: Variable) -> Any:
    """The Op that computes this variable, or None."""
    return variable.owner.op if variable.owner else None


def shape_of(variable: Variable) -> tuple[int, ...]:
    """The static shape; that of a scalar for what is not an array."""
    return getattr(variable.type, "shape", ())


def has_fixed_shape(variable: Variable) -> bool:
    """False where the shape may change with the point, as that of ``y[:k]`` does."""
    return None not in shape_of(variable)


def size_of(variable: Variable) -> int:
    """The number of elements of a variable of fixed shape."""
    return prod(shape_of(variable))


def is_scalar(variable: Variable) -> bool:
    """Whether the variable has exactly one element."""
    return all(length == 1 for length in shape_of(variable))


def equals(variable: Variable, number: float) -> bool:
    """Whether the variable is a constant with this number everywhere."""
    return isinstance(variable, Constant) and bool(np.all(variable.data == number))


def positions(variable: Variable, start: int = 0) -> np.ndarray:
    """The flat position of each element, in the variable's own shape."""
    return np.arange(start, start + size_of(variable)).reshape(shape_of(variable))


def shaped_as(variables: Sequence[Variable], values: Any) -> dict[Variable, Any]:
    """For each variable, its part of a vector in which they are laid end to end."""
    ends = np.cumsum([size_of(x) for x in variables])
    pairs = zip(variables, ends, strict=True)
    return {x: values[end - size_of(x) : end].reshape(shape_of(x)) for x, end in pairs}


def reduces_a_scalar(node: Apply) -> bool:
    """PyTensor allows ``scalar.sum(axis=-1)``, as in CAR's logp, though there is no such axis."""
    return isinstance(node.op, CAReduce) and node.inputs[0].ndim == 0


def moved_inputs(node: Apply) -> Sequence[int]:
    """The inputs whose elements this node copies to its output. Empty if it computes anything."""
    op = node.op
    if isinstance(op, _REARRANGES):
        return (0,)
    if isinstance(op, SCATTERS) and op.set_instead_of_inc:
        return (0, 1)
    if isinstance(op, basic.Join):
        return joined_inputs(node)
    if isinstance(op, basic.MakeVector):
        return range(len(node.inputs))
    return ()


def remake(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """The outputs of this node's Op on other inputs, which may be of other dtypes and shapes."""
    if isinstance(node.op, basic.MakeVector) and inputs:
        return [pt.stack(inputs)]
    return node.op.make_node(*inputs).outputs


def move(variable: Variable, replacements: Iterable[Any]) -> Variable:
    """Push other arrays through the Op that moves elements into `variable`."""
    node = variable.owner
    inputs = list(node.inputs)
    for slot, replacement in zip(moved_inputs(node), replacements, strict=True):
        inputs[slot] = pt.as_tensor(replacement)
    return remake(node, inputs)[variable.index]


def sources(variable: Variable) -> list[Variable]:
    """The arrays whose elements are moved into `variable`."""
    return [variable.owner.inputs[slot] for slot in moved_inputs(variable.owner)]


def source_positions(variable: Variable) -> Variable:
    """Where each element comes from, counting through `sources(variable)` laid end to end."""
    starts = np.cumsum([0, *map(size_of, sources(variable))])
    return move(variable, map(positions, sources(variable), starts))


def root_of(matrix: Variable) -> Variable | None:
    """The A of a matrix that is written as AA′."""
    if not isinstance(core_op(op_of(matrix)), Dot):
        return None
    (left, right), axes = matrix.owner.inputs, list(range(matrix.ndim))
    is_mirrored = list(getattr(op_of(right), "new_order", ())) == axes[:-2] + axes[:-3:-1]
    return left if is_mirrored and right.owner.inputs[0] is left else None


def counted(node: Apply, inputs: Sequence[Variable]) -> Variable | None:
    """A search among a few values as a count of comparisons, which it is if they are sorted."""
    if not isinstance(node.op, extra_ops.SearchsortedOp) or len(inputs) != 2:
        return None
    table, keys = inputs
    if isinstance(table, Constant) or not has_fixed_shape(table) or size_of(table) > _FEW_EDGES:
        return None
    return (pt.lt if node.op.side == "left" else pt.le)(table, keys[..., None]).sum(axis=-1)


def indexed_axes(node: Apply) -> dict[int, int]:
    """For a gather or scatter: the axis that each integer index input addresses, by input slot."""
    first = 2 if isinstance(node.op, SCATTERS) else 1
    indices = [index.clone() for index in node.inputs[first:]]  # told apart even if repeated
    axes, axis = {}, 0
    for entry in index_tuple(node.op, indices):
        dtype = getattr(getattr(entry, "type", None), "dtype", None)
        if dtype not in (None, "bool"):
            axes[first + [index is entry for index in indices].index(True)] = axis
        if dtype == "bool":
            axis += entry.ndim
        elif not isinstance(getattr(entry, "type", None), NoneTypeT):
            axis += 1
    return axes


def nodes_up_to(outputs: Iterable[Variable], known: Container[Variable]) -> Iterator[Apply]:
    """The nodes between the `known` variables and the outputs, each after those of its inputs.

    PyTensor's `toposort` first copies all that is known, which may be far more than it visits.
    """
    seen, stack = set[Apply](), [x.owner for x in outputs if x.owner and x not in known]
    while stack:
        if (node := stack.pop()) not in seen:
            inputs = [
                x.owner for x in node.inputs if x.owner and x not in known and x.owner not in seen
            ]
            if inputs:
                stack += [node, *inputs]
            else:
                seen.add(node)
                yield node


class Sources:
    """Calling it gives the inputs that a variable is computed from, as bits in their order."""

    def __init__(self, inputs: Iterable[Variable]) -> None:
        self._known = {x: 1 << i for i, x in enumerate(inputs)}

    def __call__(self, variable: Variable) -> int:
        known = self._known
        if variable not in known:
            for node in nodes_up_to([variable], known):
                bits = reduce(operator.or_, [known.get(x, 0) for x in self._read(node)], 0)
                for output in node.outputs:
                    known.setdefault(output, bits)
        return known.get(variable, 0)

    def _read(self, node: Apply) -> Sequence[Variable]:
        return node.inputs


class ValueSources(Sources):
    """Without the inputs that only give a shape, as they do in a graph that is not folded."""

    def _read(self, node: Apply) -> Sequence[Variable]:
        is_filled = isinstance(scalar_op(node.outputs[0]), ps.Second)
        return [] if isinstance(node.op, Shape | Shape_i) else node.inputs[is_filled:]


class Varying:
    """The container of all variables that are computed from some inputs, present or future.

    It is quicker with `sources` that have those inputs, and have met most variables before.
    """

    def __init__(self, inputs: Iterable[Variable], sources: Sources | None = None) -> None:
        inputs = list(inputs)
        self._sources = sources or Sources(inputs)
        self._bits = reduce(operator.or_, map(self._sources, inputs), 0)

    def __contains__(self, variable: Variable) -> bool:
        return bool(self._sources(variable) & self._bits)


class NoRule(Exception):
    """No rule proves the wanted form. The message names the operation in the way."""

    def __init__(self, variable: Variable, reason: str | None = None) -> None:
        super().__init__(reason or _obstacle(variable))


def _obstacle(variable: Variable) -> str:
    # Where the shape is not fixed, the operation that lost it is to blame.
    while variable.owner and (lost := [x for x in variable.owner.inputs if not has_fixed_shape(x)]):
        variable = lost[0]
    if type(op_of(variable)).__module__.startswith("pytensor.sparse"):
        return "it meets a sparse matrix that varies, has a few very long rows, or is no factor"
    if isinstance(scalar_op(variable), ps.Mul):
        return "its elements are multiplied by each other"
    if isinstance(scalar_op(variable), ps.TrueDiv):
        return "it is in a scale, or another divisor"
    operation = str(scalar_op(variable) or op_of(variable) or variable)
    return f"it passes through {operation.split('{')[0].lower()}"


def rewritten(
    outputs: Sequence[Variable], rule: Callable[[Apply], Sequence[Variable]]
) -> list[Variable]:
    """Apply a rule that keeps types to every node, from the inputs up."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        current = node if inputs == node.inputs else node.clone_with_new_inputs(inputs)
        new.update(zip(node.outputs, rule(current), strict=True))
    return [new.get(output, output) for output in outputs]
