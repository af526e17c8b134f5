"""A running estimate of how well some variables mix."""

from pmx_samplers.backend.buffers import Block
from pmx_samplers.core.kernels import moments
from pmx_samplers.core.move import Move, State
from pmx_samplers.graph.model import Point
from pmx_samplers.jit.native import entry


class Monitor(Move):
    """Moves nothing. Its info is the least effective draws per draw since tuning ended."""

    name = "monitor"

    def __init__(self, block: Block) -> None:
        self._block = block
        self._record = entry(moments.record, moments.begun(block.buffer), 1, block.buffer)

    def init(self, point: Point) -> State:
        self._block.load(point)
        return {"moments": moments.begun(self._block.buffer), "count": 1}

    def step(self, point: Point, state: State, sweep: int) -> float:
        self._block.load(point)
        state["count"] += 1
        return self._record(state["moments"], state["count"], self._block.buffer)

    def freeze(self, point: Point, state: State) -> None:
        state.update(self.init(point))

    def resume(self, state: State) -> State | None:
        return state if state["moments"].shape[1] == self._block.buffer.size else None
