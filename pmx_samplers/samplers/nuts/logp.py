"""The model's logp at the end of a sweep."""

from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import Move, State
from pmx_samplers.core.totals import total
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind


class LogpMove(Move):
    """It draws nothing, and its info is that value."""

    def __init__(self, graph: ModelGraph) -> None:
        terms = [Term(owner, graph.folded(owner)) for owner in graph.logps]
        self._program = program = Program(graph, [[total(graph, terms)]])
        self.programs, self._evaluate = [program], bind(run, program.handle)
        [self._logp] = program.outputs

    def step(self, point: Point, state: State, sweep: int) -> float:
        self._program.load(point)
        self._evaluate()
        return self._logp.item()
