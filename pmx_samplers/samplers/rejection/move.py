"""The one keeper of envelopes: how a chain starts, tunes, follows new data and saves its state.

An envelope rests on a search, which can miss. So a chain also makes slice moves, which rest on
none: in every sweep where the envelope is in doubt, and now and then in any case. After its first
sweep, whether it makes one never depends on the variables that it moves.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.kernels.density import PLAIN, EnvelopeError, State, from_original, restored
from pmx_samplers.core.kernels.failure import UndefinedError, defined_at
from pmx_samplers.core.kernels.slicing import slide
from pmx_samplers.core.move import Move, explained
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.callback import ARITHMETIC
from pmx_samplers.jit.native import entry, stream_of
from pmx_samplers.multimodal.kernels.newton import ENDLESS, SMOOTH
from pmx_samplers.samplers.rejection.formats import upgraded
from pmx_samplers.samplers.rejection.kernels.bin_method import BinMethod
from pmx_samplers.samplers.rejection.kernels.box_method import BoxMethod
from pmx_samplers.samplers.rejection.kernels.correction import Report
from pmx_samplers.samplers.rejection.kernels.ratio_of_uniforms import Boxes

# Sweeps from one slide to the next, so that they take about a tenth of the evaluations.
_PERIOD_IF_FIXED, _PERIOD_IF_MOVING = 64, 16
_FIRST_SLIDES = 5  # a start may lie far out, where an envelope would hold it
_FOLLOW_EVERY = 16  # it divides both periods
_SURVEY_AT = 100  # the conditional at the initial point may have been of another shape
_MEMORY = 128  # sweeps over which trouble is averaged in tuning
_TROUBLED = 0.02
_AFFORDABLE = 50  # proposals for a draw, times 2ᵈ, up to which an envelope is enlarged


Method = BoxMethod | BinMethod
"""A kind of envelope over a `density`, which is `moving` if it changes from sweep to sweep.

It can `search` for an envelope, `place` that over this sweep's density, make a `transition` under
it and give a `line` to slide along. It returns an envelope `repaired` towards a state above it,
`followed` to where the chain is, or `surveyed` anew, and keeps no state of its own.
"""


def _form(envelope: Any) -> tuple[type, int]:
    """Its kind, and the number of elements that it is for."""
    return type(envelope), envelope[0].shape[-1 if isinstance(envelope, Boxes) else 0]


class Reporter(Protocol):
    """The step, as its updates see it."""

    tune: bool

    def report(self, draws: int, report: Report, failures: np.ndarray) -> None:
        """Count an update's `draws`, and what they took."""


class _Part:
    """Elements that are drawn together. Their `state` is that of the `last` draw, as bytes."""

    def __init__(self, method: Method, elements: np.ndarray) -> None:
        self.method: Any = method
        self.elements, self.last = elements, b""
        self.density, self.moving = method.density, method.moving
        self.lanes = self.density.value.size
        self.dimension = elements.size // self.lanes
        self.period = _PERIOD_IF_MOVING if self.moving else _PERIOD_IF_FIXED
        self.warped = bool((self.density.axes["kind"] != PLAIN).any())
        self.state, self.spare = ((np.zeros(elements.size), np.zeros(self.lanes)) for _ in range(2))


class RejectionMove(Move):
    """Draw the state of `program` in `parts`: each a method, and the elements that it moves.

    For each part a chain learns the ``envelope``, and the share of tuning sweeps that had
    ``trouble`` with it, and counts its ``sweeps``.
    """

    def __init__(
        self,
        step: Reporter,
        graph: ModelGraph,
        rvs: Sequence[Variable],
        program: Program,
        parts: Sequence[tuple[Method, np.ndarray]],
        stream: np.ndarray,
    ) -> None:
        self.programs = [program]
        self._step, self._program, self._stream = step, program, stream
        self._names, self._block = names_of(rvs), Block(graph, rvs, program.state)
        # PyMC's own guess can be NaN, as for a truncation far in a tail.
        self._origin = {name: np.where(np.isfinite(x), x, 0) for name, x in graph.point.items()}
        self._parts = [_Part(*part) for part in parts]
        self._search()
        self._compile(self._parts[0], self.found[0])

    def refresh(self) -> None:
        """Moving envelopes follow new observations like any change, until the next chain."""
        super().refresh()
        self._stale = True
        if not self._parts[0].moving:
            self._search()
            for chain, envelope in zip(self.learned or (), self.found, strict=False):
                chain["envelope"] = envelope

    def restore(self, learned: Any) -> None:
        """Take up a saved `learned` of any format, unless it is for other shapes."""
        chains = [] if learned is None else upgraded(learned)
        fits = [_form(chain["envelope"]) for chain in chains] == list(map(_form, self.found))
        self.learned = chains if fits else None

    def draw(self, point: Point) -> None:
        """Replace each part by a draw that is independent of it wherever the envelope covers."""
        if self.learned is None:
            if self._stale:
                self._search()
            self.learned = [{"envelope": x, "sweeps": 0, "trouble": 0.0} for x in self.found]
        self._program.load(point)
        values, chains = self._program.state, iter(self.learned)
        for part in self._parts:
            try:
                values[part.elements] = self._move(part, next(chains), values[part.elements])
            except UndefinedError as error:
                raise self._undefined(part, *error.args) from None
        self._block.store(point)

    def _search(self) -> None:
        """Search at the point that the step was built with."""
        self.found, self._stale = [], False
        for part in self._parts:
            self._program.load(self._origin)
            try:
                with explained(self._program), np.errstate(all="ignore"):
                    self.found.append(part.method.search(self._program.state[part.elements]))
            except EnvelopeError as error:
                refusal = f"{type(self._step).__name__} has no envelope for {self._names}."
                raise UnsupportedModelError(f"{refusal} {error}") from None
            part.last, part.density.failures[0] = b"", 0

    def _compile(self, part: _Part, envelope: Any) -> None:
        """Now, and not in sampling time."""
        method, density, state, stream = part.method, part.density, part.state, self._stream
        with explained(self._program):
            placed = method.place(envelope)[0] if part.moving else envelope
        self._defined_at = entry(defined_at, density, *state)
        self._transition = entry(method.transition, density, placed, state, state, stream)
        rng = np.random.default_rng(0)
        line = method.line(envelope, placed, state[0], stream_of(rng))
        self._slide = entry(slide, density, state, line, stream)

    def _move(self, part: _Part, chain: dict[str, Any], start: np.ndarray) -> np.ndarray:
        method, density, stream, state = part.method, part.density, self._stream, part.state
        # While the density stays the same, its value is known from the last move.
        if part.moving or part.last != start.tobytes():
            state = from_original(density.axes, start) if part.warped else start, state[1]
            self._defined_at(density, *state)
        envelope, moved, part.last = chain["envelope"], part.spare, b""
        placed, ending = method.place(envelope) if part.moving else (envelope, SMOOTH)
        report = self._transition(density, placed, state, moved, stream)
        sweeps = chain["sweeps"] = chain["sweeps"] + 1
        # Most sweeps skip this, which would take as long as their draw.
        is_eventful = ending != SMOOTH or report[2] or report[3] or chain["trouble"]
        if is_eventful or sweeps % _FOLLOW_EVERY < 2 or sweeps == _SURVEY_AT:
            for _ in range(self._slides(part, chain, ending, report)):
                line = method.line(envelope, placed, moved[0], stream)
                moved = self._slide(density, moved, line, stream)
            if self._step.tune or sweeps == 1:
                self._learn(part, chain, placed, state, moved[0], report)
        self._step.report(part.lanes, report, density.failures)
        end = restored(density.axes, moved[0][None])[0] if part.warped else moved[0]
        part.state, part.spare, part.last = moved, state, end.tobytes()
        return end

    def _slides(self, part: _Part, chain: dict[str, Any], ending: int, report: Report) -> int:
        (excess, _, _, stalled), sweeps = report, chain["sweeps"]
        if ending == ENDLESS:  # as at a degenerate start, which other steps will soon leave
            return sweeps % part.period == 0 and not self._step.tune
        if sweeps == 1 or stalled or ending != SMOOTH or chain["trouble"] > _TROUBLED:
            return part.dimension * (_FIRST_SLIDES if sweeps == 1 and excess else 1)
        return sweeps % part.period == 1

    def _learn(
        self, part: _Part, chain: dict[str, Any], placed: Any, old: State, x: Any, report: Report
    ) -> None:
        (excess, proposals, _, stalled), method, sweeps = report, part.method, chain["sweeps"]
        chain["trouble"] += ((excess > 1.0) - chain["trouble"]) / _MEMORY
        if excess and proposals < part.lanes * _AFFORDABLE << part.dimension:
            chain["envelope"] = method.repaired(chain["envelope"], placed, *old)
        elif part.moving and (stalled or sweeps % _FOLLOW_EVERY == 0):
            chain["envelope"] = method.followed(chain["envelope"], placed, x)
        if part.moving and sweeps == _SURVEY_AT:
            chain["envelope"] = method.surveyed(chain["envelope"], x)

    def _undefined(self, part: _Part, lane: int, w: np.ndarray) -> ValueError:
        x, problem = restored(part.density.axes, w[None])[0], "is NaN, +inf or mere rounding"
        self._program.state[part.elements] = x
        try:
            self._program.raise_cause()
        except ARITHMETIC as cause:
            problem = f"fails ({cause})"
        where = f"{self._names} = {x}"
        if part.lanes > 1:
            where = f"{self._block.element_name(int(part.elements[lane]))} = {x[lane]}"
        return ValueError(
            f"the logp {problem} at {where} (unconstrained scale), and the density has not faded "
            "on the way there, so the draws would miss a part of the posterior. Give the variable "
            "a proper prior that leaves out such values, or make the logp -inf there. Effects or a "
            "walk whose scale nears 0 are sound as a pm.Normal or a pm.GaussianRandomWalk"
        )
