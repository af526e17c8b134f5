"""The update of tied discrete elements, a few at a time."""

import numpy as np
import pytensor.tensor as pt

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.logp_check import verify_total
from pmx_samplers.core.move import Move, Owner
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.categorical.kernels.tuples import draw_tuples
from pmx_samplers.samplers.categorical.tuples import TupleConditional


class TupleMove(Move):
    """It goes before the draws of single elements, which report failures."""

    def __init__(self, graph: ModelGraph, conditional: TupleConditional, step: Owner) -> None:
        logps = [pt.cast(term.logp, "float64") for term in conditional.terms]
        self._program = program = Program(graph, [logps], conditional.rvs)
        self.programs, self._block = [program], Block(graph, conditional.rvs, program.state)
        self._step, self._share = step, conditional.share
        elements = program.state, np.ascontiguousarray(conditional.bounds), conditional.widths
        arguments = *elements, program.handle, program.outputs[0], step.stream
        self._sweep = bind(draw_tuples, conditional.ties, *arguments)
        verify_total(graph, conditional.rvs, program)

    def draw(self, point: Point) -> None:
        if self._step.rng.random() < self._share:
            self._program.load(point)
            self._sweep()
            self._block.store(point)
