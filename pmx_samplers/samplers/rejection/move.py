"""A draw under an envelope, and the one keeper of envelopes.

An envelope rests on a search, which can miss. So a chain also makes slice updates, which rest on
none: in every sweep where the envelope is in doubt, and now and then in any case. After its first
sweep, whether it makes one never depends on the variables that it moves.

Tierney (1994), Markov chains for exploring posterior distributions, Annals of Statistics 22,
1701–1728, section 2.3.4.
"""

from typing import Any

import numpy as np

from pmx_samplers.core.kernels.density import PLAIN, EnvelopeError, from_original, restored
from pmx_samplers.core.kernels.failure import UndefinedError, defined_at
from pmx_samplers.core.kernels.slicing import slice_update
from pmx_samplers.core.move import Move, Randomness, State, explained
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.core.slicing import TROUBLED
from pmx_samplers.core.target import Target
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.callback import ARITHMETIC
from pmx_samplers.jit.native import entry, stream_of
from pmx_samplers.multimodal.kernels.newton import ENDLESS, SMOOTH
from pmx_samplers.samplers.rejection.kernels.bin_method import BinMethod
from pmx_samplers.samplers.rejection.kernels.box_method import BoxMethod
from pmx_samplers.samplers.rejection.kernels.correction import Report
from pmx_samplers.samplers.rejection.kernels.ratio_of_uniforms import Boxes

# Sweeps from one slice update to the next, so that they take about a tenth of the evaluations.
_PERIOD_IF_FIXED, _PERIOD_IF_MOVING = 64, 16
_FIRST_SLICES = 5  # a start may lie far out, where an envelope would hold it
_FOLLOW_EVERY = 16
_AFFORDABLE = 50  # proposals for a draw, times 2ᵈ, up to which an envelope is enlarged


Method = BoxMethod | BinMethod
"""A kind of envelope over a `density`, which is `moving` if it changes from sweep to sweep.

It can `search` for an envelope, `place` that over this sweep's density, make a `transition` under
it and give a `line` to slice along. It returns an envelope `repaired` towards a state above it,
`followed` to where the chain is, or `searched` anew, and keeps no state of its own.
"""


class RejectionMove(Move):
    """Draw these `elements` of the target's state by a `method`.

    Its state has the ``envelope``, and the share of tuning sweeps that had ``trouble`` with it.
    Its info is the `Report`, the failed evaluations, the envelope as it was placed, and the draws.
    """

    name, least_tuning = "rejection", 1
    _last: bytes

    def __init__(
        self, target: Target, method: Method, elements: np.ndarray, random: Randomness, step: str
    ) -> None:
        self._target, self._elements, self._stream = target, elements, random.stream
        self._method: Any = method
        self._density, self._moving, self._step_name = method.density, method.moving, step
        self.programs, self.draws = [target.program], method.density.value.size
        self._dimension = elements.size // self.draws
        self._period = _PERIOD_IF_MOVING if self._moving else _PERIOD_IF_FIXED
        self._is_warped = bool((self._density.axes["kind"] != PLAIN).any())
        # Where the last draw ended and began. `_last` is its end on PyMC's scale, as bytes.
        self._now, self._before = ((np.zeros(elements.size), np.zeros(self.draws)) for _ in "xy")
        self._search()
        self._compile(self.found)

    def init(self, point: Point) -> State:
        if self._is_stale:
            self._search()
        return {"envelope": self.found, "trouble": 0.0, "is_tuned": False}

    def step(self, point: Point, state: State, sweep: int) -> tuple[Report, int, Any, int]:
        """The draw is independent of the point wherever the envelope covers."""
        method, density, stream, start = self._method, self._density, self._stream, self._now
        self._target.load(point)
        x, envelope, moved = self._target.state[self._elements], state["envelope"], self._before
        try:
            # While the density stays the same, its value is known from the last move.
            if self._moving or self._last != x.tobytes():
                start = from_original(density.axes, x) if self._is_warped else x, start[1]
                self._defined_at(density, *start)
            self._last = b""
            placed, ending = method.place(envelope) if self._moving else (envelope, SMOOTH)
            report = self._transition(density, placed, start, moved, stream)
            # Most sweeps skip this, which would take as long as their draw.
            if ending != SMOOTH or report[3] or state["trouble"] or sweep % _FOLLOW_EVERY < 2:
                for _ in range(self._slices(state, sweep, ending, report)):
                    line = method.line(envelope, placed, moved[0], stream)
                    moved = self._slice(density, moved, line, stream)
        except UndefinedError as error:
            raise self._undefined(*error.args) from None
        x = restored(density.axes, moved[0][None])[0] if self._is_warped else moved[0]
        self._now, self._before, self._last = moved, start, x.tobytes()
        self._target.state[self._elements] = x
        self._target.store(point)
        if failures := density.failures.item():
            density.failures[0] = 0
        return report, failures, placed, self.draws

    def adapt(self, point: Point, state: State, info: Any, schedule: Schedule) -> None:
        ((excess, proposals, _, stalled), _, placed, _), method = info, self._method
        if excess or state["trouble"]:
            state["trouble"] = schedule.averaged(state["trouble"], excess > 1.0)
        if excess and proposals < self.draws * _AFFORDABLE << self._dimension:
            state["envelope"] = method.repaired(state["envelope"], placed, *self._before)
        elif self._moving and (stalled or schedule.sweep % _FOLLOW_EVERY == 0):
            state["envelope"] = method.followed(state["envelope"], placed, self._now[0])
        if self._moving and schedule.is_search:  # at the start it may have had another shape
            state["envelope"] = method.searched(state["envelope"], self._now[0])

    def freeze(self, point: Point, state: State) -> None:
        state["is_tuned"] = True

    def resume(self, state: State) -> State | None:
        kind, saved = type(self.found), state["envelope"]
        axis = -1 if kind is Boxes else 0  # that of the elements
        if len(saved) != len(self.found) or saved[0].shape[axis] != self.found[0].shape[axis]:
            return None
        return (
            state | {"envelope": kind(*saved)} if np.ndim(saved[1]) == self.found[1].ndim else None
        )

    def refresh(self, state: State | None) -> None:
        """Moving envelopes follow new observations like any change, until the next chain."""
        super().refresh(state)
        self._is_stale = True
        if not self._moving:
            self._search()
            if state:
                state["envelope"] = self.found

    def _search(self) -> None:
        """Search at the point that the step was built with."""
        target = self._target
        # PyMC's own guess can be NaN, as for a truncation far in a tail.
        target.load(
            {name: np.where(np.isfinite(x), x, 0) for name, x in target.graph.point.items()}
        )
        try:
            with explained(target.program), np.errstate(all="ignore"):
                self.found = self._method.search(target.state[self._elements])
        except EnvelopeError as error:
            refusal = f"{self._step_name} has no envelope for {names_of(target.rvs)}."
            raise UnsupportedModelError(f"{refusal} {error}") from None
        self._is_stale, self._last, self._density.failures[0] = False, b"", 0

    def _compile(self, envelope: Any) -> None:
        """Now, and not in sampling time."""
        method, density, now, stream = self._method, self._density, self._now, self._stream
        with explained(*self.programs):
            placed = method.place(envelope)[0] if self._moving else envelope
        self._defined_at = entry(defined_at, density, *now)
        self._transition = entry(method.transition, density, placed, now, now, stream)
        rng = np.random.default_rng(0)
        line = method.line(envelope, placed, now[0], stream_of(rng))
        self._slice = entry(slice_update, density, now, line, stream)

    def _slices(self, state: State, sweep: int, ending: int, report: Report) -> int:
        excess, _, _, stalled = report
        if ending == ENDLESS:  # as at a degenerate start, which other steps will soon leave
            return sweep % self._period == 0 and state["is_tuned"]
        if sweep == 1 or stalled or ending != SMOOTH or state["trouble"] > TROUBLED:
            return self._dimension * (_FIRST_SLICES if sweep == 1 and excess else 1)
        return sweep % self._period == 1

    def _undefined(self, b: int, w: np.ndarray) -> ValueError:
        x, problem = restored(self._density.axes, w[None])[0], "is NaN, +inf or mere rounding"
        self._target.state[self._elements] = x
        try:
            self._target.program.raise_cause()
        except ARITHMETIC as cause:
            problem = f"fails ({cause})"
        where = f"{names_of(self._target.rvs)} = {x}"
        if self.draws > 1:
            where = f"{self._target.values.element_name(int(self._elements[b]))} = {x[b]}"
        return ValueError(
            f"the logp {problem} at {where} (unconstrained scale), and the density is not "
            "negligible on the way there, so the draws would miss a part of the posterior. Give "
            "the variable a proper prior that leaves out such values, or make the logp -inf there. "
            "Effects or a walk whose scale nears 0 are sound as a pm.Normal or a "
            "pm.GaussianRandomWalk"
        )
