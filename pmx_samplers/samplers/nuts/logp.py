"""The model's logp at the end of a sweep."""

from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import Move
from pmx_samplers.core.totals import total
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind


class LogpMove(Move):
    """It draws nothing, and leaves the value in `logp`."""

    def __init__(self, graph: ModelGraph) -> None:
        terms = [Term(owner, graph.folded(owner)) for owner in graph.logps]
        self._program = program = Program(graph, [[total(graph, terms)]])
        self.programs, self._evaluate = [program], bind(run, program.handle)
        [self.logp] = program.outputs

    def draw(self, point: Point) -> None:
        self._program.load(point)
        self._evaluate()
