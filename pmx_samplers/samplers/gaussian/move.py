"""The move of a Gaussian block.

Chan and Jeliazkov (2009), Efficient simulation and integrated likelihood estimation in state space
models, IJMMNO 1, 101–120.
"""

import numpy as np

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import Move, Randomness, State, explained
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind
from pmx_samplers.linalg import bordered
from pmx_samplers.linalg.stiff import Rows
from pmx_samplers.samplers.gaussian.analysis import GaussianConditional
from pmx_samplers.samplers.gaussian.verify import verify_gaussian


class GaussianMove(Move):
    """Evaluate Ω and α, factor, and draw."""

    def __init__(self, graph: ModelGraph, conditional: GaussianConditional, random: Randomness):
        self._block = Block(graph, conditional.rvs)
        order, ranks, *parts = conditional.rows
        expressions = (conditional.precision, conditional.location, *parts)
        self.program = Program(graph, [[x] for x in expressions])
        self.programs = [self.program]
        self._layout = layout = conditional.layout
        self._change = conditional.basis.change
        precision, location, coefficients, *others = self.program.outputs
        rows = Rows(order, ranks, coefficients.reshape(ranks.shape), *others)
        self._has_rows = bool(conditional.squares)
        target = (layout.order, self._block.buffer, random.stream)
        self._evaluate = bind(run, self.program.handle)
        self._draw = bind(
            bordered.draw, *layout.split(precision), location, self._has_rows, *target
        )
        self._stiff = (rows, layout.bandwidth + 1, layout.border, *target)
        with explained(*self.programs):
            verify_gaussian(graph, conditional, self.program)

    def step(self, point: Point, state: State, sweep: int) -> None:
        self.program.load(point)
        self._evaluate()
        failure = self._draw()
        if failure >= 0 and self._has_rows:
            # Few models need it, so it is compiled late.
            failure = bordered.draw_stiff(*self._stiff)
        if failure >= 0:
            raise np.linalg.LinAlgError(
                "the conditional precision is not finite and positive definite, at the row of "
                f"{self._block.element_name(failure)}: the posterior is improper there, or a scale "
                "is 0 or infinite. Give the block and its scales proper priors"
            )
        if self._change is not None:
            self._block.buffer[:] = self._change @ self._block.buffer
        self._block.store(point)
