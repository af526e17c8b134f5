"""How a chain of LatentGaussian starts and tunes, and the moves that rest on neither.

Those are the slice moves and hops of NUTS: of θ with the block carried along, and of single
elements with all others held.
"""

import copy
from collections.abc import Callable

import numpy as np
from scipy import special

from pmx_samplers.core.kernels.density import from_original
from pmx_samplers.core.move import Hamiltonian, Move
from pmx_samplers.core.slicing import REVIEW_AT, SCAN_AT, SLIDE_EVERY, Slider
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.native import entry
from pmx_samplers.multimodal.kernels.axis_jumps import find_hops, hop
from pmx_samplers.samplers.latent_gaussian.adaptation import SMALL_STATE, Chain, first_moves
from pmx_samplers.samplers.latent_gaussian.analysis import LatentConditional
from pmx_samplers.samplers.latent_gaussian.kernels import moments
from pmx_samplers.samplers.latent_gaussian.kernels import sweep as kernels
from pmx_samplers.samplers.latent_gaussian.laplace import Mode, find_possible, widths
from pmx_samplers.samplers.latent_gaussian.modes import find_modes, leap
from pmx_samplers.samplers.latent_gaussian.transport import Target

LEAST_TUNING = 160
"""Sweeps. What `pm.sample` does not give of them is made up for, unseen, before the first draw."""

_EVIDENCE = 50  # the draws of a window that tell how well it mixes


class LatentMove(Move):
    """One move of u and a few of θ.

    `last` has their `Report`, whether arithmetic failed at a density that had not faded, and the
    least effective draws per draw.
    """

    learned: Chain | None

    def __init__(
        self, graph: ModelGraph, conditional: LatentConditional, step: Hamiltonian
    ) -> None:
        self._step, self._names = step, names_of(conditional.block.rvs)
        self._target = target = Target(graph, conditional)
        self.programs, state = target.programs, target.state
        self._slide = Slider(target.joint, step.stream)
        self._shift = Slider(target.shifted, step.stream) if target.hyper.size else None
        self._origin = graph.point
        self._known: list[Mode] | None = None
        target.load(graph.point)
        self._place, self._is_stale, self._is_loaded = target.locate(), True, False
        arguments = self._place, True, state, first_moves(target.hyper, target.hyper), step.stream
        self._sweep = entry(kernels.sweep, target.model, *arguments)
        self._record = entry(moments.record, moments.begun(state), 1, state)

    def refresh(self) -> None:
        super().refresh()
        self._is_loaded, self._known = False, None

    def restore(self, learned: Chain | None) -> None:
        target, self.learned, self._is_loaded = self._target, None, False
        is_alike = learned and learned.centre.size == target.state.size
        if learned and is_alike and target.stand_in.fits(learned.settings):
            self.learned = copy.deepcopy(learned)
            target.stand_in.use(learned.settings)

    def draw(self, point: Point) -> None:
        target = self._target
        if target.has_parents or not self._is_loaded:
            target.load(point)
            self._is_loaded = self._is_stale = True
        else:
            target.values.load(point)
        chain = self.learned or self._start()
        if not (self._step.tune or chain.is_tuned):
            self._end_tuning(chain)
        self._advance(chain)
        target.values.store(point)

    def _advance(self, chain: Chain) -> None:
        target = self._target
        chain.sweeps += 1
        is_sound = True
        if chain.is_troubled or chain.sweeps % SLIDE_EVERY == 0:
            is_sound = self._slid(chain)
        if chain.modes[1:]:
            chain.has_hopped |= leap(target, chain.modes, self._step.rng)
            target.use(chain.settings)
        if any(chain.hops):
            self._hop(chain)
        y = target.basis.coordinates(target.block)
        self._place, report = self._sweep(
            target.model, self._place, self._is_stale, y, chain.moves, self._step.stream
        )
        self._is_stale = False
        chain.count += 1
        mixing = self._record(chain.sums, chain.count, target.state)
        self.last = report, not (is_sound and report[1]), mixing
        if not chain.is_tuned:
            chain.mixing = mixing if chain.count > _EVIDENCE else chain.mixing
            self._learn(chain, report)

    def _start(self) -> Chain:
        """In a mode that is drawn by its mass, with leaps to the others."""
        target, rng = self._target, self._step.rng
        target.state[:] = from_original(target.joint.axes, target.state)
        if not find_possible(target, rng):
            target.programs[0].raise_cause()
            raise ValueError(
                f"LatentGaussian cannot start from the logp of {self._names}: it is not finite at "
                "or near the present point. Pass `initvals` of positive density"
            )
        with np.errstate(all="ignore"):
            modes = find_modes(target, rng, self._usual_modes())
        if not modes:
            raise np.linalg.LinAlgError(
                f"the precision of {self._names} is not finite and positive definite: the "
                "posterior is improper, or a scale is 0 or infinite. Give the block and its "
                "scales proper priors"
            )
        shares = special.softmax(np.nan_to_num([mode.mass for mode in modes]))
        mode = modes[chosen := rng.choice(len(modes), p=shares)]
        mode.enter(target)
        scales = np.r_[mode.scales, np.ones(target.block.size)]
        moves, sums = first_moves(mode.hyper, mode.scales), moments.begun(mode.state)
        self.learned = chain = Chain(mode.settings, moves, mode.state, scales, sums)
        if not target.has_parents:  # or else the masses move with those
            chain.elsewhere = 1.0 - shares[chosen]
        chain.modes = modes
        return chain

    def _usual_modes(self) -> list[Mode]:
        """Those found from the step's own point. All chains share them, if nothing else moves."""
        target, rng = self._target, np.random.default_rng(0)
        if self._known is None and not target.has_parents:
            state = target.state.copy()
            target.values.load(self._origin)
            target.state[:] = from_original(target.joint.axes, target.state)
            self._known = find_modes(target, rng) if find_possible(target, rng) else []
            target.state[:] = state
        return self._known or []

    def _learn(self, chain: Chain, report: kernels.Report) -> None:
        target = self._target
        chain.learn(report, self._step.target_accept)
        chain.path.append(target.hyper.copy())
        if chain.is_surveying:
            with np.errstate(all="ignore"):
                survey = target.stand_in.survey(self._step.rng, chain.spread)
                chain.survey = chain.survey + survey if chain.survey else survey
        if chain.sweeps == chain.window_end:
            self._end_window(chain)
        if chain.sweeps == SCAN_AT:
            self._scan(chain)
        elif chain.sweeps == REVIEW_AT and not chain.has_hopped:
            chain.hops = [], []

    def _end_window(self, chain: Chain) -> None:
        target, survey = self._target, chain.survey
        assert survey
        with np.errstate(all="ignore"):
            target.use(settings := target.stand_in.fitted(survey))
        if target.hold():
            chain.settings = settings
        else:
            target.use(chain.settings)
        chain.centre, scales = moments.mean_and_scale(chain.sums, chain.count)
        chain.scales = np.where(scales > 0, scales, chain.scales)
        # A few draws from a narrow proposal would only confirm it.
        is_early = chain.sweeps < LEAST_TUNING
        with np.errstate(all="ignore"):
            chain.fit_proposal(widths(target, chain.proposal_scales) / 4 if is_early else 0.0)
        chain.spread, chain.survey = survey.spread, None
        chain.sums, chain.count = moments.begun(target.state), 1
        chain.window_end, self._is_stale = 2 * chain.window_end, True

    def _end_tuning(self, chain: Chain) -> None:
        while chain.sweeps < LEAST_TUNING:
            self._advance(chain)
        chain.fit_proposal(0.0)
        chain.is_tuned, chain.path, chain.survey, chain.spread = True, [], None, None
        chain.sums, chain.count = moments.begun(self._target.state), 1

    def _slid(self, chain: Chain) -> bool:
        """Move along a random axis. False if the logp failed where the density has not faded."""
        target, rng, shift = self._target, self._step.rng, self._shift
        if shift and rng.random() < 0.5:
            axis = int(rng.random() * target.hyper.size)
            return self._carrying(lambda: shift(axis, chain.centre[axis], chain.scales[axis]))
        axis = int(rng.random() * target.state.size)
        return self._slide(axis, chain.centre[axis], chain.scales[axis])

    def _scan(self, chain: Chain) -> None:
        target, rng = self._target, self._step.rng
        state, hyper, size = target.state.copy(), target.hyper.copy(), target.hyper.size
        is_large = state.size > SMALL_STATE
        if size and target.hold():
            hops = find_hops(target.shifted, hyper, chain.scales[:size], rng, is_costly=is_large)
            chain.hops[0].extend(hops)
        if not is_large:
            chain.hops[1].extend(find_hops(target.joint, state, chain.scales, rng))
        target.state[:] = state

    def _hop(self, chain: Chain) -> None:
        target = self._target

        def hopped(kind: int) -> bool:
            density = (target.shifted, target.joint)[kind]
            start = density.point.copy()
            density.point[:] = end = hop(density, start, chain.hops[kind], self._step.rng)
            chain.has_hopped |= end is not start
            return True

        if chain.hops[0]:
            self._carrying(lambda: hopped(0))
        if chain.hops[1]:
            hopped(1)

    def _carrying(self, move: Callable[[], bool]) -> bool:
        """Make a move of θ at the present u."""
        if not self._target.hold():
            return False
        is_sound = move()
        self._target.carry()
        return is_sound
