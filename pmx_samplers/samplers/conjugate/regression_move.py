"""The update of normal coefficients that fall into small blocks."""

import numpy as np

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import Move, Owner
from pmx_samplers.graph.model import Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.conjugate.regression import RegressionIntegral


class RegressionMove(Move):
    """Draw all blocks at once. The step that integrates them out checks their conditional."""

    def __init__(self, integral: RegressionIntegral, step: Owner) -> None:
        graph, self._rvs, self._step = integral.graph, integral.rvs, step
        self._noise, self._program = (
            graph.settings[integral.noise],
            Program(graph, [[integral.drawn]]),
        )
        self.programs, self._solve = [self._program], bind(run, self._program.handle)
        self._block = Block(graph, integral.rvs, self._program.outputs[0])

    def draw(self, point: Point) -> None:
        self._step.rng.standard_normal(out=self._noise)
        self._program.load(point)
        self._solve()
        if not np.isfinite(self._block.buffer).all():
            raise ValueError(
                f"the conditional of {names_of(self._rvs)} is improper or not finite: a flat prior "
                "has too few data, or covariates are all but collinear. Give it a proper prior, "
                "and centre the covariates"
            )
        self._block.store(point)
