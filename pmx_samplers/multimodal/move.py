"""Jumps of a few choices together with their parameters, between the modes that a search found.

Green (2003), Trans-dimensional Markov chain Monte Carlo, in Highly Structured Stochastic Systems.
"""

import numpy as np

from pmx_samplers.backend.program import Program
from pmx_samplers.core.kernels.density import from_original
from pmx_samplers.core.move import Move, Randomness, State, explained
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.core.target import Target, density_of
from pmx_samplers.graph.model import Point
from pmx_samplers.jit.native import entry
from pmx_samplers.multimodal.analysis import JumpConditional
from pmx_samplers.multimodal.kernels.jumps import Fit, Modes, jump, weighty_modes
from pmx_samplers.multimodal.kernels.search import ModeSearch


class _RelaxedTarget(Target):
    def __init__(self, conditional: JumpConditional) -> None:
        self._joint = conditional.joint
        super().__init__(conditional.graph, conditional.rvs, [[conditional.logp]])

    def _check(self) -> None:
        self._compare_with(self._joint)


class JumpMove(Move):
    """It goes last, when no variable is integrated out. With one mode it costs nothing.

    The search along a single choice is made once for all chains. Any other may miss a mode, so each
    chain makes its own, and R-hat can tell. A state has all ``fits``, and the ``modes`` among them.
    """

    name, least_tuning = "jumps", 1
    _shared: list[Fit] | None

    def __init__(self, conditional: JumpConditional, random: Randomness) -> None:
        self._target = target = _RelaxedTarget(conditional)
        graph, x = target.graph, target.state
        self.programs = [target.program, Program(graph, [[conditional.prior]], target.rvs, x)]
        self._density, prior = (density_of(program, conditional.axes) for program in self.programs)
        self._is_integer, self._random, self._shared = conditional.is_integer, random, None
        self._search = ModeSearch(self._density, prior, conditional.parameters, self._is_integer)
        self._is_shared = x.size == conditional.parameters + 1 and not target.program.parents
        with explained(*self.programs):
            self._common_fits()
            self._search.climb(self._loaded(graph.point), set())  # compiles it now
        self._jump = entry(jump, self._density, Modes(x[None], x[None, None]), x, random.stream)

    def init(self, point: Point) -> State:
        return {"fits": self._common_fits(), "modes": None, "has_searched": self._is_shared}

    def step(self, point: Point, state: State, sweep: int) -> None:
        if modes := state["modes"]:
            x = self._loaded(point, self._random.rng.random(self._is_integer.size))
            x = self._jump(self._density, modes, x, self._random.stream)
            self._target.state[:] = np.where(self._is_integer, np.floor(x), x)
            self._target.store(point)

    def adapt(self, point: Point, state: State, info: None, schedule: Schedule) -> None:
        if schedule.sweep == 1 or schedule.is_search or schedule.is_review:
            self._choose(point, state, schedule.is_search and not state["has_searched"])

    def freeze(self, point: Point, state: State) -> None:
        self._choose(point, state, not state["has_searched"])

    def resume(self, state: State) -> State | None:
        fits = all(x.size == self._is_integer.size for x, _ in state["fits"])
        return state | {"modes": state["modes"] and Modes(*state["modes"])} if fits else None

    def refresh(self, state: State | None) -> None:
        super().refresh(state)
        self._shared = None

    def _choose(self, point: Point, state: State, search: bool) -> None:
        x = self._loaded(point)
        if search:
            state.update(fits=self._search(x, self._random.rng), has_searched=True)
        if own := self._search.climb(x, set()):
            state["fits"] = [*state["fits"], own]
        state["modes"] = weighty_modes(self._density, state["fits"], own)

    def _common_fits(self) -> list[Fit]:
        if self._is_shared and self._shared is None:
            origin = self._loaded(self._target.graph.point)
            self._shared = self._search(origin, np.random.default_rng(0))
        return self._shared or []

    def _loaded(self, point: Point, fractions: np.ndarray | float = 0.5) -> np.ndarray:
        for program in self.programs:
            program.load(point)
        return from_original(self._density.axes, self._target.state) + fractions * self._is_integer
