"""Leaps of a few integers at once, which one at a time could not cross a valley."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.integers.support import Support, weighing_terms
from pmx_samplers.core.logp_check import verify_total
from pmx_samplers.core.move import Move, Owner
from pmx_samplers.core.totals import total
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.categorical.analysis import CALL_COST
from pmx_samplers.samplers.categorical.kernels.enumeration import weigh_states

_CELLS, _BUDGET = (500, 25_000), 2e7  # of the grid; the array elements computed for it
_SURVEYS = (1, 16, 128)  # the sweeps of tuning in which the grid is weighed
_POWERS, _SHARES = np.array([1, 0.25, 0.03, 0]), np.array([0.6, 0.2, 0.1, 0.1])
_PROPOSALS = 4


class GridMove(Move):
    """Metropolis–Hastings from a grid over all their values, which is weighed in tuning.

    A cell may hold many values, and other variables move on, so flatter powers of the weights are
    mixed in.
    """

    def __init__(
        self, graph: ModelGraph, rvs: Sequence[Variable], candidates: Support, step: Owner
    ) -> None:
        logp = total(graph, weighing_terms(graph, rvs))
        self._program = program = Program(graph, [[logp]], rvs)
        self.programs, self._block, self._step = [program], Block(graph, rvs, program.state), step
        self._lower, self._widths = candidates.lower, candidates.upper - candidates.lower + 1
        cells = np.clip(_BUDGET / (CALL_COST + graph.work(logp, rvs)), *_CELLS)
        self._sides = -(-self._widths // int(cells ** (1 / self._widths.size)))
        self._shape = tuple(-(-self._widths // self._sides))
        self._model = program.handle, program.state, program.outputs[0]
        self._weigh = entry(weigh_states, *self._model, program.state[None])
        verify_total(graph, rvs, program)

    def restore(self, learned: Any) -> None:
        fits = isinstance(learned, dict) and learned["chances"].size == np.prod(self._shape)
        self.learned = learned if fits else None

    def draw(self, point: Point) -> None:
        self._program.load(point)
        rng, present = self._step.rng, self._program.state.copy()
        if self.learned is None or self._step.tune:
            self._learn()
        chances, totals = self.learned["chances"], self.learned["totals"]
        cells = totals.searchsorted(rng.random(_PROPOSALS) * totals[-1], "right")
        states = np.vstack([present, self._within(cells)])
        own = np.ravel_multi_index((present - self._lower) // self._sides, self._shape)
        ratios = (self._weights(states) - np.log(chances[[own, *cells]])).tolist()
        chosen = 0
        for i, slack in enumerate(rng.standard_exponential(_PROPOSALS).tolist(), start=1):
            chosen = i if ratios[i] + slack > ratios[chosen] else chosen
        self._program.state[:] = states[chosen]
        self._block.store(point)

    def _learn(self) -> None:
        sweeps = self.learned["sweeps"] + 1 if self.learned else 1
        if sweeps in _SURVEYS[: None if self._program.parents else 1]:
            cells = np.arange(np.prod(self._shape))
            weights = self._weights(self._within(cells)).clip(-1e300)
            powers = np.exp(_POWERS[:, None] * (weights - weights.max()))
            chances = (_SHARES / powers.sum(axis=1)) @ powers
            self.learned = {"chances": chances, "totals": chances.cumsum()}
        self.learned = self.learned | {"sweeps": sweeps}

    def _within(self, cells: np.ndarray) -> np.ndarray:
        """A random state in each cell. The last cells may overhang the support."""
        corners = np.column_stack(np.unravel_index(cells, self._shape)) * self._sides
        inside = (self._step.rng.random(corners.shape) * self._sides).astype(np.int64)
        return self._lower + corners + inside

    def _weights(self, states: np.ndarray) -> np.ndarray:
        is_inside = (states < self._lower + self._widths).all(axis=1)
        weights = np.full(len(states), -np.inf)
        weights[is_inside] = self._weigh(*self._model, states[is_inside])
        return weights
