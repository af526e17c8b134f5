"""The update of a Wishart precision."""

import numpy as np

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import Move, explained
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.conjugate.kernels.wishart import draw_wisharts
from pmx_samplers.samplers.conjugate.wishart import WishartConditional


class WishartMove(Move):
    """The kernel's packed factors are PyMC's unconstrained values."""

    def __init__(self, graph: ModelGraph, conditional: WishartConditional, stream: np.ndarray):
        rv, (count, size, _) = conditional.rv, shape_of(conditional.spread)
        self._block, self._name = Block(graph, [rv]), rv.name
        self._program = program = Program(graph, [[conditional.freedom], [conditional.spread]])
        self.programs, packed = [program], self._block.buffer.reshape(count, -1)
        freedom, spread = program.outputs[0], program.outputs[1].reshape(count, size, size)
        self._draw = bind(draw_wisharts, program.handle, freedom, spread, packed, stream)

        check = LogpCheck(graph, [rv])
        with explained(program):
            for point in check.points():
                program(point)
                points = check.around(point)
                check.compare(
                    points, [conditional.log_density(graph, freedom, spread, p) for p in points]
                )

    def draw(self, point: Point) -> None:
        self._program.load(point)
        if self._draw() >= 0:
            raise ValueError(
                f"the conditional of '{self._name}' is improper or not finite: its scale or a "
                "child is invalid or infinite. Give it a positive definite V, and nu of at least "
                "its dimension"
            )
        self._block.store(point)
