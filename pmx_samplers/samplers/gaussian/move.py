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
from pmx_samplers.linalg import gaussian
from pmx_samplers.linalg.stiff import Rows
from pmx_samplers.samplers.gaussian.analysis import GaussianConditional
from pmx_samplers.samplers.gaussian.verify import verify_gaussian


class GaussianMove(Move):
    """Evaluate Ω and α, factor, and draw."""

    def __init__(self, graph: ModelGraph, conditional: GaussianConditional, random: Randomness):
        self._block = Block(graph, conditional.rvs)
        *fixed, ranks = conditional.rows[:5]
        expressions = (conditional.precision, conditional.location, *conditional.rows[5:])
        self.program = Program(graph, [[x] for x in expressions])
        self.programs = [self.program]
        self._layout = layout = conditional.layout
        self._change = conditional.basis.change
        precision, location, coefficients, *others = self.program.outputs
        rows = Rows(*fixed, ranks, coefficients.reshape(ranks.shape), *others)  # type: ignore[call-arg]
        self._has_rows = bool(conditional.squares)
        tolerance = gaussian.pivot_tolerance.py_func(location.size, self._has_rows)  # type: ignore[attr-defined]
        target = (layout.order, self._block.buffer, random.stream)
        self._evaluate = bind(run, self.program.handle)
        self._draw = bind(gaussian.draw, layout.solver, precision, location, tolerance, *target)
        self._stiff = (layout.solver, rows, *target)
        with explained(*self.programs):
            verify_gaussian(graph, conditional, self.program)

    def step(self, point: Point, state: State, sweep: int) -> None:
        self.program.load(point)
        self._evaluate()
        failure, _ = self._draw()
        if failure >= 0 and self._has_rows:
            # Few models need it, so it is compiled late.
            failure = gaussian.draw_stiff(*self._stiff)
        if failure >= 0:
            raise np.linalg.LinAlgError(
                "the conditional precision is not finite and positive definite, at the row of "
                f"{self._block.element_name(failure)}: the posterior is improper there, or a scale "
                "is 0 or infinite. Give the block and its scales proper priors"
            )
        if self._change is not None:
            self._block.buffer[:] = self._change @ self._block.buffer
        self._block.store(point)
