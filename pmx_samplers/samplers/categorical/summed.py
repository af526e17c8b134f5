"""Discrete variables summed out, as a graph: independent labels, change points, or a factor graph.

The terms that read them make a table of log weights, with a row for each value and a column for
each element. Its gradient is then that of the cells, weighted by their posterior probabilities.

Liu (1994), The collapsed Gibbs sampler in Bayesian computations with applications to a gene
regulation problem, JASA 89, 958–966.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Variable

from pmx_samplers.core.integers.support import is_flat, weighing_terms
from pmx_samplers.core.move import Move, Randomness
from pmx_samplers.core.totals import log_product
from pmx_samplers.distributions.ops import KernelOp
from pmx_samplers.errors import OutOfBoundsError, UnsupportedModelError
from pmx_samplers.graph.batch import Batch
from pmx_samplers.graph.dependence.colouring import read_terms
from pmx_samplers.graph.dependence.thresholds import Breaks
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.normalise.terms import split
from pmx_samplers.graph.ops import NoRule, Varying, shape_of, size_of
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional, with_elimination
from pmx_samplers.samplers.categorical.factors import Elimination
from pmx_samplers.samplers.categorical.kernels.elimination import sum_over_states
from pmx_samplers.samplers.categorical.kernels.windows import TILE
from pmx_samplers.samplers.categorical.moves.tables import table_move
from pmx_samplers.samplers.categorical.stepwise import block_conditional, with_breaks

MAX_CELLS = 20_000_000
"""The most values times addends in one sum. Its gradient keeps some dozens of such arrays."""


class StateSum(KernelOp):
    """(the arrays of `Buckets`, factors) → the log of the sum over all states, and its slopes."""

    kernel = sum_over_states

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [(), input_shapes[-1]]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False, False], [False, False], [True, True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [disconnected_type(), disconnected_type(), cotangents[0] * outputs[1]]


@dataclass(frozen=True)
class DiscreteSum:
    """An `Integral`. `density` is that of the block given all else, and given its tiles if any."""

    graph: ModelGraph
    conditional: DiscreteConditional
    terms: list[Term]
    density: Variable

    @property
    def rvs(self) -> Sequence[Variable]:
        return self.conditional.rvs

    def log_conditional(self, point: Point) -> float:
        return float(self.graph.evaluate([self.density], point)[0])

    def move(self, random: Randomness) -> Move:
        return table_move(self.graph, self.conditional, random)


@remembered
def discrete_sum(graph: ModelGraph, rvs: Sequence[Variable]) -> DiscreteSum:
    """The sum over discrete variables that share terms, or a refusal."""
    found = block_conditional(graph, rvs)
    if not (conditional := found if found.is_exact else with_elimination(graph, found)):
        raise UnsupportedModelError(
            "its elements are tied too widely to be eliminated one after another; draw it in a "
            "step of its own"
        )
    table, whole = _Table(graph, conditional), conditional.elimination
    try:
        log_sums, at_state = table.of_all(whole) if whole else table.of_each()
    except NoRule as obstacle:
        raise UnsupportedModelError(
            f"{obstacle}, which would be compiled once for each of its {table.width:,} values; "
            "compare it with fixed times by `pm.math.switch`, or narrow its prior"
        ) from None
    except IndexError as error:
        raise OutOfBoundsError(error) from error
    varying = Varying(table.inputs)
    terms = [
        Term(term.owner, graph.fold(rest))
        for term in graph.logps_reading(rvs)
        for rest in split(term.logp, varying, graph.fold)[1]
    ]
    terms += [*table.unread, Term(rvs[0], graph.fold(log_sums))]
    return DiscreteSum(graph, conditional, terms, graph.fold(at_state.sum() - log_sums.sum()))


class _Table:
    """Row k has each element at ``first + k * stride``. `unread` has the addends that read none."""

    def __init__(self, graph: ModelGraph, conditional: DiscreteConditional) -> None:
        self._graph, self._conditional, self._fold = graph, conditional, graph.fold
        self._terms, self._size = weighing_terms(graph, conditional.rvs), conditional.size
        self.inputs = [graph.inputs[rv] for rv in conditional.rvs]
        self.unread: list[Term] = []
        candidates = conditional.candidates
        self._lower, self._upper = candidates.lower, candidates.upper
        if candidates.moving:
            self._lower, self._upper = map(_joined, candidates.moving)
        self._first, self._stride, self.width = self._lower, 1, candidates.width
        state = pt.clip(_joined(self.inputs), self._lower, self._upper)
        if conditional.tiles:
            anchors, self._stride = conditional.tiles
            self._first = state - (state - anchors) // self._stride % TILE * self._stride
            self.width = TILE
        self._steps = (state - self._first) // self._stride

    def of_each(self) -> tuple[Variable, Variable]:
        """For independent elements: the log of each one's sum, and its weight at its state."""
        conditional = self._conditional
        pairs: list[tuple[Term, Breaks | None]] = [(term, None) for term in self._terms]
        if conditional.stepwise:
            pairs = with_breaks(self._graph, conditional.rvs, conditional.candidates, self._terms)
        parts = [self._stepwise(term, breaks) for term, breaks in pairs if breaks is not None]
        pointwise = [term for term, breaks in pairs if breaks is None]
        pointwise, reads = read_terms(self._graph, conditional.rvs, pointwise)
        parts += self._pointwise(pointwise, reads @ np.arange(1, self._size + 1) - 1)
        table = self._fold(self._with_support(parts))
        # Rounded, the shift has no gradient. The sum is under 1 only where no value is possible.
        shift = pt.floor(table.max(axis=0))
        sums = pt.exp(table - pt.maximum(shift, np.finfo(float).min)).sum(axis=0)
        return shift + pt.log(pt.maximum(sums, 1.0)), table[self._steps, np.arange(self._size)]

    def of_all(self, whole: Elimination) -> tuple[Variable, Variable]:
        """For tied elements: the log of the sum over all states, and the weights at the present."""
        conditional, (own, *plates) = self._conditional, whole.graph.plates
        self._check_size([], whole.cells // self._size)
        self.width = own.shape[0]
        tables = [self._with_support(self._pointwise(own.terms, own.columns, False))]
        for plate in plates:
            self._check_size(plate.terms, plate.shape[0])
            batch = self._batch(plate.digits[:, plate.axes])
            pairs = zip(plate.terms, _by_term(plate.terms, plate.columns), strict=True)
            rows = [(self._rows(batch, term, x, False), x) for term, x in pairs if x.max() >= 0]
            tables.append(log_product([_collected(*x, plate.shape[1]) for x in rows]))
        # A flat prior is in no table, and its value is the same all over its support.
        flat = [x for x in self._terms if is_flat(self._graph, x.owner, conditional.rvs)]
        first, weights = self._batch(np.zeros((1, 1), int)), []
        self.unread += [*conditional.rest, *(Term(x.owner, first(x.logp)) for x in flat)]
        for term, reads in zip(conditional.pointwise, conditional.reads_by_term, strict=True):
            is_read = np.diff(reads.indptr) > 0
            weights.append(term.logp.ravel()[np.flatnonzero(is_read)].sum())
            if not is_read.all():
                self._rows(first, term, is_read - 1)
        buckets = whole.buckets(np.zeros(self._size, np.int64))
        return StateSum()(*buckets, self._fold(_joined(tables)))[0], pt.add(0.0, *weights)

    def _pointwise(
        self, terms: list[Term], columns: np.ndarray, notes: bool = True
    ) -> list[Variable]:
        self._check_size(terms, self.width)
        # Apart, each of two rows is simplified on its own: z·p is 0 in one, and p in the other.
        groups = np.split(np.arange(self.width)[:, None], self.width if self.width <= 2 else 1)
        batches, tables = list(map(self._batch, groups)), []
        for term, own in zip(terms, _by_term(terms, columns), strict=True):
            rows = [
                self._rows(batch, term, own, notes and batch is batches[0]) for batch in batches
            ]
            tables.append(pt.concatenate([_collected(x, own, self._size) for x in rows]))
        return tables

    def _stepwise(self, term: Term, breaks: Breaks) -> Variable:
        """By cumulative sums from both ends, as in `kernels.enumeration`."""
        cells = np.full(size_of(term.logp), -1)
        steps = breaks.at - self._conditional.candidates.lower[breaks.elements]
        cells[breaks.rows] = steps * self._size + breaks.elements
        below, above = (
            self._rows(self._batch(np.array([[step]])), term, cells, step == 0)
            for step in (0, self.width - 1)
        )
        shape = (self.width, self._size)
        below = _collected(below, cells - self._size, self.width * self._size).reshape(shape)
        above = _collected(above, cells, self.width * self._size).reshape(shape)
        return log_product([below[::-1].cumsum(axis=0)[::-1], above.cumsum(axis=0)])

    def _values(self, steps: np.ndarray) -> Variable:
        return self._fold(self._first + steps * self._stride)

    def _batch(self, steps: np.ndarray) -> Batch:
        """With a row of `steps` for each member. No value outside the support is ever used."""
        values = pt.clip(self._values(steps), self._lower, self._upper)
        ends = np.cumsum([size_of(x) for x in self.inputs])
        parts = {
            x: self._fold(values[:, end - size_of(x) : end].reshape((len(steps), *shape_of(x))))
            for x, end in zip(self.inputs, ends, strict=True)
        }
        return Batch(parts, self._fold)

    def _rows(self, batch: Batch, term: Term, columns: np.ndarray, notes: bool = True) -> Variable:
        """The term's addends, in a row for each member of the batch."""
        values = pt.cast(batch(term.logp), "float64")
        values = self._fold(values.reshape((shape_of(values)[0], size_of(term.logp))))
        if notes and np.any(columns < 0):
            self.unread.append(Term(term.owner, self._fold(values[0, np.flatnonzero(columns < 0)])))
        return values

    def _with_support(self, parts: list[Variable]) -> Variable:
        values = self._values(np.arange(self.width)[:, None])
        inside = self._fold((values >= self._lower) & (values <= self._upper))
        table = log_product(parts or [pt.zeros(shape_of(inside), "float64")])
        return (
            table if np.all(getattr(inside, "data", False)) else pt.switch(inside, table, -np.inf)
        )

    def _check_size(self, terms: list[Term], rows: int) -> None:
        work = max(
            [self._size, *(self._graph.work([t.logp], self._conditional.rvs) for t in terms)]
        )
        if rows * work > MAX_CELLS:
            raise UnsupportedModelError(
                f"the sum would have {rows:,} × {work:,.0f} addends, and the limit is "
                f"{MAX_CELLS:,}; draw it in a step of its own"
            )


def _joined(arrays: Sequence[Variable]) -> Variable:
    return pt.concatenate([x.ravel() for x in arrays])


def _by_term(terms: Sequence[Term], addends: np.ndarray) -> list[np.ndarray]:
    return np.split(addends, np.cumsum([size_of(term.logp) for term in terms], dtype=int))[:-1]


def _collected(values: Variable, columns: np.ndarray, count: int) -> Variable:
    """Each column of `values` added to one of `count` columns, or to none for a negative number."""
    rows, used = shape_of(values)[0], np.flatnonzero(columns >= 0)
    order, run = used[np.argsort(columns[used], kind="stable")], used.size // count
    if run and np.array_equal(columns[order], np.repeat(np.arange(count), run)):
        values = values[:, pt.constant(order)]
        return values if run == 1 else values.reshape((rows, count, run)).sum(axis=2)
    total = pt.zeros((rows, count), "float64")
    return total[:, pt.constant(columns[used])].inc(values[:, pt.constant(used)])
