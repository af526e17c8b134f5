"""The squares in a Gaussian block's logp whose scale may vanish, as rows for the stiff kernel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmx_samplers.core.layout import Layout
from pmx_samplers.distributions.ops import BandedQuadratic
from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.affine import Affine
from pmx_samplers.graph.algebra.expand import as_scalar
from pmx_samplers.graph.algebra.quadratic import Product
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.ops import shape_of, size_of
from pmx_samplers.samplers.gaussian.assembly import Assembly

LEAST_SCALE = 1e-140
"""A smaller scale counts as this, whose square has a reciprocal. No datum can tell them apart."""

# What is made of these is 0 on no interval, but for underflow.
_ALGEBRAIC = (ps.Add, ps.Sub, ps.Mul, ps.TrueDiv, ps.Neg, ps.Reciprocal, ps.Pow, ps.Sqr, ps.Sqrt)
_ANALYTIC = (*_ALGEBRAIC, ps.Exp, ps.Log, ps.Sigmoid, ps.Softplus, ps.Cast)
_COPIES = (pt.basic.Alloc, *ops.RESHAPES)


@dataclass(frozen=True)
class Square:
    """The addends ``-weights * form**2 / 2``, which are `product`, in the logp of `owner`.

    `floor` replaces the scale in `weights`, and must do so in the rest of that logp.
    """

    product: Product
    form: Affine
    weights: Variable
    owner: Variable
    floor: dict[Variable, Variable]


def stiff_squares(graph: ModelGraph, assembly: Assembly) -> list[Square]:
    """The squares among its products that are better kept as rows.

    With more rows than elements a residual is left, so the scale cannot vanish. In running sums
    it may be the data's weight that vanishes, beside a prior of constant scale.
    """
    fold, affine, products, squares = graph.fold, assembly.forms, assembly.products, []
    for owner, product in products:
        uses = sum(other.square is product.square for _, other in products)
        left, factor = product.left, _unmasked_weights(product)
        if product.square is None or uses > 1 or factor is None or size_of(left) > affine.size:
            continue
        if product in assembly.dense_squares:
            continue
        (residual, scale), shape = map(fold, product.quotient), product.shape
        form, floor = affine.broadcast(residual, shape), _floor(graph, scale, owner)
        weights = -2 * product.scale * factor * (form.scale / fold.substitute(scale, floor)) ** 2
        weights = fold(pt.broadcast_to(weights, shape).ravel())
        may_dominate = affine.basis is not None or graph.parents([weights, form.weights])
        if isinstance(form.positions, Constant) and may_dominate:
            squares.append(Square(product, form, weights, owner, floor))
    return squares


def _unmasked_weights(product: Product) -> Variable | None:
    """The product's weights, unless a 0 among them may hide a row of NaN."""
    weights, square = product.weights, product.square
    is_diagonal = square is not None and isinstance(ops.op_of(square), BandedQuadratic)
    if is_diagonal or (isinstance(weights, Constant) and weights.data.all()):
        return weights
    return as_scalar(weights)


def _floor(graph: ModelGraph, scale: Variable, owner: Variable) -> dict[Variable, Variable]:
    """The scale and its replacement, if that cannot unbalance the square and its normaliser."""
    scale, logp = _unshaped(scale), graph.folded(owner)
    makings, others = list(ancestors([scale])), list(ancestors([logp], blockers=[scale]))
    logs = [_unshaped(x.owner.inputs[0]) for x in others if isinstance(ops.scalar_op(x), ps.Log)]
    is_smooth = _consists_of(makings, (*_ANALYTIC, ps.Abs, ps.Sign))
    is_bypassed = any(
        x in makings and x in others and x is not scale for x in graph.inputs.values()
    )
    if is_smooth and scale in logs and not is_bypassed:
        return {scale: pt.switch(scale < 0, scale, pt.maximum(scale, LEAST_SCALE))}
    return {}


def is_analytic(graph: ModelGraph, arrays: Sequence[Variable]) -> bool:
    """Whether they are so by construction, in the model's real variables alone."""
    makings = [x for x in ancestors(arrays) if not isinstance(x, Constant)]
    are_real = all(getattr(x, "dtype", "") == "float64" for x in makings)
    is_fixed = not set(graph.observations.values()).intersection(makings)
    return are_real and is_fixed and _consists_of(makings, _ANALYTIC)


def _consists_of(arrays: Sequence[Variable], kinds: tuple[type, ...]) -> bool:
    return all(
        isinstance(ops.scalar_op(x), kinds) or ops.moved_inputs(x.owner) for x in arrays if x.owner
    )


def _unshaped(x: Variable) -> Variable:
    return _unshaped(x.owner.inputs[0]) if isinstance(ops.op_of(x), _COPIES) else x


def without(
    graph: ModelGraph,
    term: Term,
    arrays: Sequence[Variable],
    floors: Mapping[Variable, Variable] | None = None,
) -> Variable:
    """The term's addends less these `arrays` of squares, with their scales at their `floors`."""
    after = ops.Varying(arrays)
    way = [x for x in ancestors([term.logp], blockers=arrays) if x in after]
    # What is left is mostly one normaliser for all elements, and is then computed once.
    is_elementwise = all(map(ops.scalar_op, way))
    new = {x: np.zeros((1,) * x.ndim if is_elementwise else shape_of(x)) for x in arrays}
    logp = graph.fold.substitute(term.logp, {**new, **(floors or {})})
    return logp * (size_of(term.logp) // size_of(logp)) if arrays else logp


def pattern_of(layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts, rows and cells of `linalg.stiff.Rows`."""
    (rows, columns), size = layout.entries, layout.order.size
    cells, ends = layout.cells(rows, columns), np.bincount(columns).cumsum()
    cells[cells == layout.size - 1] = -1
    rows, cells = np.insert(rows.astype(np.uint32), ends, size), np.insert(cells, ends, -1)
    return np.append(0, ends + np.arange(1, size + 1)), rows, cells


def stacked(graph: ModelGraph, squares: Sequence[Square], layout: Layout) -> tuple[Any, ...]:
    """The fields of `linalg.stiff.Rows`, up to the weights."""
    none = np.zeros(0, int), np.zeros(0, np.uint32), np.zeros(0, int)
    slots = max((square.form.slots for square in squares), default=0)
    parts = [(np.zeros((0, slots), int), np.zeros((0, slots)), np.zeros(0), np.zeros(0))]
    for square in squares:
        form, blank = square.form, np.zeros((size_of(square.weights), slots - square.form.slots))
        positions = np.hstack([form.positions.data, blank - 1]).astype(int)
        ranks = np.where(positions < 0, -1, np.argsort(layout.order)[positions])
        ranks = np.where(ranks < 0, ranks.max(axis=1, keepdims=True).clip(0), ranks)
        parts.append((ranks, pt.concatenate([form.weights, blank], 1), form.offset, square.weights))
    all_ranks, *arrays = zip(*parts, strict=True)
    ranks = np.concatenate(all_ranks).T.copy()
    order = np.argsort(ranks.min(axis=0, initial=layout.order.size), kind="stable")
    pattern = pattern_of(layout) if squares else none
    return *pattern, order, ranks, *(graph.fold(pt.concatenate(x).T) for x in arrays)
