"""Stretches: one factor of a product grows, and the other shrinks by as much.

In a·(θ − b) that is the unit of the abilities. In σ·z it moves a scale with its effects held, and
in (x − μ)/σ with its standardised effects held. So whichever way effects are written, the scale
moves both ways: interweaving (Yu and Meng 2011).

Liu and Sabatti (2000), Generalised Gibbs sampler and multigrid Monte Carlo for Bayesian
computation, Biometrika 87, 353–369.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Dot, Sum
from scipy import sparse

from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.distinct import classes
from pmx_samplers.graph.dependence.colouring import components
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.samplers.elementwise.analysis import LARGEST_GROUP, Direction, new_step

_FEWEST = 3  # elements that are worth a direction


class _Leaf(NamedTuple):
    """An array grows by eᵗ if its `elements` of `rv` grow by e^(degree·t) about their `centre`.

    Where there is no centre, they are logs, and degree·t is added to them.
    """

    rv: Variable
    elements: np.ndarray
    degree: float
    centre: Variable | float | None


Scaling = list[_Leaf]


def stretches(
    graph: ModelGraph, rvs: Sequence[Variable], terms: Sequence[Term]
) -> Iterator[Direction]:
    """One for each way to keep a product or a quotient in these terms."""
    scalings, varying = _Scalings(graph, rvs), graph.varying(rvs)
    for node in toposort([term.logp for term in terms]):
        x, op = node.outputs[0], ops.scalar_op(node.outputs[0]) or node.op
        if not (
            isinstance(op, ps.Mul | ps.TrueDiv | Dot) and x in varying and ops.has_fixed_shape(x)
        ):
            continue
        for i, j in combinations(range(node.nin), 2):
            for one, other in product(*(scalings.of_operand(x, k) for k in (i, j))):
                sign = 1.0 if isinstance(op, ps.TrueDiv) else -1.0
                leaves = [*one, *(leaf._replace(degree=sign * leaf.degree) for leaf in other)]
                own = [leaf.rv for leaf in leaves]
                centres = graph.parents(
                    [x.centre for x in leaves if isinstance(x.centre, Variable)]
                )
                if (
                    len({*own}) == len(own)
                    and graph.size(own) >= _FEWEST
                    and not {*own} & {*centres}
                ):
                    yield _direction(graph, x, leaves, len(one))


def shears(
    graph: ModelGraph, rvs: Sequence[Variable], terms: Sequence[Term]
) -> Iterator[Direction]:
    """In a sum of k products FW′, a column of F gains from the others, and those of W make up.

    With the stretches of the columns these reach any FA and WA′⁻¹, and so each rotation.
    """
    scalings, varying = _Scalings(graph, rvs), graph.varying(rvs)
    for x in (node.outputs[0] for node in toposort([term.logp for term in terms])):
        op, first = x.owner.op, x.owner.inputs[0] if x.owner.inputs else x
        is_summed = isinstance(op, Sum) and op.axis == (first.ndim - 1,)
        inner = first if is_summed and isinstance(ops.scalar_op(first), ps.Mul) else x
        if not (x in varying and (inner is not x or isinstance(op, Dot)) and inner.owner.nin == 2):
            continue
        for one, other in product(*(scalings.of_operand(inner, k) for k in (0, 1))):
            leaves = [*one, *other]
            if [graph.inputs[y.rv] for y in leaves] == list(map(_gathered, inner.owner.inputs)):
                left, right = leaves
                columns = right.elements.T if inner is x else right.elements
                yield from _sheared(graph, x, {left.rv: left.elements, right.rv: columns})


def _gathered(x: Variable) -> Variable:
    """The array of whose elements this one is made."""
    return _gathered(x.owner.inputs[0]) if x.owner and len(ops.sources(x)) == 1 else x


def _sheared(
    graph: ModelGraph, x: Variable, tables: dict[Variable, np.ndarray]
) -> Iterator[Direction]:
    """The last axis of each table has the elements of one row."""
    tables = {rv: y.reshape(-1, y.shape[-1]) for rv, y in tables.items()}
    tables = {
        rv: y[np.unique(y[:, 0], return_index=True)[1]] if _has_rows(y) else y[:0]
        for rv, y in tables.items()
    }
    (left, ones), (right, others) = tables.items()
    width, fold = ones.shape[1], graph.fold
    for a in range(
        width if 1 < width <= LARGEST_GROUP and min(len(ones), len(others)) > width else 0
    ):
        t, rest = new_step(width - 1), np.delete(np.arange(width), a)
        f, w = graph.inputs[left].ravel(), graph.inputs[right].ravel()
        f = f[fold(ones[:, a])].inc((f[fold(ones[:, rest])] * t).sum(axis=1))
        w = w[fold(others[:, rest].ravel())].inc((-w[fold(others[:, [a]])] * t).ravel())
        moved = {
            rv: fold(y.reshape(shape_of(graph.inputs[rv]))) for rv, y in ((left, f), (right, w))
        }
        yield Direction(f"a shear of {names_of(moved)}", t, moved, [x], turn=(2 * a, 2 * width))


def _has_rows(table: np.ndarray) -> bool:
    """Whether its rows are equal or have no element in common."""
    rows = table[classes(table.T)[0]]
    return bool(np.bincount(rows.ravel()).max() == 1)


class _Scalings:
    """The ways to multiply an array by a number."""

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable]) -> None:
        self._graph, self._rvs = graph, {graph.inputs[rv]: rv for rv in rvs}
        self._varying, self._of = graph.varying(rvs), cache(self._derive)

    def of_operand(self, x: Variable, slot: int) -> list[Scaling]:
        """Those that leave the other operands alone. Unless x is a Dot, they have its shape."""
        operands = list(x.owner.inputs)
        found, others = self._of(operands.pop(slot)), self._graph.parents(operands)
        found = [own for own in found if not any(leaf.rv in others for leaf in own)]
        return found if isinstance(x.owner.op, Dot) else [_spread(own, x) for own in found]

    def _derive(self, x: Variable) -> list[Scaling]:
        if x in self._rvs:
            return [[_Leaf(self._rvs[x], ops.positions(x), 1.0, 0.0)]]
        if x not in self._varying or not all(map(ops.has_fixed_shape, [x, *x.owner.inputs])):
            return []
        op, inputs = ops.scalar_op(x), x.owner.inputs
        if len(ops.sources(x)) == 1:
            if not isinstance(origins := self._graph.fold(ops.source_positions(x)), Constant):
                return []
            return [
                [leaf._replace(elements=leaf.elements.ravel()[origins.data]) for leaf in own]
                for own in self._of(inputs[0])
            ]
        if isinstance(op, ps.Exp):
            logs = self._of(inputs[0]) if _gathered(inputs[0]) in self._rvs else []
            return [[leaf._replace(centre=None)] for [leaf] in logs]
        if isinstance(op, ps.Add | ps.Sub):
            return self._of_sum(x)
        powers = {ps.Mul: [1.0] * len(inputs), ps.TrueDiv: [1.0, -1.0], ps.Neg: [1.0]}
        powers |= {ps.Sqrt: [0.5], ps.Sqr: [2.0], ps.Reciprocal: [-1.0]}
        if isinstance(op, ps.Pow) and isinstance(inputs[1], Constant) and ops.is_scalar(inputs[1]):
            powers[ps.Pow] = [inputs[1].data.item()] * bool(inputs[1].data.item())
        return [
            [leaf._replace(degree=leaf.degree / power) for leaf in own]
            for slot, power in enumerate(powers.get(type(op), ()))
            for own in self.of_operand(x, slot)
        ]

    def _of_sum(self, x: Variable) -> list[Scaling]:
        """A variable about its mean; or else all addends."""
        first, *others = inputs = x.owner.inputs
        if isinstance(ops.scalar_op(x), ps.Sub) and first in self._rvs and first.type == x.type:
            return [[_Leaf(self._rvs[first], ops.positions(first), 1.0, others[0])]]
        ways = [self.of_operand(x, i) for i, y in enumerate(inputs) if not ops.equals(y, 0)]
        return [[leaf for own in ways for leaf in own[0]]] if all(ways) else []


def _spread(scaling: Scaling, x: Variable) -> Scaling:
    return [leaf._replace(elements=np.broadcast_to(leaf.elements, shape_of(x))) for leaf in scaling]


def _direction(graph: ModelGraph, x: Variable, leaves: Scaling, left: int) -> Direction:
    """Elements that meet in the product share a step. The first leaves are its `left` factor's."""
    starts = np.cumsum([0, *(graph.size([leaf.rv]) for leaf in leaves)])
    columns = [start + leaf.elements for start, leaf in zip(starts, leaves, strict=False)]
    if isinstance(x.owner.op, Dot):
        table = np.hstack([own.T if i < left else own for i, own in enumerate(columns)])
    else:
        table = np.column_stack([own.ravel() for own in columns])
    entries = np.ones(table.size, bool), table.ravel(), table.shape[1] * np.arange(len(table) + 1)
    labels = components(sparse.csr_array(entries, shape=(len(table), starts[-1])))
    is_used, steps = np.bincount(table.ravel(), minlength=starts[-1]) > 0, np.zeros(starts[-1], int)
    steps[is_used] = np.unique(labels[is_used], return_inverse=True)[1]
    t, moved, jacobian = new_step(steps.max() + 1), {}, np.zeros(steps.max() + 1)
    for leaf, start, end in zip(leaves, starts, starts[1:], strict=False):
        value, degrees = graph.inputs[leaf.rv], leaf.degree * is_used[start:end]
        logs = t[graph.fold(steps[start:end].reshape(shape_of(value)))]
        logs = logs * (leaf.degree if degrees.all() else degrees.reshape(shape_of(value)))
        if leaf.centre is None:
            moved[leaf.rv] = graph.fold(value + logs)
        else:
            moved[leaf.rv] = graph.fold(leaf.centre + (value - leaf.centre) * pt.exp(logs))
            jacobian += np.bincount(steps[start:end], degrees, jacobian.size)
    # One long step from a poor start could shrink effects until they round to their mean.
    return Direction(f"a stretch of {names_of(moved)}", t, moved, [x], jacobian, largest_sd=1.0)
