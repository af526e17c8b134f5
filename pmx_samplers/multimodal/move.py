"""The one move between modes: search in tuning, then jump by Metropolis–Hastings."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Variable
from scipy import special

from pmx_samplers.core.childless import simulation_of
from pmx_samplers.core.cost import GRADIENT, LOOP_COST, evaluation_cost
from pmx_samplers.core.direct import DirectMove
from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.core.target import density_of
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.normalise.one_hot import is_one_hot
from pmx_samplers.jit.native import entry
from pmx_samplers.multimodal import redraws
from pmx_samplers.multimodal.analysis import JumpConditional
from pmx_samplers.multimodal.ascent import Ascent
from pmx_samplers.multimodal.kernels import jumps, laplace, tables
from pmx_samplers.multimodal.search import ModeSearch
from pmx_samplers.multimodal.target import JumpTarget

_SWEEPS = 240  # that a search may cost: an eighth of a usual run
_WIDEST = 100
_JUMPS, _MOST_WORK = 3, 2e6  # tries in a sweep; beyond this arithmetic, sweeps are skipped
_ELSEWHERE, _PATIENCE = 0.25, 300  # the mass that is worth a warning, and the draws before it


def search_budget(conditional: JumpConditional, evaluations: float, are_weighed: bool) -> float:
    """Beside moves that make so many `evaluations` in a sweep. It is 0 if no climb would fit in.

    If the choices `are_weighed`, other moves also evaluate the logp at each of their values.
    """
    axes, has_values = conditional.axes[conditional.is_choice], conditional.is_inner.any()
    widths = np.minimum(axes["upper"] - axes["lower"], _WIDEST).sum()
    evaluations += widths / 2 if has_values and are_weighed else min(widths, evaluations or _WIDEST)
    budget = _SWEEPS * (LOOP_COST + evaluations * conditional.cost)
    return budget if (has_values and axes.size) or conditional.climb_cost < budget else 0.0


def may_search(graph: ModelGraph, rvs: Sequence[Variable]) -> bool:
    """Whether a search in these, beside labels, could afford a gradient for each element."""
    gradient = GRADIENT * len(rvs) * evaluation_cost(graph, rvs)
    return 3 * graph.size(rvs) * gradient < _SWEEPS * LOOP_COST


class JumpMove(Move):
    """Each chain searches for itself, so a mode that only some find shows in R-hat.

    With one mode and no choices it does nothing after that. Its state has the ``modes`` with their
    ``shares`` of the mass, the ``redraws``, and which elements are ``inner``.

    Parameters
    ----------
    after
        The moves of what is integrated out, to be made if this one has moved.
    is_held
        Whether other moves draw the choices only given their values.
    in_tuning
        Whether it jumps in tuning too. Other moves then have to suit all modes.
    unasked
        Other steps' variables that the user has not named. They move only if there are several
        modes, and if tuning sees other steps move all of them and none of the rest: a loop of the
        user's own may mean them to stay, or to follow another law than the model's.
    """

    name, least_tuning, searches = "modes", 20, True

    def __init__(
        self,
        conditional: JumpConditional,
        random: Randomness,
        budget: float,
        after: Sequence[Move] = (),
        is_held: bool = False,
        in_tuning: bool = True,
        unasked: Sequence[Variable] = (),
    ) -> None:
        self._conditional, self._random, self._budget = conditional, random, budget
        self._after, self._is_held, self._in_tuning = after, is_held, in_tuning
        self._target = target = JumpTarget(conditional)
        graph, x, layout = conditional.joint, target.state, conditional.layout
        self._inputs = [graph.inputs[rv] for rv in conditional.rvs]
        self._unasked = {graph.inputs[rv].name for rv in unasked}
        own = [rv for rv in graph.inputs if rv in conditional.rvs and not is_one_hot(rv)]
        known = [rv for rv in own if simulation_of(graph, rv)]
        self._priors = [DirectMove(graph, rv, random) for rv in known]
        self._has_prior = np.repeat(
            [rv in known for rv in conditional.rvs], [graph.size([rv]) for rv in conditional.rvs]
        )
        self.programs = [target.program, *(x for move in after for x in move.programs)]
        gradient, lone = [*target.program.outputs[1:], *np.full((2, layout.order.size), np.nan)][:2]
        self._model = model = laplace.Model(
            *(
                density_of(target.program, conditional.axes),
                gradient,
                lone,
                conditional.is_inner.copy(),
            ),
            *(layout.order.astype(np.int64), layout.length, layout.bandwidth),
            np.array([0.0, conditional.cost]),
            np.zeros(1, bool),
        )
        self._ascent = Ascent(model, conditional)
        self._no_tables = redraws.first({}, [], conditional.is_integer)["tables"]
        modes = jumps.Modes(x[None], x[None], x, self._ascent.is_binary)
        self._sweep = entry(jumps.sweep, model, modes, self._no_tables, x, 0, 0, random.stream)
        self._record = entry(tables.record, self._no_tables, x, x, x[None])

    def init(self, point: Point) -> State:
        return {"modes": None, "is_tuned": False, "draws": 0, "left": {}, "moved": {}}

    def step(self, point: Point, state: State, sweep: int) -> None:
        if not state["modes"]:
            return
        rng, learned = self._random.rng, state["redraws"]
        tries = 1 if state["by_quantiles"] else _JUMPS
        tries *= state["shares"].size > 1 and (self._in_tuning or state["is_tuned"])
        tries *= sweep % state["period"] == 0
        count = redraws.count(learned, sweep)
        if not (tries or count):
            return
        self._target.load(point)
        x = self._target.read(point, rng.random(state["inner"].size))
        self._model.is_inner[:], self._model.work[0] = state["inner"], 0.0
        self._model.by_quantiles[0] = state["by_quantiles"]
        has_moved, mode = self._sweep(
            self._model, state["modes"], learned["tables"], x, tries, count, self._random.stream
        )
        learned["work"] += self._model.work[0]
        if has_moved:
            self._store(x, point)
        if tries and state["is_tuned"]:
            self._note(state, x, mode)

    def adapt(self, point: Point, state: State, info: None, schedule: Schedule) -> bool:
        if self._unasked and 1 < schedule.sweep <= schedule.search:  # the first is scattered
            left, began = state["left"], schedule.began
            state["moved"] |= {x: True for x in left if not np.array_equal(left[x], began[x])}
            state["left"] = {x.name: point[x.name] for x in self._inputs}
        if schedule.is_search:
            return self._search(point, state)
        if state["modes"] and (learned := state["redraws"])["visits"].size:
            x = self._target.read(point)
            self._record(learned["tables"], x, learned["visits"], learned["sums"])
            learned["sweeps"] += 1
            if schedule.ends_window:
                is_held = self._is_held or state["shares"].size > 1
                redraws.renew(learned, self._budget / _SWEEPS, is_held)
        return False

    def freeze(self, point: Point, state: State) -> None:
        if state["modes"] is None:  # a saved state may be from before there were jumps
            self._search(dict(point), state)
        state["is_tuned"] = True

    def resume(self, state: State) -> State | None:
        if not state["modes"]:
            return state
        learned = state["redraws"] | {"tables": tables.Tables(*state["redraws"]["tables"])}
        fits = state["inner"].size == self._target.state.size
        return state | {"modes": jumps.Modes(*state["modes"]), "redraws": learned} if fits else None

    def refresh(self, state: State | None) -> None:
        for move in (*self._priors, *self._after):
            move.refresh(None)
        super().refresh(state)

    def _search(self, point: Point, state: State) -> bool:
        """Enter a mode by its mass. Returns whether that is another than the chain was in."""
        rng, self._model.is_inner[:] = self._random.rng, self._conditional.is_inner
        state["modes"] = ()
        if self._unasked != state["moved"].keys():
            return False
        self._target.load(point)
        start = self._target.read(point)
        search = ModeSearch(self._ascent, lambda x: self._draw(x, point), start, self._budget, rng)
        if not search.modes or (self._unasked and not search.is_multimodal):
            return False
        centres, scales, masses, peaks = map(np.array, zip(*search.modes, strict=True))
        shares, chances = special.softmax(masses), special.softmax(masses / 2)
        state.update(shares=shares, peaks=peaks, visited=np.zeros(shares.size, bool))
        state["modes"] = jumps.Modes(centres, scales, chances, self._ascent.is_binary)
        state["redraws"] = redraws.first(
            search.profiles, list(zip(centres, shares, strict=True)), self._conditional.is_integer
        )
        state["by_quantiles"] = bool(self._model.by_quantiles[0])
        work = 2 * (1 if state["by_quantiles"] else _JUMPS) * self._ascent.fit_cost
        state["period"] = 1 + int(work / max(_MOST_WORK, 3 * self._budget / _SWEEPS))
        state["inner"] = self._conditional.is_inner.copy()
        state["inner"][list(search.profiles)] = False
        entered = search.modes[rng.choice(shares.size, p=shares)]
        if is_new := entered is not search.own and (search.own is not None or shares.size > 1):
            self._store(entered.centre, point)
        return is_new

    def _draw(self, x: np.ndarray, point: Point) -> np.ndarray:
        """From the prior; where that has no draws, from around `x` at any order of magnitude."""
        rng, drawn, ascent = self._random.rng, dict(point), self._ascent
        self._target.write(x, drawn)
        with np.errstate(all="ignore"):
            for move in self._priors:
                with suppress(ValueError):
                    move.step(drawn, {}, 0)
            noise = (1 + np.abs(x)) * 10 ** rng.uniform(-1, 1) * rng.normal(size=x.size)
            even = ascent.lower + rng.random(x.size) * (width := ascent.upper - ascent.lower)
        y = np.where(width < 100 * (1 + np.abs(x)), even, x + noise)
        y = np.where(self._has_prior, self._target.read(drawn), y)
        return np.where((ascent.lower < y) & (y < ascent.upper), y, x)

    def _store(self, x: np.ndarray, point: Point) -> None:
        self._target.write(x, point)
        for move in self._after:
            move.step(point, {}, 0)

    def _note(self, state: State, x: np.ndarray, mode: int) -> None:
        """Where no jump is accepted, all chains may have entered the same mode."""
        state["visited"][mode], state["draws"] = True, state["draws"] + 1
        is_stuck = state["draws"] == _PATIENCE and state["visited"].sum() == 1
        # Above the peak it is in a better mode than the search has found.
        is_stuck = is_stuck and self._ascent.height(x) < state["peaks"][mode] + 1
        if is_stuck and (elsewhere := 1 - state["shares"][mode]) > _ELSEWHERE:
            warnings.warn(
                f"about {elsewhere:.0%} of the posterior of {names_of(self._target.rvs)} seems to "
                "lie in other modes, which this chain has not reached. Run more chains, since each "
                "starts in a mode by its mass, or give priors that choose.",
                stacklevel=2,
            )
