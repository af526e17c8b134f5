"""The climb to a mode of the outer elements, with the inner ones integrated out by Laplace."""

import heapq
from functools import partial
from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.density import Density, evaluate_rows
from pmx_samplers.core.kernels.failure import noise_onset, sought_rows
from pmx_samplers.jit.callback import PythonCallback
from pmx_samplers.jit.native import entry
from pmx_samplers.multimodal.analysis import JumpConditional
from pmx_samplers.multimodal.kernels import laplace, transport
from pmx_samplers.multimodal.kernels.newton import ENDLESS, approach_mode
from pmx_samplers.multimodal.profiles import DEEP, Along, Profile

_ROUNDS = 6
_EVALUATIONS = 12  # of Newton's method without a gradient, for each entry of its Hessian
_CALL_COST, _PROFILE_COST = 1500, 50_000  # of the Python around a fit, and around a profile
_HEAT = 0.25  # so that differences span a standard deviation, and see past the errors of a fit
_NODES = 96  # along a choice
_HALVINGS = 5, 24  # of its steep cells: those of a real stay steep at a jump
_REACH = 1e7  # of a profile, in standard deviations
_BINARY_SCALE = 0.4


class Mode(NamedTuple):
    """Its rough standard deviations and log mass, and the log density at its centre."""

    centre: np.ndarray
    scales: np.ndarray
    mass: float
    peak: float


class Ascent:
    """Calling it climbs. It counts its arithmetic, and ends a climb early when none is `left`.

    Attributes
    ----------
    lower, upper, is_binary, sizes
        For each element: its bounds, whether it has two values, and the size of its variable.
    spreads
        The standard deviations of the prior, roughly.
    fit_cost
        That of the last fit.
    """

    spreads: np.ndarray

    def __init__(self, model: laplace.Model, conditional: JumpConditional) -> None:
        self.model, self.conditional, x = model, conditional, model.density.point
        self.lower, self.upper = conditional.axes["lower"], conditional.axes["upper"]
        self.is_binary = conditional.is_integer & (self.upper - self.lower == 2)
        sizes = [conditional.graph.size([rv]) for rv in conditional.rvs]
        self.sizes, self.has_inner = np.repeat(sizes, sizes), bool(conditional.is_inner.any())
        self.fit_cost, self._limit = conditional.cost, 0.0
        self._climb, self.height = (
            entry(transport.climb, model, x, x),
            partial(entry(laplace.height, model, x), model),
        )
        entry(evaluate_rows, model.density, x[None])  # now, and not in sampling time
        entry(noise_onset, model.density, x, x, x)
        self.hyper = np.flatnonzero(~conditional.is_inner & ~conditional.is_choice)
        self._callback = PythonCallback(self._weigh_hyper)
        axes, y = conditional.axes[self.hyper], np.zeros(self.hyper.size)
        self._marginal = Density(self._callback.handle, y, np.zeros(1), axes, np.zeros(1, int))
        self._plain = model.density._replace(point=x[: y.size], axes=axes)  # they come first
        if self.hyper.size:
            self._approach = entry(approach_mode, self._marginal, y, np.eye(1))

    def begin(
        self, start: np.ndarray, draws: list[np.ndarray], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Take the ranges and the units of the elements from some draws of the prior."""
        self._rng, self._ends = (
            rng,
            np.array([np.min([start, *draws], 0), np.max([start, *draws], 0)]),
        )
        spreads = np.ptp(self._ends, axis=0) / 4
        self.spreads = np.where(self.is_binary, _BINARY_SCALE, np.where(spreads > 0, spreads, 1.0))
        return draws

    def noted(self, x: np.ndarray) -> np.ndarray:
        """One more draw of the prior."""
        self._ends = np.array([np.minimum(x, self._ends[0]), np.maximum(x, self._ends[1])])
        self.model.work[0] += _PROFILE_COST
        return x

    def allow(self, budget: float) -> None:
        """So much is `left` from now on."""
        self._limit = self.model.work[0] + budget

    @property
    def left(self) -> float:
        return float(self._limit - self.model.work[0])

    @np.errstate(all="ignore")
    def __call__(
        self,
        start: np.ndarray,
        guesses: np.ndarray,
        varied: np.ndarray,
        with_hyper: bool,
        best: Mode | None = None,
    ) -> Mode | None:
        """The mode above, in the inner elements, the `varied` choices and maybe `hyper`.

        Most climbs end at the `best` so far.
        """
        x, scales = start.copy(), guesses.copy()
        outer = ~self.conditional.is_inner
        x[self.conditional.is_integer] = np.floor(x[self.conditional.is_integer]) + 0.5
        mass, is_mode = self._fit(x, scales)
        for _ in range(_ROUNDS):
            if mass == -np.inf or (with_hyper and not self._improve_hyper(x, scales)):
                return None
            before = x.copy()
            self._flip(x, scales, varied[self.is_binary[varied]])
            for i in varied[~self.is_binary[varied]]:
                self._move_to_best(x, scales, i)
            mass, is_mode = self._fit(x, scales)
            if best and np.all(np.abs(x - best.centre) < np.minimum(scales, best.scales)):
                return best
            if np.all((np.abs(x - before) < scales)[outer]) or self.left < 0:
                break
        mass += np.log(scales[outer]).sum()
        return Mode(x, scales, mass, self.height(x)) if is_mode and np.isfinite(mass) else None

    def are_one(self, one: Mode, other: Mode) -> bool:
        """Whether no valley lies between them, or they differ only in the labels of components."""
        if one is other or (
            self.conditional.has_components
            and abs(one.peak - other.peak) + abs(one.mass - other.mass) < 0.3
        ):
            return True
        distances = np.abs(one.centre - other.centre) / (one.scales + other.scales)
        if np.any((distances > np.where(self.is_binary, 1, 3))[~self.conditional.is_inner]):
            return False
        if min(np.abs(np.log(one.scales / other.scales)).max(), abs(one.peak - other.peak)) > 3:
            return False  # a spike on a slope
        ways = (one.centre + share * (other.centre - one.centre) for share in (0.5, 0.3, 0.8))
        return all(self.height(x) > min(one.peak, other.peak) - 1.0 for x in ways)

    def error_at(self, mode: Mode) -> float:
        """By how much its mass exceeds that of a fit at its centre."""
        outer = np.log(mode.scales[~self.conditional.is_inner]).sum()
        return mode.mass - outer - self._fit(mode.centre.copy(), mode.scales.copy())[0]

    def heights(self, points: np.ndarray) -> np.ndarray:
        """The log density at each row."""
        return sought_rows(self.model.density, points)[:, 0]

    def along(self, x: np.ndarray, i: int, nodes: np.ndarray) -> np.ndarray:
        """The log density, with all but one element held."""
        density = self.model.density
        density.point[:] = x
        self.model.work[0] += nodes.size * self.conditional.cost + _PROFILE_COST / 4
        part = density._replace(point=density.point[i : i + 1], axes=density.axes[i : i + 1])
        return sought_rows(part, nodes[:, None])[:, 0]

    def refitted(self, mode: Mode, i: int, nodes: np.ndarray) -> np.ndarray:
        """The same with the other inner elements integrated out. Hyperparameters follow each
        other, as where a pattern is signal to one of them and noise to another."""
        masses, is_inner = np.empty(nodes.size), self.model.is_inner
        was_inner, is_inner[i] = is_inner[i], False
        for place, node in enumerate(nodes):
            x, scales = mode.centre.copy(), mode.scales.copy()
            x[i] = node
            mass = self._fit(x, scales)[0]
            for j in self.hyper[self.hyper != i] if i in self.hyper else ():
                if mass > mode.mass - DEEP - x.size and self.left > 0:
                    mass = self._newton_step(x, scales, j, mass)
            masses[place] = mass
        is_inner[i] = was_inner
        return masses

    def span(self, i: int, seen: np.ndarray) -> tuple[float, float]:
        """The range in which the prior has mass, or that values were `seen` in, and some more."""
        low, high = min(self._ends[0, i], seen.min()), max(self._ends[1, i], seen.max())
        low, high, margin = (
            1.5 * low - 0.5 * high,
            1.5 * high - 0.5 * low,
            0.5 * self.conditional.is_integer[i],
        )
        if self.upper[i] - self.lower[i] < 100 * (high - low + margin):
            low, high = -np.inf, np.inf
        return max(low, self.lower[i] + margin), min(high, self.upper[i] - margin)

    def profile(
        self, along: Along, x: np.ndarray, scales: np.ndarray, i: int, size: int, seen: np.ndarray
    ) -> Profile:
        """At about so many nodes: even ones, and some at every order of magnitude from `x`."""
        is_integer, (low, high) = self.conditional.is_integer[i], self.span(i, seen)
        if is_integer and self.upper[i] - self.lower[i] <= size:
            return Profile.of(along, np.arange(self.lower[i], self.upper[i]), True)
        levels = (np.arange(size // 2) + self._rng.random()) / (size // 2)
        reach = min(_REACH, (self.upper[i] - self.lower[i]) / scales[i])
        ladder = x[i] + scales[i] * np.sinh(np.arcsinh(reach) * (2 * levels - 1))
        nodes = np.concatenate([low + (high - low) * levels, ladder, seen, [x[i], low, high]])
        return Profile.of(
            along, nodes[(self.lower[i] < nodes) & (nodes < self.upper[i])], is_integer
        )

    def _fit(self, x: np.ndarray, scales: np.ndarray) -> tuple[float, bool]:
        work = self.model.work
        before, found = work[0], self._climb(self.model, x, scales)
        work[0] += _CALL_COST
        self.fit_cost += 0.25 * (work[0] - before - self.fit_cost)
        return found

    def _improve_hyper(self, x: np.ndarray, scales: np.ndarray) -> bool:
        """False if they run off."""
        if not (hyper := self.hyper).size:
            return True
        self._held = x.copy(), scales.copy(), -np.inf
        density, width = (self._marginal, _HEAT**-0.5) if self.has_inner else (self._plain, 1.0)
        if not self.has_inner:
            self.height(x)  # which loads the choices
            self.model.work[0] += _EVALUATIONS * (hyper.size + 1) ** 2 * self.conditional.cost
        centre, columns, _, ending = self._approach(
            density, x[hyper], np.diag(width * scales[hyper])
        )
        x[:], scales[:], _ = self._held
        x[hyper], scales[hyper] = centre, np.linalg.norm(columns, axis=0) / width
        return bool(ending != ENDLESS)

    def _weigh_hyper(self) -> None:
        """Each fit starts from the best so far."""
        x, scales = self._held[0].copy(), self._held[1].copy()
        x[self.hyper] = self._marginal.point
        mass = self._fit(x, scales)[0]
        self._marginal.value[0] = _HEAT * mass
        if mass > self._held[2]:
            self._held = x, scales, mass

    def _newton_step(self, x: np.ndarray, scales: np.ndarray, i: int, mass: float) -> float:
        """Uphill in one hyperparameter. Returns the new mass."""

        def at(steps: float) -> tuple[float, float]:
            y = x.copy()
            y[i] += 2 * steps * scales[i]
            return self._fit(y, scales.copy())[0], steps

        tried = [(mass, 0.0), left := at(-1), right := at(1)]
        if abs(rise := (right[0] - left[0]) / 2) > 1 and np.isfinite(rise):
            tried.append(at(rise / max(2 * mass - left[0] - right[0], abs(rise) / 8)))
        x[i] += 2 * max(tried)[1] * scales[i]
        return max(tried)[0]

    def _flip(self, x: np.ndarray, scales: np.ndarray, indicators: np.ndarray) -> None:
        """Flip the one that gains most, again and again. An old gain is checked only when its turn
        comes (Minoux 1978)."""
        mass = self._fit(x, scales)[0] if indicators.size else 0.0
        queue = [(-np.inf, i) for i in self._rng.permutation(indicators).tolist()]
        while queue and queue[0][0] < 0:
            i, y, own = heapq.heappop(queue)[1], x.copy(), scales.copy()
            y[i] = self.lower[i] + self.upper[i] - x[i]
            if not (gain := self._fit(y, own)[0] - mass) > 1e-9:
                continue
            if queue and gain < -0.9 * queue[0][0]:
                heapq.heappush(queue, (-gain, i))
            else:
                x[:], scales[:], mass = y, own, mass + gain

    def _move_to_best(self, x: np.ndarray, scales: np.ndarray, i: int) -> None:
        """To the best value of one choice, given all else."""
        along = partial(self.along, x, i)
        profile = self.profile(along, x, scales, i, _NODES, x[i : i + 1])
        profile = profile.resolved(along, 3.0, _HALVINGS[bool(profile.is_integer)])
        if profile.values.max() > -np.inf:
            peak = int(profile.values.argmax())
            x[i], scales[i] = profile.nodes[peak], profile.width(peak)
