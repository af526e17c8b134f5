"""Mode-jumping proposals for a few integers, which one at a time could not cross a valley.

An independence sampler: Tierney (1994), Annals of Statistics 22, 1701–1728, section 2.3.3.
"""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.core.cost import evaluation_cost
from pmx_samplers.core.integers.support import Support, weighing_terms
from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.core.target import Target
from pmx_samplers.core.totals import total
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.categorical.kernels.enumeration import weigh_states

_CELLS, _BUDGET = (500, 25_000), 2e7  # of the grid; the array elements computed for it
_POWERS, _SHARES = np.array([1, 0.25, 0.03, 0]), np.array([0.6, 0.2, 0.1, 0.1])
_PROPOSALS = 4


class GridMove(Move):
    """Metropolis–Hastings from a grid over all their values, which is weighed in tuning.

    A cell may hold many values, and other variables move on, so flatter powers of the weights are
    mixed in.
    """

    name = "grid"

    def __init__(
        self, graph: ModelGraph, rvs: Sequence[Variable], candidates: Support, random: Randomness
    ) -> None:
        logp = total(graph, weighing_terms(graph, rvs))
        self._target = target = Target(graph, rvs, [[logp]])
        self.programs, self._random = [target.program], random
        self._lower, self._widths = candidates.lower, candidates.upper - candidates.lower + 1
        cells = np.clip(_BUDGET / evaluation_cost(graph, rvs), *_CELLS)
        self._sides = -(-self._widths // int(cells ** (1 / self._widths.size)))
        self._shape = tuple(-(-self._widths // self._sides))
        self._model = target.program.handle, target.state, target.logp
        self._weigh = entry(weigh_states, *self._model, target.state[None])

    def init(self, point: Point) -> State:
        self._target.load(point)
        weights = self._weights(self._within(np.arange(np.prod(self._shape)))).clip(-1e300)
        powers = np.exp(_POWERS[:, None] * (weights - weights.max()))
        chances = (_SHARES / powers.sum(axis=1)) @ powers
        return {"chances": chances, "totals": chances.cumsum()}

    def step(self, point: Point, state: State, sweep: int) -> None:
        self._target.load(point)
        rng, present, totals = self._random.rng, self._target.state.copy(), state["totals"]
        cells = totals.searchsorted(rng.random(_PROPOSALS) * totals[-1], "right")
        states = np.vstack([present, self._within(cells)])
        own = np.ravel_multi_index((present - self._lower) // self._sides, self._shape)
        ratios = (self._weights(states) - np.log(state["chances"][[own, *cells]])).tolist()
        chosen = 0
        for i, slack in enumerate(rng.standard_exponential(_PROPOSALS).tolist(), start=1):
            chosen = i if ratios[i] + slack > ratios[chosen] else chosen
        self._target.state[:] = states[chosen]
        self._target.store(point)

    def adapt(self, point: Point, state: State, info: None, schedule: Schedule) -> None:
        if self._target.program.parents and (schedule.ends_first_window or schedule.is_search):
            state.update(self.init(point))

    def resume(self, state: State) -> State | None:
        return state if state["chances"].size == np.prod(self._shape) else None

    def _within(self, cells: np.ndarray) -> np.ndarray:
        """A random state in each cell. The last cells may overhang the support."""
        corners = np.column_stack(np.unravel_index(cells, self._shape)) * self._sides
        inside = (self._random.rng.random(corners.shape) * self._sides).astype(np.int64)
        return self._lower + corners + inside

    def _weights(self, states: np.ndarray) -> np.ndarray:
        is_inside = (states < self._lower + self._widths).all(axis=1)
        weights = np.full(len(states), -np.inf)
        weights[is_inside] = self._weigh(*self._model, states[is_inside])
        return weights
