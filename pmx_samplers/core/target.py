"""The conditional log density of some variables, compiled and checked."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.kernels.density import Density
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import explained
from pmx_samplers.core.scales import scale_of
from pmx_samplers.core.totals import strict, total
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.callback import CallbackError, attempt, raise_interruption


class Target:
    """Kernels write `state`, on PyMC's unconstrained scale, run `program` and read `logp`.

    Parameters
    ----------
    outputs
        Groups of folded expressions, as for `Program`. The first adds up to the log density, with
        the Jacobians. By default that is all.
    is_gradient
        As for `Program`.
    """

    def __init__(
        self,
        graph: ModelGraph,
        rvs: Sequence[Variable],
        outputs: Sequence[Sequence[Variable]] = (),
        is_gradient: bool = False,
    ) -> None:
        self.graph, self.rvs = graph, rvs
        outputs = outputs or [[total(graph, strict(graph, rvs, graph.terms(rvs)))]]
        self.program = program = Program(graph, outputs, rvs, None, is_gradient)
        self.state, self.logp = program.state, program.outputs[0]
        self.values = Block(graph, rvs, self.state)
        self.load, self.store = program.load, self.values.store
        with explained(program):
            self._check()

    def log_density(self) -> float:
        """At the `state`, given the point that was loaded last. NaN if its arithmetic fails."""
        return float(self.logp[0]) if attempt(self.program.handle) else np.nan

    @cached_property
    def density(self) -> Density:
        """The same for continuous variables, as the kernels of searches and of slices take it."""
        axes = np.concatenate([scale_of(self.graph, rv).axes() for rv in self.rvs])
        return density_of(self.program, axes)

    def _check(self) -> None:
        self._compare_with(self.graph)

    def _compare_with(self, graph: ModelGraph) -> None:
        check = LogpCheck(graph, self.rvs)
        for point in check.points():
            points = check.around(point)
            check.compare_where_defined(points, list(map(self._total, points)))

    def _total(self, point: Point) -> float:
        try:
            return sum(self.program(point)[0].tolist())
        except CallbackError:
            if all("float" in rv.dtype for rv in self.rvs):
                raise
            raise_interruption()
            return np.nan  # as by an index that a constraint keeps in bounds


def density_of(program: Program, axes: np.ndarray) -> Density:
    """A program from its `state` to ``outputs[0]``."""
    return Density(program.handle, program.state, program.outputs[0], axes, np.zeros(1, int))
