"""The move of tied discrete elements, a few at a time."""

import numpy as np
import pytensor.tensor as pt

from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.core.target import Target
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.categorical.kernels.tuples import draw_tuples
from pmx_samplers.samplers.categorical.tuples import TupleConditional


class TupleMove(Move):
    """It goes before the draws of single elements, which report failures."""

    def __init__(
        self, graph: ModelGraph, conditional: TupleConditional, random: Randomness
    ) -> None:
        logps = [pt.cast(term.logp, "float64") for term in conditional.terms]
        self._target = target = Target(graph, conditional.rvs, [logps])
        self.programs, self._random, self._share = [target.program], random, conditional.share
        elements = target.state, np.ascontiguousarray(conditional.bounds), conditional.widths
        arguments = *elements, target.program.handle, target.logp, random.stream
        self._sweep = bind(draw_tuples, conditional.ties, *arguments)

    def step(self, point: Point, state: State, sweep: int) -> None:
        if self._random.rng.random() < self._share:
            self._target.load(point)
            self._sweep()
            self._target.store(point)
