"""The statistics of every cell and the prior of every place, as the recursion takes them."""

from functools import cache

import numpy as np
import pytensor.tensor as pt

from pmx_samplers.backend.program import Program
from pmx_samplers.core.integers.support import MAX_WEIGHTS
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.dependence.colouring import read_terms
from pmx_samplers.graph.model import Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.changepoint.analysis import SegmentConditional
from pmx_samplers.samplers.changepoint.kernels.evidence import NO_SCALAR, log_evidences, tabulate


class Tables:
    """Evaluates the model at probes, once it has been given a point to `load`.

    Attributes
    ----------
    is_fixed, has_moving_prior
        Whether nothing that they read can change but the observations; whether the prior can.
    has_prior
        For each element, whether any addend reads it alone.
    """

    def __init__(self, conditional: SegmentConditional) -> None:
        self._clock = clock = conditional.clock
        graph, rvs = clock.graph, clock.rvs
        self._layout = cache(conditional.statistics.layout)
        self._statistics = Program(graph, [conditional.statistics.values], rvs)
        self._run = bind(run, self._statistics.handle)
        terms, reads = read_terms(graph, rvs, clock.ties.own)
        self._prior = Program(graph, [[pt.cast(term.logp, "float64") for term in terms]], rvs)
        self._links = np.ascontiguousarray(np.transpose(reads.nonzero()), dtype=np.int64)
        self.programs = [self._statistics, self._prior]
        self.is_fixed = len(clock.axes) == 1 and not any(x.parents for x in self.programs)
        self.has_moving_prior = bool(self._prior.parents)
        self.has_prior = np.bincount(self._links[:, 1], minlength=clock.start.size) > 0

    def load(self, point: Point) -> None:
        """Take the values of the other variables."""
        for program in self.programs:
            program.load(point)

    def of_labels(
        self, state: np.ndarray, series: int, labels: range
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `tables` and `groups` of a `Series`. The other series are as in `state`."""
        axis, layouts = self._clock.axes[series], [self._layout(series, j) for j in labels]
        shape = len(layouts), axis.width + 2, max(layout.columns for layout in layouts)
        if np.prod(shape) > MAX_WEIGHTS:
            raise UnsupportedModelError(
                f"the segments of {names_of(self._clock.rvs)} take {np.prod(shape):,} statistics, "
                f"and the limit is {MAX_WEIGHTS:,}; integrate out less, or narrow the prior"
            )
        tables = np.zeros(shape)
        groups = np.full((len(layouts), max(len(x.groups) for x in layouts), 2), [NO_SCALAR, 0])
        self._statistics.state[:] = state
        for label, layout, table, own in zip(labels, layouts, tables, groups, strict=True):
            self._clock.probe(self._statistics.state, axis, label)
            self._run()
            values = self._statistics.outputs[0][layout.kept]
            sums = np.bincount(layout.positions, values, len(table) * layout.columns)
            table[:, : layout.columns] = sums.reshape(len(table), -1)
            own[: len(layout.groups)] = layout.groups
            [normaliser] = log_evidences(table[-1:], own)
            table[-1, 0] = -normaliser if normaliser > -np.inf else 0.0  # a flat prior has none
        return tables, groups

    def prior_at(self, states: np.ndarray) -> np.ndarray:
        """For each row as the state, the log prior that each element has on its own."""
        prior = self._prior
        return tabulate(prior.handle, prior.state, prior.outputs[0], self._links, states)
