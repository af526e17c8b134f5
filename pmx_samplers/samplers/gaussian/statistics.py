"""Normal data by their sufficient statistics, so that an evaluation takes O(levels), not O(rows).

The residuals are r = o + Ze for a constant Z and short arrays e, such as a factor's effects. With
d = e − e₀ for those that move,

    Σ w r² = Σ w r₀² + 2 d′Z′Wr₀ + d′Z′WZd.

The expansion is taken anew about each point e₀ that the view enters, so no large sums cancel.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pmx_samplers.backend.program import Program
from pmx_samplers.core.views import Conditional
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.algebra.quadratic import Product
from pmx_samplers.graph.algebra.separable import separated
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, equals, has_fixed_shape, scalar_op, size_of, sources
from pmx_samplers.samplers.gaussian.assembly import Owned
from pmx_samplers.samplers.gaussian.rows import without

FEWEST_ROWS = 4000
"""That repay the expansion."""

_SAVING = 4  # how many times fewer numbers it has to leave


class Design:
    """The rows of a square: `residuals`, their `arrays` e and `matrix` Z, and their `weights`.

    Those are a few pairs of a scalar and a constant vector.
    """

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable], product: Product) -> None:
        fold, (self.residuals, divisor), self.product = graph.fold, product.quotient, product
        short = _short(graph, rvs, self.residuals)
        forms = AffineForms(short, fold)
        parts = forms.broadcast_parts(self.residuals, product.shape)
        if not (short and all(part.is_constant for part in parts)):
            raise NoRule(self.residuals)
        joined, matrices = pt.concatenate([x.ravel() for x in short]), map(forms.matrix, parts)
        used = [(x, np.flatnonzero(np.bincount(x.indices))) for x in matrices]
        self.arrays = [
            fold(x.scale * joined[fold(own)]) for x, (_, own) in zip(parts, used, strict=True)
        ]
        self.matrix = sparse.hstack([x[:, own] for x, own in used], format="csr")
        offsets = [x.scale * x.offset for x in parts if not equals(x.offset, 0)]
        self.offsets = fold(pt.add(np.zeros(product.size), *offsets))
        self.others = graph.parents([self.offsets])
        self.weights = _weights(product, divisor, fold)
        self.scalars = [scalar for scalar, _ in self.weights]
        if not all(w.all() for _, w in self.weights):  # a row without weight may hold NaN
            [values] = graph.evaluate([self.residuals], graph.point)
            if not (np.isfinite(values).all() and np.isfinite(self.matrix.data).all()):
                raise NoRule(self.residuals)


@remembered
def design_of(graph: ModelGraph, rvs: Sequence[Variable], product: Product) -> Design | None:
    """None unless it is a square of that kind in the block `rvs`, with many rows."""
    is_square = product.square is not None and product.left is product.right
    with suppress(NoRule):
        if is_square and FEWEST_ROWS <= product.size == size_of(product.left):
            return Design(graph, rvs, product)
    return None


def _weights(
    product: Product, divisor: Variable, fold: Folder
) -> list[tuple[Variable, np.ndarray]]:
    """Each row has to have one of a few scales, times a constant."""
    scales, factors = (
        separated(fold(pt.broadcast_to(x, product.shape).astype("float64")), fold)
        for x in (divisor, product.weights)
    )
    if np.any(sum(c != 0 for _, c in scales) != 1):
        raise NoRule(divisor)
    return [
        (fold(product.scale * t / s**2), (w * (c != 0) / np.where(c, c, 1) ** 2).ravel())
        for s, c in scales
        for t, w in factors
    ]


def _short(graph: ModelGraph, rvs: Sequence[Variable], residuals: Variable) -> list[Variable]:
    """The arrays that are much shorter than the residuals, and neither sums nor copies."""
    found, seen, stack, block = [], set(), [residuals], graph.varying(rvs)
    while stack:
        if (x := stack.pop()) in seen or not graph.parents([x]):
            continue
        seen.add(x)
        if isinstance(scalar_op(x), ps.Add | ps.Sub) or (x.owner and sources(x)):
            stack += sources(x) or x.owner.inputs
        elif has_fixed_shape(x) and _SAVING * size_of(x) <= size_of(residuals):
            found.append(x)
        elif x.owner:
            stack += [y for y in x.owner.inputs if y in block]
    return [x for x in found if "float" in x.dtype]


class Expansion:
    """A design's total in the entries of e that are `moving`, and the settings that it reads.

    It needs the residuals themselves only if `is_weighed`: if their weights move too.
    """

    def __init__(self, design: Design, moving: np.ndarray, is_weighed: bool) -> None:
        self.design, self._moving = design, moving
        self.groups = [design.arrays, [design.offsets], [design.residuals] * is_weighed]
        self._crossed = [
            sparse.csr_array(design.matrix[:, moving].T * w) @ design.matrix
            for _, w in design.weights
        ]
        self.grams = [sparse.tril(x[:, moving]).tocoo() for x in self._crossed]
        self._centre, self._squares = np.zeros(moving.size), np.zeros(len(self.grams))
        self._slopes = np.zeros((len(self.grams), moving.size))
        self.pulls: list[np.ndarray] | None = None  # Z′Wo, for as long as o stays

    def total(self, graph: ModelGraph) -> Variable:
        """That of the design's product, but for a constant."""
        fold, arrays, totals = graph.fold, self.design.arrays, []
        d = fold(pt.concatenate(arrays)[fold(self._moving)] - graph.setting(self._centre))
        for i, ((scalar, _), gram) in enumerate(zip(self.design.weights, self.grams, strict=True)):
            rows, columns = (fold(x.astype(int)) for x in (gram.row, gram.col))
            products = fold(gram.data * (2 - (gram.row == gram.col))) * d[columns] * d[rows]
            slopes, squares = graph.setting(self._slopes[i]), graph.setting(self._squares[i, ...])
            totals.append(scalar * (squares + 2 * (slopes * d).sum() + products.sum()))
        return pt.add(*totals)

    def centre(self, arrays: np.ndarray, offsets: np.ndarray, residuals: np.ndarray) -> None:
        """On these values of its `groups`."""
        design, self._centre[:] = self.design, arrays[self._moving]
        if self.pulls is None or design.others:
            self.pulls = [((w * offsets) @ design.matrix)[self._moving] for _, w in design.weights]
        for i, (_, weights) in enumerate(design.weights):
            self._slopes[i] = self.pulls[i] + self._crossed[i] @ arrays
            self._squares[i] = weights @ residuals**2 if residuals.size else 0.0


class Reduced(Conditional):
    """A conditional in which the `expansions` stand for their rows. Each has its logp's owner."""

    def __init__(
        self,
        outer: ModelGraph,
        elements: Mapping[Variable, np.ndarray],
        held: Sequence[Variable],
        expansions: Sequence[tuple[Variable, Expansion]],
    ) -> None:
        self._expansions = expansions
        self._groups = [g for _, x in expansions for g in x.groups]
        read = outer.parents(
            [y for _, x in expansions for y in (x.design.residuals, *x.design.scalars)]
        )
        more = [rv for rv in read if rv not in elements and rv not in held]
        super().__init__(outer, elements, [*held, *more])

    def rewritten(self, term: Term) -> Variable:
        own = [x for owner, x in self._expansions if owner is term.owner]
        if not own:
            return super().rewritten(term)
        squares = [x.design.product.square for x in own]
        terms = self.outer.addends_of([term], list(self.outer.inputs))
        rest = [without(self.outer, x, squares).sum() for x in terms]
        logp = self.fold(pt.add(*rest, *(x.total(self) for x in own)))
        return super().rewritten(Term(term.owner, logp))

    @cached_property
    def _program(self) -> Program:
        return Program(self.outer, self._groups)

    def compiled(self) -> Sequence[Program]:
        return [self._program]

    def refresh(self) -> None:
        super().refresh()
        for _, expansion in self._expansions:
            expansion.pulls = None

    def enter(self, point: Point) -> Point:
        outputs = self._program(point)
        for i, (_, expansion) in enumerate(self._expansions):
            expansion.centre(*outputs[3 * i : 3 * i + 3])
        return super().enter(point)


def expansions_of(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    products: Sequence[Owned],
    elements: Mapping[Variable, np.ndarray],
) -> list[tuple[Variable, Expansion]]:
    """Those that pay among the `products` of a block, while only these `elements` move."""
    inputs, found = [graph.inputs[rv] for rv in elements], []
    moves = np.hstack([np.isin(np.arange(graph.size([rv])), x) for rv, x in elements.items()])

    def are_moving(arrays: Sequence[Variable]) -> np.ndarray:
        reads = find_reads(arrays, own_elements(inputs), moves.size, graph.fold)
        pairs = zip(arrays, reads, strict=True)
        return np.hstack(
            [np.ones(size_of(x), bool) if own is None else own @ moves for x, own in pairs]
        )

    for owner, product in products:
        is_alone = sum(x.square is product.square for _, x in products) == 1
        design = design_of(graph, rvs, product) if is_alone else None
        if design and elements.keys().isdisjoint(design.others):
            moving = np.flatnonzero(are_moving(design.arrays))
            expansion = Expansion(design, moving, bool(are_moving(design.scalars).any()))
            if 0 < _SAVING * sum(x.nnz for x in expansion.grams) <= design.matrix.nnz:
                found.append((owner, expansion))
    return found
