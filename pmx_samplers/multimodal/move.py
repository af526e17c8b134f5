"""Jumps of a few choices together with their parameters, between the modes that a search found."""

from dataclasses import dataclass, replace

import numpy as np

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.kernels.density import from_original
from pmx_samplers.core.logp_check import verify_total
from pmx_samplers.core.move import Move, Owner, explained
from pmx_samplers.core.slicing import REVIEW_AT, SCAN_AT
from pmx_samplers.core.target import density_of
from pmx_samplers.graph.model import Point
from pmx_samplers.jit.native import entry
from pmx_samplers.multimodal.analysis import RivalConditional
from pmx_samplers.multimodal.kernels.jumps import Fit, Rivals, jump, weighty_rivals
from pmx_samplers.multimodal.kernels.search import RivalSearch

_CHOOSE_AT = (1, SCAN_AT, 2 * SCAN_AT, REVIEW_AT)  # sweeps of tuning


@dataclass(frozen=True)
class Known:
    """What a chain has found, and the `rivals` among that. Its arrays are never written to."""

    fits: list[Fit]
    rivals: Rivals | None = None
    sweeps: int = 0
    has_searched: bool = False


class JumpMove(Move):
    """It goes last, when no variable is integrated out. Without rivals it costs nothing.

    The search along a single choice is made once for all chains. Any other may miss a mode, so each
    chain makes its own, and R-hat can tell.
    """

    learned: Known | None
    _shared: list[Fit] | None

    def __init__(self, conditional: RivalConditional, step: Owner) -> None:
        graph, rvs = conditional.graph, conditional.rvs
        self._program = program = Program(graph, [[conditional.logp]], rvs)
        self.programs = [program, Program(graph, [[conditional.prior]], rvs, program.state)]
        self._density, prior = (density_of(x, conditional.axes) for x in self.programs)
        self._block, self._is_integer = Block(graph, rvs, program.state), conditional.is_integer
        self._search = RivalSearch(self._density, prior, conditional.parameters, self._is_integer)
        self._origin, self._step, self._shared = graph.point, step, None
        self._is_shared = program.state.size == conditional.parameters + 1 and not program.parents
        verify_total(conditional.joint, rvs, program)
        with explained(*self.programs):
            self._common_fits()
            self._search.climb(self._loaded(graph.point), set())  # compiles it now
        x = program.state
        self._jump = entry(jump, self._density, Rivals(x[None], x[None, None]), x, step.stream)

    def refresh(self) -> None:
        super().refresh()
        self._shared = None

    def restore(self, learned: Known | None) -> None:
        size = self._is_integer.size
        is_mine = isinstance(learned, Known) and all(x.size == size for x, _ in learned.fits)
        self.learned = learned if is_mine else None

    def draw(self, point: Point) -> None:
        if self.learned is None or self._step.tune or not self.learned.has_searched:
            self._learn(point)
        assert self.learned
        if rivals := self.learned.rivals:
            x = self._loaded(point, self._step.rng.random(self._is_integer.size))
            x = self._jump(self._density, rivals, x, self._step.stream)
            self._program.state[:] = np.where(self._is_integer, np.floor(x), x)
            self._block.store(point)

    def _learn(self, point: Point) -> None:
        known = self.learned or Known(self._common_fits(), has_searched=self._is_shared)
        self.learned = known = replace(known, sweeps=known.sweeps + 1)
        is_due = not known.has_searched and (known.sweeps == SCAN_AT or not self._step.tune)
        if is_due or known.sweeps in _CHOOSE_AT:
            x = self._loaded(point)
            fits = self._search(x, self._step.rng) if is_due else known.fits
            own = self._search.climb(x, set())
            fits = [*fits, own] if own else fits
            rivals = weighty_rivals(self._density, fits, own)
            self.learned = Known(fits, rivals, known.sweeps, known.has_searched or is_due)

    def _common_fits(self) -> list[Fit]:
        if self._is_shared and self._shared is None:
            self._shared = self._search(self._loaded(self._origin), np.random.default_rng(0))
        return self._shared or []

    def _loaded(self, point: Point, fractions: np.ndarray | float = 0.5) -> np.ndarray:
        for program in self.programs:
            program.load(point)
        return from_original(self._density.axes, self._program.state) + fractions * self._is_integer
