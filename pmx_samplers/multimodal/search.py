"""The search for modes: climbs from draws of the prior, then a look along each element.

Tjelmeland and Hegstad (2001), Mode jumping proposals in MCMC, Scandinavian Journal of Statistics
28, 205–223.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import numpy as np

from pmx_samplers.core.cost import CALL_COST
from pmx_samplers.core.kernels.failure import NEGLIGIBLE, noise_onset
from pmx_samplers.multimodal.ascent import Ascent, Mode
from pmx_samplers.multimodal.profiles import DEEP, VISIBLE, Profile

_MOST_MODES = 32
_LEAST_CLIMBS, _CLIMBS_A_MODE = 6, 6
_CLIMBING, _PROBING = 0.6, (0.03, 0.3)  # shares of the budget; the greater for a free form
_PATIENCE = 3.0  # budgets for more climbs, once there are two modes
_PRIMES = (2, 3, 5, 7)  # one for each dimension in which probes can be dense
_MOST_PROBES, _NUDGE = 16_000, 1e-6  # and their step towards a mode
_FEW_VALUES, _FAR = 10, 10.0  # of a label; on a log scale
_FEW = 8  # choices that are all improved in a climb, whichever were varied
_INDEXES = 2  # integers of few values, each of which is then a mode
_ROUGH = 0.5  # the error of the log odds of two modes, from which normals are not enough
_RUN = 32  # indicators that are switched on together, unless all are at most twice as many
_NODES, _REFITS = (48, 800), (16, 512)  # of a look along one element, the least and the most
_RUGGED_BUDGET = 1e8  # about half a second, for a density that has shown many peaks


class ModeSearch:
    """One chain's search, within a `budget` of arithmetic. `draw` puts a prior's draw into a point.

    Attributes
    ----------
    modes
        Those that are not negligible, the heaviest first.
    own
        The mode above the chain's point, if there is one.
    profiles
        For each element that is to be redrawn from a table.
    """

    def __init__(
        self,
        ascent: Ascent,
        draw: Callable[[np.ndarray], np.ndarray],
        start: np.ndarray,
        budget: float,
        rng: np.random.Generator,
    ) -> None:
        self._ascent, self._draw, self._rng, self._start = ascent, draw, rng, start
        self._found: list[Mode] = []
        self.profiles: dict[int, Profile] = {}
        self._choices = np.flatnonzero(ascent.conditional.is_choice)
        is_few = ascent.conditional.is_integer & (ascent.upper - ascent.lower <= _FEW_VALUES)
        self._is_index = is_few & (is_few.sum() <= _INDEXES and ascent.has_inner)
        has_effects = ascent.conditional.is_inner.sum() > _FEW
        ascent.model.by_quantiles[0] = has_effects and self._is_index.any()
        draws = ascent.begin(start, [draw(start) for _ in range(4)], rng)
        ascent.allow(2 * budget)
        self.own = self._climb(start, self._choices)
        if self.own and self._switches(self.own.centre, start):
            self.own = self.own._replace(centre=start)  # the chain may be unable to follow
        ascent.allow(_CLIMBING * budget)
        for tries, (x, varied) in enumerate(self._starts(draws)):
            enough = _LEAST_CLIMBS * (1 + self._choices.size)
            enough += _CLIMBS_A_MODE * (len(self._found) - 1)
            if tries >= enough or ascent.left + _PATIENCE * budget * self.is_multimodal <= 0:
                break
            self._climb(x, varied, tries % 4 != 3 and not self._is_across(x))
        if self._found:
            self._probe(_PROBING[ascent.conditional.is_free_form] * budget)
            self._look_along_each(best := self._found[0], (1 - _CLIMBING) * budget)
            # What an index switches on has modes that cannot be seen while it is off.
            others = [x for x in self._found if self._switches(x.centre, best.centre)]
            for other in others[:_INDEXES] if self._is_index.any() else ():
                self._look_along_each(other, (1 - _CLIMBING) * budget)
        if ascent.model.by_quantiles[0]:
            ascent.model.by_quantiles[0] = self._are_normals_rough()
        top = max((mode.mass for mode in self._found), default=0.0)
        self.modes = [mode for mode in self._found[:_MOST_MODES] if mode.mass > top - NEGLIGIBLE]

    @property
    def is_multimodal(self) -> bool:
        """By what has been found so far. Only a posterior with one mode is in a hurry."""
        masses = [mode.mass for mode in self._found[:2]]
        has_second = len(masses) > 1 and masses[1] > masses[0] - VISIBLE
        return has_second or any(x.is_rugged for x in self.profiles.values())

    def _starts(self, draws: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each is the best mode so far with a run of choices anew, and with those."""
        ascent, rng, choices = self._ascent, self._rng, self._choices
        indicators = choices[ascent.is_binary[choices]]
        if choices.size > 1 and not ascent.has_inner:  # ties are met where all labels are alike
            lower, width = ascent.lower[choices], np.min((ascent.upper - ascent.lower)[choices])
            for value in range(int(width) * (width <= _FEW_VALUES)):
                x = self._best.copy()
                x[choices] = lower + value + 0.5
                yield x, choices
        # Two that only pay together are found by switching many on, and then the useless ones off.
        first = 0 if indicators.size <= 2 * _RUN else -int(rng.integers(_RUN))
        length = indicators.size if indicators.size <= 2 * _RUN else _RUN
        for at in range(first, indicators.size, length - length // 4 or 1):
            x, run = self._best.copy(), indicators[max(at, 0) : at + length]
            x[run] = ascent.upper[run] - 0.5
            yield x, run
            if length == indicators.size:
                break
        # A likelihood may be even in the inner elements, or in all that are on their own scale.
        conditional = ascent.conditional
        is_plain = ~conditional.is_choice & np.isinf(conditional.axes["limit"])
        mirrors = [conditional.is_inner, is_plain]
        for is_mirrored in mirrors[: 1 if np.array_equal(mirrors[0], is_plain) else 2]:
            yield self._possible(np.where(is_mirrored, -self._best, self._best)), choices[:0]
        wide = choices[~ascent.is_binary[choices]]
        for i in wide if 1 < choices.size <= _FEW and self._found else ():
            if conditional.is_integer[i] and ascent.lower[i] > -_FAR:  # it may be a duration
                yield self._shortened(i, wide[wide != i]), np.array([i])
        for tries in count():
            drawn = draws.pop() if draws else ascent.noted(self._draw(self._best))
            if tries % 3 == 0 or not choices.size:
                yield self._possible(drawn), choices
                continue
            length = int(rng.integers(min(choices.size, _RUN))) + 1
            run = choices[rng.integers(choices.size - length + 1) :][:length]
            values = drawn if tries % 3 == 1 else self._start
            x = np.where(ascent.conditional.is_choice, self._best, values)
            x[run] = np.where(
                ascent.is_binary[run], ascent.upper[run] - 2 * rng.random(length), drawn[run]
            )
            yield self._possible(x), run

    def _shortened(self, i: int, others: np.ndarray) -> np.ndarray:
        """The best mode with this integer near its least, and the others where that fits best.

        A short episode shows at few places, so the look for it is as fine as can be afforded.
        """
        ascent, x = self._ascent, self._best.copy()
        x[i] = ascent.lower[i] + 1.5
        mode = self._found[0]._replace(centre=(x := self._possible(x)))
        for j in others.tolist():
            along, cost = partial(ascent.refitted, mode, j), ascent.fit_cost
            size = int(ascent.left / cost / (others.size + 1) ** 2 / others.size)
            profile = ascent.profile(along, x, mode.scales, j, max(size, 2), x[j : j + 1])
            x[j] = profile.nodes[profile.values.argmax()]
        return x

    def _possible(self, x: np.ndarray) -> np.ndarray:
        """With its choices sorted or its values nearer to the best mode's, if it needs that."""
        ascent, best = self._ascent, self._best
        times = self._choices[~ascent.is_binary[self._choices]]
        ordered = x.copy()
        ordered[times] = np.sort(x[times])
        hyper = ascent.hyper if ascent.has_inner else ascent.hyper[:0]  # a fit follows those
        least = 1e3 * min(ascent.height(best), -1e3)
        for share in (1.0, 0.2, 0.04, 0.0):
            for y in (x, ordered)[: 1 + (times.size > 1)]:
                y = np.where(ascent.conditional.is_choice, y, best + share * (y - best))
                y[hyper] = best[hyper]
                if ascent.height(y) > least:
                    y[hyper] = best[hyper] + (x - best)[hyper].clip(-_FAR, _FAR)
                    return y
        return best.copy()

    @property
    def _best(self) -> np.ndarray:
        return self._found[0].centre if self._found else self._start

    def _is_across(self, x: np.ndarray) -> bool:
        """Whether it is the mirror image of the best mode in some hyperparameter."""
        return bool(np.any((x == -self._best)[self._ascent.hyper]))

    def _switches(self, one: np.ndarray, other: np.ndarray) -> bool:
        return bool(np.any(np.abs(one - other)[self._ascent.is_binary | self._is_index] > 0.5))

    def _climb(
        self,
        x: np.ndarray,
        varied: np.ndarray,
        is_quick: bool = False,
        held: tuple[int, float] | None = None,
    ) -> Mode | None:
        """The mode above, which is kept if it is new. A choice may be `held`, with its scale.

        A quick climb holds the best mode's hyperparameters for as long as it finds nothing new.
        """
        ascent, hyper, best = self._ascent, self._ascent.hyper, next(iter(self._found), None)
        is_quick = is_quick and bool(best and hyper.size and ascent.has_inner)
        if is_quick:
            x[hyper] = self._best[hyper]
        if self._choices.size <= _FEW:  # the others first, or they would undo the new start
            varied = np.append(np.setdiff1d(self._choices, varied), varied)
        scales = (best.scales if best else ascent.spreads).copy()
        if held:
            varied, scales[held[0]] = varied[varied != held[0]], held[1]
        if not (mode := ascent(x, scales, varied, not is_quick, best)):
            return None
        for known in self._found:
            if ascent.are_one(mode, known):
                return known
        if is_quick:
            return self._climb(mode.centre, varied)
        self._found = sorted([*self._found, mode], key=lambda x: -x.mass)
        return mode

    def _probe(self, budget: float) -> None:
        """Among many points, climb from the highest of those where the way to each mode descends.

        That finds a narrow basin, which a start is unlikely to hit (Rinnooy Kan and Timmer 1987).
        """
        ascent, best = self._ascent, self._best
        reals = np.flatnonzero(~ascent.conditional.is_integer)
        if not 0 < reals.size <= len(_PRIMES):
            return
        low, high = np.array([ascent.span(i, best[i : i + 1]) for i in reals.tolist()]).T
        count = int(min(budget / (2 * ascent.conditional.cost - 1.5 * CALL_COST), _MOST_PROBES))
        even = np.arange(count)[:, None] * np.sqrt(_PRIMES[: reals.size])  # Richtmyer's sequence
        levels = (even + self._rng.random(reals.size)) % 1
        points = np.tile(best, (count, 1))
        points[:, reals] = low + (high - low) * np.arccos(1 - 2 * levels) / np.pi
        heights = ascent.heights(points)
        for mode in self._found[:4]:
            is_apart = ascent.heights(points + _NUDGE * (mode.centre - points)) < heights
            is_apart |= heights > mode.peak + 1
            points, heights = points[is_apart], heights[is_apart]
        for x in points[np.argsort(-heights)[:_LEAST_CLIMBS]]:
            count = len(self._found)
            self._climb(x, self._choices[:0])
            if len(self._found) == count:
                break

    def _are_normals_rough(self) -> bool:
        """Whether they misjudge the odds of the first modes, or any mass that a scale governs."""
        ascent, modes = self._ascent, self._found[:4]
        ascent.model.by_quantiles[0] = False
        errors = np.array([ascent.error_at(mode) for mode in modes])
        return bool(np.any(np.abs(errors - errors[:1] * (not ascent.hyper.size)) > _ROUGH))

    def _look_along_each(self, mode: Mode, budget: float) -> None:
        """Through this mode: at every choice, and then at as many other elements as it can."""
        ascent, conditional = self._ascent, self._ascent.conditional
        is_wide = conditional.is_choice & ~ascent.is_binary
        for i in self._choices.tolist():
            ascent.allow(budget / max(is_wide.sum(), 1))
            self._look(mode, i)
        ascent.allow(budget / 2 if is_wide.any() else budget)
        others = self._rng.permutation(np.flatnonzero(~conditional.is_choice))
        others = others[np.argsort(ascent.sizes[others], kind="stable")]
        for place, i in enumerate(others.tolist()):
            if ascent.left + _RUGGED_BUDGET * bool(self.profiles.keys() - {*self._choices}) > 0:
                self._look(mode, i, 1 / (others.size - place))

    def _look(self, mode: Mode, i: int, share: float = 1.0) -> None:
        """Climb from the other peaks along this element, and keep its profile if it needs one."""
        ascent = self._ascent
        best = next(x for x in self._found if np.all((x.centre == mode.centre)[self._is_index]))
        is_choice = ascent.conditional.is_choice[i]
        held, refitted = partial(ascent.along, best.centre, i), partial(ascent.refitted, best, i)
        along, nodes, cost = (
            (refitted, _REFITS, ascent.fit_cost)
            if ascent.has_inner and not ascent.conditional.is_inner[i]
            else (held, _NODES, ascent.conditional.cost)
        )
        size = int(np.clip(share * ascent.left / cost / 2, *nodes))
        size *= 1 + bool(is_choice and self.is_multimodal)
        seen = [x.centre[i] + x.scales[i] * np.arange(-1, 2) for x in self._found[:_MOST_MODES]]
        profile = ascent.profile(along, best.centre, best.scales, i, size, np.hstack(seen))
        if not is_choice and profile.peaks().size < 2:
            return
        if not profile.is_integer:
            profile = self._short_of_noise(profile, best.centre, i)
            if ascent.has_inner and along is held and profile.peaks(DEEP).size > 2:
                along, cost = refitted, ascent.fit_cost
                profile = Profile.of(along, profile.nodes, False)
            tops = profile.nodes[profile.peaks()[:8]]
            low, high = ascent.span(i, np.append(tops, best.centre[i]))
            if tops.size > 1:  # then there may be more among them
                profile = profile.at(along, np.linspace(low, high, size))
            profile = profile.unfolded(along, low, high, int(_RUGGED_BUDGET / cost))
        profile = profile.resolved(along, NEGLIGIBLE / 2)
        peaks = profile.peaks(2 * NEGLIGIBLE) if is_choice else profile.peaks()
        # Each state of an index has hyperparameters of its own, and each peak of a real its place.
        is_index = self._is_index[i]
        is_held = is_index or (is_choice and not profile.is_integer)
        for place, peak in enumerate(np.argsort(-profile.values) if is_index else peaks[:4]):
            distance = abs(profile.nodes[peak] - best.centre[i])
            is_new = distance > (0.5 if is_index else 2 * best.scales[i])
            is_paid = not is_choice or is_index or (ascent.left > 0 and not ascent.is_binary[i])
            if is_new and (not place or is_paid):
                x, width = best.centre.copy(), best.scales[i] if is_index else profile.width(peak)
                x[i] = profile.nodes[peak]
                self._climb(x, self._choices[:0], held=(i, width) if is_held else None)
        is_needed = is_choice or profile.peaks(NEGLIGIBLE).size > 1
        if is_needed and profile.values.max() >= self.profiles.get(i, profile).values.max():
            self.profiles[i] = profile

    def _short_of_noise(self, profile: Profile, x: np.ndarray, i: int) -> Profile:
        """Far out a formula may lose its digits, and seem to rise again."""
        density, is_sound = self._ascent.model.density, np.ones(profile.nodes.size, bool)
        level = np.array([self._ascent.height(x)])
        for distance in profile.nodes[profile.peaks()[:8]] - x[i]:
            onset = noise_onset(density, x, distance * (np.arange(x.size) == i), level)[0][0]
            if onset < 1:
                is_sound &= (profile.nodes - x[i]) / distance < onset
        return Profile(profile.nodes[is_sound], profile.values[is_sound], False)
