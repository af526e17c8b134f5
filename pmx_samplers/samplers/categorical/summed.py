"""Discrete variables summed out, as a graph: independent labels, change points, or chains.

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
from pytensor.graph.basic import Variable

from pmx_samplers.core.integers.support import weighing_terms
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
from pmx_samplers.samplers.categorical.analysis import (
    DiscreteConditional,
    block_conditional,
    with_breaks,
)
from pmx_samplers.samplers.categorical.chains import Chains, find_chains, last_read
from pmx_samplers.samplers.categorical.kernels import chains as kernels
from pmx_samplers.samplers.categorical.kernels.windows import TILE
from pmx_samplers.samplers.categorical.moves.tables import table_move

MAX_CELLS = 20_000_000
"""The most values times addends in one sum. Its gradient keeps some dozens of such arrays."""


class PathSum(KernelOp):
    """(own, pairs) → the log of the sum over all paths, and its derivatives in both."""

    kernel = kernels.sum_over_paths

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [(), *input_shapes]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [cotangents[0] * probabilities for probabilities in outputs[1:]]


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
    conditional = block_conditional(graph, rvs)
    table = _Table(graph, conditional)
    try:
        log_sums, at_state = (
            table.of_chains() if conditional.colouring.count > 1 else table.of_each()
        )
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
        pointwise, reads = self._read([term for term, breaks in pairs if breaks is None])
        parts += self._pointwise(pointwise, last_read(reads, np.arange(self._size)))
        table = self._fold(self._with_support(parts, np.arange(self._size)))
        # Rounded, the shift has no gradient. The sum is under 1 only where no value is possible.
        shift = pt.floor(table.max(axis=0))
        sums = pt.exp(table - pt.maximum(shift, np.finfo(float).min)).sum(axis=0)
        return shift + pt.log(pt.maximum(sums, 1.0)), table[self._steps, np.arange(self._size)]

    def of_chains(self) -> tuple[Variable, Variable]:
        """For chains: the log of the sum over all paths, and the weights along the present one."""
        chains = find_chains(*self._read(self._terms))
        if chains is None:
            raise UnsupportedModelError(
                "its elements are neither independent nor a chain, given the other variables; draw "
                "it in a step of its own"
            )
        places = np.argsort(chains.order)
        own = self._pointwise(chains.alone, last_read(chains.alone_reads, places))
        pairs, diagonals = self._pairs(chains, places)
        own = self._with_support(own + diagonals, chains.order).T
        t, steps = pt.constant(np.arange(self._size)), self._steps[pt.constant(chains.order)]
        return PathSum()(own, pairs)[0], own[t, steps] + pairs[t, steps[t - 1], steps]

    def _pairs(self, chains: Chains, places: np.ndarray) -> tuple[Variable, list[Variable]]:
        """Setting the even states to k and the odd ones to l gives a cell of every pair at once."""
        width, size = self.width, self._size
        self._check_size(chains.linked, width**2)
        even, odd = np.divmod(np.arange(width**2)[:, None], width)
        batch, pairs, diagonals = self._batch(np.where(places % 2, odd, even)), [], []
        parts = zip(
            *(_by_term(chains.linked, x) for x in (chains.places, chains.is_pair)), strict=True
        )
        for term, (last, is_pair) in zip(chains.linked, parts, strict=True):
            values = self._rows(batch, term, last)
            pairs.append(_collected(values, np.where(is_pair, last, -1), size))
            if (alone := np.where(is_pair, -1, last)).max() >= 0:
                diagonals.append(_collected(values[:: width + 1], alone, size))
        table = log_product(pairs).reshape((width, width, size))
        table = pt.switch(np.arange(size) % 2 == 1, table, table.transpose(1, 0, 2))
        return self._fold(table.transpose(2, 0, 1)), diagonals

    def _pointwise(self, terms: list[Term], columns: np.ndarray) -> list[Variable]:
        self._check_size(terms, self.width)
        # Apart, each of two rows is simplified on its own: z·p is 0 in one, and p in the other.
        groups = np.split(np.arange(self.width)[:, None], self.width if self.width <= 2 else 1)
        batches, tables = list(map(self._batch, groups)), []
        for term, own in zip(terms, _by_term(terms, columns), strict=True):
            rows = [self._rows(batch, term, own, batch is batches[0]) for batch in batches]
            tables.append(pt.concatenate([_collected(x, own, self._size) for x in rows]))
        return tables

    def _stepwise(self, term: Term, breaks: Breaks) -> Variable:
        """By cumulative sums from both ends, as in `kernels.discrete.enumeration`."""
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

    def _with_support(self, parts: list[Variable], order: np.ndarray) -> Variable:
        values = self._values(np.arange(self.width)[:, None])
        inside = self._fold(
            ((values >= self._lower) & (values <= self._upper))[:, pt.constant(order)]
        )
        table = log_product(parts or [pt.zeros(shape_of(inside), "float64")])
        return (
            table if np.all(getattr(inside, "data", False)) else pt.switch(inside, table, -np.inf)
        )

    def _read(self, terms: list[Term]) -> tuple[list[Term], Any]:
        return read_terms(self._graph, self._conditional.rvs, terms)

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
