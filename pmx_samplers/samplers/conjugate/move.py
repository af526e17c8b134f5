"""The update of variables with conjugate priors."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import Move, explained
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.conjugate.analysis import ConjugateConditional
from pmx_samplers.samplers.conjugate.kernels import families
from pmx_samplers.samplers.conjugate.verify import verify_conjugate


class ConjugateMove(Move):
    """Sum the contributions by element, and draw every element.

    `varying` and `state` are passed to its `Program`, for kernels that move change points in it.
    """

    def __init__(
        self,
        graph: ModelGraph,
        conditional: ConjugateConditional,
        stream: np.ndarray,
        varying: Sequence[Variable] = (),
        state: np.ndarray | None = None,
    ) -> None:
        self.block = Block(graph, conditional.rvs)
        self.program = Program(
            graph, list(zip(*conditional.contributions, strict=True)), varying, state
        )
        self.programs = [self.program]
        self.contributions = families.Contributions(self.program.handle, *self.program.outputs)
        single = any(rv.dtype == "float32" for rv in conditional.rvs)
        floats = np.finfo(np.float32 if single else np.float64)
        limits = np.array([floats.tiny, floats.max, 1 - floats.epsneg], dtype=float)
        statistics = np.zeros((len(conditional.kinds), 2))
        self.parameters = families.Parameters(
            conditional.kinds, statistics, self.block.buffer, limits
        )
        if conditional.is_dirichlet:
            length = graph.evaluate(graph.expressions(conditional.rvs), graph.point)[0].shape[-1]
            self._draw = bind(
                families.draw_simplexes, self.contributions, self.parameters, length, stream
            )
        else:
            self._draw = bind(families.draw_parameters, self.contributions, self.parameters, stream)
        with explained(*self.programs):
            verify_conjugate(graph, conditional, self.program)

    def draw(self, point: Point) -> None:
        self.program.load(point)
        self.store(self._draw(), point)

    def store(self, failure: int, point: Point) -> None:
        """Put a kernel's values into the point, unless it names an element that failed."""
        if failure >= 0:
            raise ValueError(
                f"the conditional of {self.block.element_name(failure)} is improper or not finite: "
                "a flat prior has no data, or a parameter of its prior or of a child is invalid, "
                "0 or infinite. Give it, and the scales around it, proper priors"
            )
        self.block.store(point)
