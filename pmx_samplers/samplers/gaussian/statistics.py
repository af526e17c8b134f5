"""Normal data by their sufficient statistics, so that an evaluation takes O(levels), not O(rows).

The residuals are r = o + Ze for a constant Z and short arrays e, such as a factor's effects. With
d = e − e₀ for those that move,

    Σ w r² = Σ w r₀² + 2 d′Z′Wr₀ + d′Z′WZd.

The expansion is taken anew about each point e₀ that the view enters, so no large sums cancel.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pmx_samplers.backend.code_motion import compute_before_selecting
from pmx_samplers.backend.program import Program
from pmx_samplers.core.views import Conditional
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.algebra.quadratic import Product
from pmx_samplers.graph.algebra.separable import separated
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.ops import NoRule, has_fixed_shape, size_of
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
        fold, (residuals, divisor) = graph.fold, product.quotient
        [self.residuals] = map(fold, compute_before_selecting([residuals], fold))
        self.arrays = list(dict.fromkeys(_short(graph, rvs, self.residuals, product.size, set())))
        forms = AffineForms(self.arrays, fold)
        form = forms.broadcast(self.residuals, product.shape)
        self.others = graph.parents([form.offset])
        if not (self.arrays and form.is_constant and hasattr(form.scale, "data")):
            raise NoRule(residuals)
        self.matrix, self.product = forms.matrix(form) * form.scale.data, product
        weights = pt.broadcast_to(product.scale * product.weights / divisor**2, product.shape)
        self.weights = [(s, w.ravel()) for s, w in separated(fold(weights), fold)]
        if not all(w.all() for _, w in self.weights):  # a row without weight may hold NaN
            [values] = graph.evaluate([self.residuals], graph.point)
            if not (np.isfinite(values).all() and np.isfinite(self.matrix.data).all()):
                raise NoRule(residuals)


@remembered
def design_of(graph: ModelGraph, rvs: Sequence[Variable], product: Product) -> Design | None:
    """None unless it is a square of that kind in the block `rvs`, with many rows."""
    with suppress(NoRule):
        if product.square is not None and product.left is product.right:
            if FEWEST_ROWS <= product.size == size_of(product.left):
                return Design(graph, rvs, product)
    return None


def _short(
    graph: ModelGraph, rvs: Sequence[Variable], x: Variable, rows: int, seen: set[Variable]
) -> Iterator[Variable]:
    if x not in seen and x in graph.varying(rvs):
        seen.add(x)
        if has_fixed_shape(x) and _SAVING * size_of(x) <= rows:
            yield x
        else:
            for y in x.owner.inputs if x.owner else ():
                yield from _short(graph, rvs, y, rows, seen)


class Expansion:
    """A design's total in the entries of e that are `moving`, and the settings that it reads."""

    def __init__(self, design: Design, moving: np.ndarray) -> None:
        self.design, self.moving = design, moving
        own = design.matrix[:, moving]
        self._pulls = [sparse.csr_array(own.T * w) for _, w in design.weights]
        self.grams = [sparse.tril(pulls @ own).tocoo() for pulls in self._pulls]
        self._centre = np.zeros(moving.size)
        self._slopes, self._squares = (
            np.zeros((len(self.grams), moving.size)),
            np.zeros(len(self.grams)),
        )

    def total(self, graph: ModelGraph) -> Variable:
        """That of the design's product."""
        fold, arrays, totals = graph.fold, [x.ravel() for x in self.design.arrays], []
        d = fold(pt.concatenate(arrays)[fold(self.moving)] - graph.setting(self._centre))
        for i, ((scalar, _), gram) in enumerate(zip(self.design.weights, self.grams, strict=True)):
            rows, columns = (fold(x.astype(int)) for x in (gram.row, gram.col))
            products = fold(gram.data * (2 - (gram.row == gram.col))) * d[columns] * d[rows]
            slopes, squares = graph.setting(self._slopes[i]), graph.setting(self._squares[i, ...])
            totals.append(scalar * (squares + 2 * (slopes * d).sum() + products.sum()))
        return pt.add(*totals)

    def centre(self, arrays: np.ndarray, residuals: np.ndarray) -> None:
        """On these e and r."""
        self._centre[:] = arrays[self.moving]
        for i, (_, weights) in enumerate(self.design.weights):
            self._slopes[i] = self._pulls[i] @ residuals
            self._squares[i] = np.einsum("i,i,i", weights, residuals, residuals)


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
        self._groups = [g for _, x in expansions for g in (x.design.arrays, [x.design.residuals])]
        read = outer.parents([x for group in self._groups for x in group])
        held = dict.fromkeys([*held, *(rv for rv in read if rv not in elements)])
        super().__init__(outer, elements, list(held))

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

    def enter(self, point: Point) -> Point:
        outputs = self._program(point)
        for i, (_, expansion) in enumerate(self._expansions):
            expansion.centre(*outputs[2 * i : 2 * i + 2])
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
    for owner, product in products:
        is_alone = sum(x.square is product.square for _, x in products) == 1
        design = design_of(graph, rvs, product) if is_alone else None
        if design and elements.keys().isdisjoint(design.others):
            reads = find_reads(design.arrays, own_elements(inputs), moves.size, graph.fold)
            flags = [
                np.ones(size_of(x), bool) if own is None else own @ moves
                for x, own in zip(design.arrays, reads, strict=True)
            ]
            moving = np.flatnonzero(np.hstack(flags))
            if moving.size**2 <= 10 * product.size or design.matrix.nnz < 100 * product.size:
                expansion = Expansion(design, moving)
                if 0 < _SAVING * sum(x.nnz for x in expansion.grams) <= design.matrix.nnz:
                    found.append((owner, expansion))
    return found
