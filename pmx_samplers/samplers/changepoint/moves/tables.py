"""The statistics of every cell and the prior of every place, as the recursion takes them."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmx_samplers.backend.program import Program
from pmx_samplers.core.integers.support import MAX_WEIGHTS
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.dependence.colouring import read_terms
from pmx_samplers.graph.model import Point, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.native import bind, entry
from pmx_samplers.samplers.changepoint.analysis import SegmentConditional
from pmx_samplers.samplers.changepoint.kernels.evidence import NO_SCALAR, log_evidences
from pmx_samplers.samplers.changepoint.kernels.tables import (
    Entries,
    Priors,
    tabulate_priors,
    tabulate_statistics,
)
from pmx_samplers.samplers.changepoint.times import TimeAxis, Times

_NODES = {0.0625: 0.25, 0.5: 0.5, 0.9375: 0.25}  # shares of an interval, and their weights


class Tables:
    """Evaluates the model at probes, once it has been given a point to `load`.

    Attributes
    ----------
    state
        The changes. Those of the series that are tabulated are overwritten.
    is_fixed, has_moving_prior
        Whether nothing that they read can change but the observations; whether the prior can.
    """

    def __init__(self, conditional: SegmentConditional) -> None:
        self._index = index = conditional.index
        graph, rvs, statistics = index.graph, index.rvs, conditional.statistics
        self._layout = cache(statistics.layout)
        program = Program(graph, [statistics.first, statistics.second, statistics.values], rvs)
        self.state = program.state
        first, second, values = program.outputs
        self._entries = Entries(
            program.handle, self.state, first, second, values, *statistics.cells
        )
        lookups = [Term(rvs[0], x) for x in statistics.lookups]
        terms, self._reads = read_terms(graph, rvs, index.ties.own + lookups)
        self._prior = Program(graph, [[pt.cast(x.logp, "float64") for x in terms]], rvs)
        self.programs = [program, self._prior]
        self._loaded = self.programs[: 1 + bool(self._prior.parents)]
        self.is_fixed = len(conditional.batches) == 1 and not any(x.parents for x in self.programs)
        self.has_moving_prior = bool(self._prior.parents)

    def load(self, point: Point) -> None:
        """Take the values of the other variables."""
        for program in self._loaded:
            program.load(point)

    def bound(
        self, numbers: Sequence[int], labels: Sequence[int]
    ) -> tuple[Callable[[], None], np.ndarray, np.ndarray]:
        """A call that fills the tables of these labels and series; those tables; their groups."""
        layout, groups, columns = self._layout(tuple(numbers), tuple(labels))
        axes = [self._index.axes[number] for number in numbers]
        tables = self._allocated(len(labels), len(axes), max(x.width for x in axes) + 2, columns)
        elements = np.concatenate([axis.elements for axis in axes])
        probes = [np.concatenate([self._index.probe(x, j) for x in axes]) for j in labels]
        arguments = self._entries, layout, elements, np.array(probes, self.state.dtype), tables
        return bind(tabulate_statistics, *arguments), tables, groups

    def of_labels(
        self, state: np.ndarray, number: int, labels: range
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `tables` and `groups` of a `Series`. The other series are as in `state`."""
        axis, layouts = self._index.axes[number], [self._layout((number,), (j,)) for j in labels]
        tables = self._allocated(len(labels), axis.width + 2, max(x[2] for x in layouts))
        groups = np.full((len(labels), max(x[1].shape[1] for x in layouts), 2), [NO_SCALAR, 0])
        self.state[:] = state
        for j, (layout, [own], _), table, row in zip(labels, layouts, tables, groups, strict=True):
            probe = self._index.probe(axis, j).astype(state.dtype)
            self._tabulate(self._entries, layout, axis.elements, probe[None], table[None, None])
            row[: len(own)] = own
            [normaliser] = log_evidences(table[-1:], row)
            table[-1, 0] = -normaliser if normaliser > -np.inf else 0.0  # a flat prior has none
        return tables, groups

    def prior_at(
        self, elements: np.ndarray, at: np.ndarray, start: Any = 0.0
    ) -> Callable[[], np.ndarray]:
        """A call that gives `start` plus each element's own log prior, at its row of values."""
        program, table = self._prior, np.zeros(at.shape)
        links = np.ascontiguousarray(np.transpose(self._reads[:, elements].nonzero()), np.int64)
        priors = Priors(program.handle, program.state, program.outputs[0], links)
        add = bind(tabulate_priors, priors, elements, np.array(at, program.state.dtype), table)

        def tabulated() -> np.ndarray:
            table[:] = start
            program.state[:] = self._index.start
            add()
            return table

        return tabulated

    def masses(self, axes: Sequence[TimeAxis]) -> Callable[[], np.ndarray]:
        """A call that gives the log prior mass of each place, by series and change."""
        index, width = self._index, max(axis.width for axis in axes)
        assert isinstance(index, Times)
        elements, edges = np.concatenate([x.elements for x in axes]), padded_edges(axes, width)
        edges = (
            edges.repeat(len(elements) // len(axes), axis=0)
            + np.hstack([x.shifts for x in axes])[:, None]
        )
        lower, upper, lengths = (
            index.lower[elements, None],
            index.upper[elements, None],
            np.diff(edges),
        )
        nodes = []
        for share, weight in _NODES.items() if any(x.is_coarse for x in axes) else [(0, 1)]:
            values = edges[:, :-1] + (share * lengths).astype(edges.dtype)
            inside = values.clip(lower, upper)
            with np.errstate(divide="ignore"):
                start = np.where(values == inside, np.log(weight * lengths), -np.inf)
            if (
                index.is_real
            ):  # without a prior of its own, the far intervals would have all the mass
                is_far = np.ones(width, dtype=bool)
                is_far[axes[0].seen] = False
                start[np.ix_(self._reads[:, elements].sum(axis=0) == 0, is_far)] = -np.inf
            nodes.append(self.prior_at(elements, inside, start))
        return lambda: reduce(np.logaddexp, [node() for node in nodes]).reshape(
            len(axes), -1, width
        )

    @cached_property
    def _tabulate(self) -> Callable[..., None]:
        layout, one = self._layout((0,), (0,))[0], np.zeros((1, 1, 1, 1))
        return entry(
            tabulate_statistics, self._entries, layout, layout.slots, self.state[None], one
        )

    def _allocated(self, *shape: int) -> np.ndarray:
        if (size := math.prod(shape)) > MAX_WEIGHTS:
            raise UnsupportedModelError(
                f"the segments of {names_of(self._index.rvs)} take {size:,} statistics, "
                f"and the limit is {MAX_WEIGHTS:,}; integrate out less, or narrow the prior"
            )
        return np.zeros(shape)


def padded_edges(axes: Sequence[TimeAxis], width: int) -> np.ndarray:
    """A row for each series. The places beyond its own are empty."""
    return np.array([axis.edges[np.minimum(np.arange(width + 1), axis.width)] for axis in axes])
