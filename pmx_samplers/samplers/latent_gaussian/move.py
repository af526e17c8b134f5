"""A sweep of LatentGaussian, and its adaptation.

Beside the moves through the Gaussian approximation it has the slice updates of NUTS:
of θ with the block carried along, and of single elements with all others held.

Osmundsen, Kleppe and Liesenfeld (2021), Importance sampling-based transport map Hamiltonian Monte
Carlo for Bayesian hierarchical models, JCGS 30, 906–919.
"""

from typing import Any, NamedTuple

import numpy as np

from pmx_samplers.core.kernels import moments
from pmx_samplers.core.kernels.density import from_original
from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.core.slicing import SLICE_EVERY, AxisSlices
from pmx_samplers.errors import ZeroDensityError
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.latent_gaussian import adaptation
from pmx_samplers.samplers.latent_gaussian.analysis import LatentConditional
from pmx_samplers.samplers.latent_gaussian.approximation import Measurements
from pmx_samplers.samplers.latent_gaussian.kernels import sweep as kernels
from pmx_samplers.samplers.latent_gaussian.laplace import warm_up, widths
from pmx_samplers.samplers.latent_gaussian.transport import Transport

_EVIDENCE = 50  # the draws of a window that tell how well it mixes
_FEWEST_MEASURED, _MOST_MEASURED = 4, 32  # sweeps of a window
_BY_ELEMENT = "centre", "scales", "moments"


class Outcome(NamedTuple):
    """A sweep's `Report`; whether arithmetic failed where the density is not negligible; and the
    least effective draws per draw, over so many sweeps."""

    accept: float
    steps: int
    hyper_accept: float
    failures: int
    diverging: bool
    mixing: float
    sweeps: int


class LatentMove(Move):
    """One move of u and a few of θ. The block is empty if it has been integrated out.

    Its state has the approximation's ``settings`` and the ``proposal``; the ``moments`` of the
    ``count`` states in this window, or since tuning ended, and the ``centre`` and ``scales`` of
    the last one.
    """

    name, least_tuning = "latent_gaussian", 160

    def __init__(
        self,
        graph: ModelGraph,
        conditional: LatentConditional,
        random: Randomness,
        target_accept: float,
    ) -> None:
        self._random, self._target_accept = random, target_accept
        self._target = target = Transport(graph, conditional)
        self.programs, self._names, x = (
            target.programs,
            names_of(conditional.block.rvs or conditional.hyperparameters),
            target.state,
        )
        self._slice = AxisSlices(target.density, random.stream)
        self._shift = AxisSlices(target.shifted, random.stream) if target.hyper.size else None
        target.load_all(graph.point)
        self._place, self._is_stale, self._is_loaded = target.locate(), True, False
        arguments = self._place, True, x, adaptation.first_proposal(target.hyper, target.hyper)
        self._sweep = entry(kernels.sweep, target.model, *arguments, random.stream)
        self._record = entry(moments.record, moments.begun(x), 1, x)

    def init(self, point: Point) -> State:
        """At the nearest mode."""
        target, self._is_loaded = self._target, False
        if not self._enter(point):
            target.program.raise_cause()
            raise ZeroDensityError(
                f"LatentGaussian cannot start from the logp of {self._names}: it is not finite at "
                "or near the present point. Pass `initvals` of positive density"
            )
        if not (found := warm_up(target, self._random.rng)):
            raise np.linalg.LinAlgError(
                f"the precision of {self._names} is not finite and positive definite: the "
                "posterior is improper, or a scale is 0 or infinite. Give the block and its "
                "scales proper priors"
            )
        (settings, scales), x = found, target.state.copy()
        target.store(point)
        return {
            "settings": settings,
            "proposal": adaptation.first_proposal(target.hyper, scales),
            "centre": x,
            "scales": np.r_[scales, np.ones(target.block.size)],
            "moments": moments.begun(x),
            **{"count": 1, "mixing": 1.0, "measured": None, "spread": None, "path": []},
        }

    def step(self, point: Point, state: State, sweep: int) -> Outcome:
        target, is_sound = self._target, True
        if target.program.is_moving or not self._is_loaded:
            target.load_all(point)
            self._is_loaded = self._is_stale = True
        else:
            target.values.load(point)
        is_poor = adaptation.is_poor(state["proposal"], state["mixing"], target.state.size)
        if is_poor or sweep % SLICE_EVERY == 0:
            is_sound = self._slice_along_an_axis(state["centre"], state["scales"])
        arguments = self._is_stale, target.basis.coordinates(target.block), state["proposal"]
        self._place, report = self._sweep(
            target.model, self._place, *arguments, self._random.stream
        )
        self._is_stale = False
        state["count"] += 1
        target.store(point)
        mixing = self._record(state["moments"], state["count"], target.state)
        return Outcome._make((*report, not (is_sound and report[1]), mixing, state["count"]))

    def adapt(self, point: Point, state: State, info: Any, schedule: Schedule) -> None:
        target, count = self._target, state["count"]
        state["mixing"] = info.mixing if count > _EVIDENCE else state["mixing"]
        state["proposal"] = adaptation.steered(
            state["proposal"], info[:4], count, self._target_accept
        )
        state["path"].append(target.hyper.copy())
        if schedule.is_among(min(max(schedule.sweep // 16, _FEWEST_MEASURED), _MOST_MEASURED)):
            with np.errstate(all="ignore"):
                new = target.approximation.measure(self._random.rng, state["spread"])
                state["measured"] = state["measured"].joined(new) if state["measured"] else new
        if schedule.ends_window:
            self._end_window(state)

    def freeze(self, point: Point, state: State) -> None:
        if state["path"]:
            self._target.load_all(point)
            self._fit_proposal(state)
            state.update(path=[], measured=None, spread=None, count=1)
            state["moments"] = moments.begun(self._target.state)

    def resume(self, state: State) -> State | None:
        target, self._is_loaded = self._target, False
        fits = target.approximation.fits(state["settings"])
        if not target.block.size:  # older releases kept a Gaussian block in the state
            size = target.state.size
            state = state | {name: state[name][..., :size].copy() for name in _BY_ELEMENT}
        if not (fits and state["centre"].size == target.state.size):
            return None
        target.approximation.use(state["settings"])
        return state | {
            "proposal": kernels.Proposal(*state["proposal"]),
            "measured": state["measured"] and Measurements(*state["measured"]),
        }

    def refresh(self, state: State | None) -> None:
        super().refresh(state)
        self._is_loaded = False

    def _enter(self, point: Point) -> bool:
        """Whether the density is positive there."""
        target = self._target
        target.load_all(point)
        target.state[:] = from_original(target.density.axes, target.state)
        return bool(np.isfinite(target.log_density()))

    @np.errstate(all="ignore")
    def _end_window(self, state: State) -> None:
        target = self._target
        target.use(settings := target.approximation.fitted(state["measured"]))
        if target.hold():
            state["settings"] = settings
        else:
            target.use(state["settings"])
        state["centre"], scales = moments.mean_and_scale(state["moments"], state["count"])
        state["scales"] = np.where(scales > 0, scales, state["scales"])
        self._fit_proposal(state)
        state.update(spread=state["measured"].spread, measured=None)
        state.update(moments=moments.begun(target.state), count=1)

    def _fit_proposal(self, state: State) -> None:
        """Draws from a narrow proposal would only confirm it, so the density has a say too."""
        least = widths(self._target, adaptation.scales_of(state["proposal"])) / 4
        state["proposal"] = adaptation.fitted(state["proposal"], state["path"], least)
        self._is_stale = True

    def _slice_along_an_axis(self, centre: np.ndarray, scales: np.ndarray) -> bool:
        """False if the logp failed where the density is not negligible."""
        target, rng, shift = self._target, self._random.rng, self._shift
        if shift and rng.random() < 0.5:
            axis = int(rng.random() * target.hyper.size)
            if not target.hold():
                return False
            is_sound = shift(axis, centre[axis], scales[axis])
            target.carry()
            return is_sound
        axis = int(rng.random() * target.state.size)
        return self._slice(axis, centre[axis], scales[axis])
