"""The ratio of uniforms for a chain: finding boxes, carrying them along, and repairing them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmx_samplers.core.kernels.density import Density, EnvelopeError, evaluate, from_original
from pmx_samplers.core.kernels.slicing import Line
from pmx_samplers.jit.native import entry, generator, kernel, leaf_kernel
from pmx_samplers.linalg.vectors import standardize
from pmx_samplers.multimodal.kernels.newton import ENDLESS, SMOOTH, approach_mode
from pmx_samplers.samplers.rejection.kernels import ratio_of_uniforms
from pmx_samplers.samplers.rejection.kernels.box_cox import choose_powers
from pmx_samplers.samplers.rejection.kernels.box_search import find_envelope, images
from pmx_samplers.samplers.rejection.kernels.mode_search import Mode, ModeSearch
from pmx_samplers.samplers.rejection.kernels.ratio_of_uniforms import (
    Boxes,
    log_envelope,
    log_masses,
)

_MOST_BOXES = 16
_NEGLIGIBLE = 30.0  # a mode this far below another in log mass needs no box
_AFFORDABLE = np.log(30.0)  # the factor in proposals that one box over all modes may cost
_MARGIN = 0.002
_HEADROOM = 0.05  # for the log density above an approximate mode
_ROOM = 1.1  # for the sides
# A side grows when it is exceeded, and shrinks as it follows, which balance at 1% of the draws.
_GROWTH, _SHRINKAGE = 1.25, 0.97


@dataclass(frozen=True)
class BoxMethod:
    """A `Method` whose envelope is `Boxes`. If they move, the peaks are heights above the modes."""

    density: Density
    moving: bool
    r: float | None
    rotate: bool
    chooses_powers: bool

    transition = staticmethod(ratio_of_uniforms.transition)

    def search(self, x: np.ndarray) -> Boxes:
        density, search = self.density, functools.partial(find_envelope, must_cover=False)
        search = functools.partial(search, r=self.r, rotate=self.rotate, margin=_MARGIN)
        try:
            if not np.isfinite(value := evaluate(density, from_original(density.axes, x))[0]):
                raise EnvelopeError(
                    f"The logp is {value} at the initial point. Start inside the support, with "
                    "`initval` in the model or `initial_point` in the step."
                )
            if self.chooses_powers:
                found = choose_powers(density, x, search)
            else:
                found = search(density, [from_original(density.axes, x)])
        except EnvelopeError:
            if not self.moving:
                raise
            # An initial point is often degenerate, as when all effects start at their mean.
            return self._standard(from_original(density.axes, x), np.eye(x.size), self.r or 0.5)
        apart = self._standard(found.center, found.columns, self.r or 1.0)
        apart = self.searched(apart, from_original(density.axes, x))
        placed, count = self.place(apart)[0], apart.peaks.size
        own = found._replace(peak=0.0, columns=np.eye(x.size), sides=apart.sides, r=apart.r)
        waste = found.log_volume - own.log_volume - np.logaddexp.reduce(log_masses(placed))
        # One box over all modes also covers those not found, so it is kept while it is affordable.
        if count > 1 and (waste > _AFFORDABLE or (self.moving and count < _MOST_BOXES // 2)):
            return apart
        if not self.moving:
            return found.boxes
        one = self._standard(found.center, found.columns, found.r)
        return one._replace(sides=one.sides * np.maximum(_ROOM * found.sides / one.sides, 1.0))

    def place(self, boxes: Boxes) -> tuple[Boxes, int]:
        return self._climbed(boxes) if self.moving else (boxes, SMOOTH)

    @np.errstate(all="ignore")
    def searched(self, boxes: Boxes, x: np.ndarray) -> Boxes:
        placed = self.place(boxes)[0]
        if placed.peaks[k := placed.peaks.argmax()] > -np.inf:
            main = Mode(placed.centers[k], placed.columns[k], placed.peaks[k], SMOOTH)
            boxes = _weightiest(placed, boxes.peaks)
            for mode in sorted(
                ModeSearch(self.density, main, [x]).modes[1:], key=lambda m: -m.peak
            ):
                boxes = self._with_mode(boxes, mode.center, mode.columns)
        return boxes

    @np.errstate(all="ignore")
    def repaired(self, boxes: Boxes, placed: Boxes, x: np.ndarray, values: np.ndarray) -> Boxes:
        height, k = log_envelope(placed, x)
        # A box that is empty in this sweep has merely climbed the wrong mode, and is kept.
        is_missed = values[0] > height + 1.0 and placed.peaks.min() > -np.inf
        if is_missed and (more := self._with_mode(boxes, x, boxes.columns[k])) is not boxes:
            return more
        over = values[0] - placed.peaks[k]
        z = standardize(placed.centers[k], placed.columns[k], x)
        needed = images(z, np.minimum(over, 0.0), 0.0, boxes.r) / boxes.sides
        sides = boxes.sides * np.where(needed > 1.0, _GROWTH, 1.0)
        rise = min(over + _HEADROOM, np.log(_GROWTH)) if over > 0.0 else 0.0
        return boxes._replace(peaks=boxes.peaks + rise, sides=sides)

    def followed(self, boxes: Boxes, placed: Boxes, x: np.ndarray) -> Boxes:
        if placed.peaks.max() == -np.inf:
            return self._standard(x, boxes.columns[0], boxes.r)
        least = _standard_sides(x.size, boxes.r)
        sides = least * np.maximum(_SHRINKAGE * boxes.sides / least, 1.0)
        peaks = np.maximum(boxes.peaks + np.log(_SHRINKAGE), _HEADROOM)
        if placed.peaks.min() == -np.inf:  # climbs that met keep their starts, or a mode is lost
            placed = boxes
        return Boxes(0.5 * (boxes.centers + placed.centers), placed.columns, peaks, sides, boxes.r)

    def line(self, boxes: Boxes, placed: Boxes, x: np.ndarray, stream: np.ndarray) -> Line:
        return _line(boxes.centers, boxes.columns, placed.peaks, x, stream)

    def _climbed(self, boxes: Boxes) -> tuple[Boxes, int]:
        centers, columns, peaks, sides, r = boxes
        found = Boxes(centers.copy(), np.zeros(columns.shape), peaks.copy(), sides, r)
        return found, self._climb(self.density, boxes, self.rotate, found)

    @functools.cached_property
    def _climb(self) -> Callable[..., int]:
        example = Boxes(np.eye(1), np.ones((1, 1, 1)), np.ones(1), np.ones((2, 1)), 1.0)
        return entry(_climb, self.density, example, self.rotate, example)

    def _standard(self, center: np.ndarray, columns: np.ndarray, r: float) -> Boxes:
        """The box of a normal."""
        peak = _HEADROOM + (0.0 if self.moving else evaluate(self.density, center)[0])
        sides = _standard_sides(center.size, r)
        return Boxes(np.array([center]), np.array([columns]), np.array([peak]), sides, r)

    def _with_mode(self, boxes: Boxes, start: np.ndarray, columns: np.ndarray) -> Boxes:
        """`boxes` and one for the mode above `start`; themselves, if they reach that already."""
        headroom, placed = np.array([_HEADROOM]), self.place(boxes)[0]
        new = self._climbed(Boxes(start[None], columns[None], headroom, *boxes[3:]))[0][:3]
        [center], _, [peak] = new
        if peak <= log_envelope(placed, center)[0] + 0.5 or _is_known(*placed[:3], center):
            return boxes
        centers, columns, peaks = map(np.concatenate, zip(placed[:3], new, strict=True))
        own = np.append(boxes.peaks, headroom if self.moving else peak)
        return _weightiest(placed._replace(centers=centers, columns=columns, peaks=peaks), own)


def _standard_sides(d: int, r: float) -> np.ndarray:
    return np.outer([-_ROOM, _ROOM], np.full(d, np.sqrt((d + 1.0 / r) / np.e)))


def _weightiest(placed: Boxes, peaks: np.ndarray) -> Boxes:
    """The boxes that are worth keeping, with these `peaks`."""
    masses = log_masses(placed)
    kept = np.argsort(-masses)[: min(_MOST_BOXES, np.sum(masses > masses.max() - _NEGLIGIBLE))]
    return Boxes(placed.centers[kept], placed.columns[kept], peaks[kept], *placed[3:])


@leaf_kernel
def _climb(density: Density, boxes: Boxes, rotate: bool, found: Boxes) -> int:
    """Write to `found` the boxes on the modes above the centers. Returns the worst ending."""
    worst = SMOOTH
    for k in range(boxes.peaks.size):
        worst = max(worst, _climb_from(density, boxes, k, rotate, found))
    return worst


@kernel
def _climb_from(density: Density, boxes: Boxes, k: int, rotate: bool, found: Boxes) -> int:
    centers, columns, peaks, _, _ = found
    center, shape, peak, ending = approach_mode(density, boxes.centers[k], boxes.columns[k])
    is_new = ending != ENDLESS and not _is_known(centers[:k], columns[:k], peaks[:k], center)
    peaks[k] = peak + boxes.peaks[k] if is_new else -np.inf
    for j in range(center.size):
        centers[k, j] = center[j]
        for i in range(j, center.size):
            if rotate:
                columns[k, i, j] = shape[i, j]
            else:  # only the marginal scales are kept
                columns[k, j, j] = np.hypot(columns[k, j, j], shape[i, j])
    return ending


@kernel
def _line(
    centers: np.ndarray, columns: np.ndarray, peaks: np.ndarray, x: np.ndarray, stream: np.ndarray
) -> Line:
    """Along a variable's own axis, as jumps and funnels want, or anywhere in a box's frame."""
    rng, d = generator(stream), x.size
    k, axis = int(rng.random() * peaks.size), int(rng.random() * (d + d // 2))
    direction = np.zeros(d)
    for i in range(d):
        weight = rng.standard_normal()
        for j in range(d):
            direction[j] += weight * columns[k, i, j] if axis >= d else i == j == axis
    unit = standardize(np.zeros(d), columns[k], direction)
    z = standardize(centers[k], columns[k], x)
    length, position = 0.0, 0.0
    for i in range(d):
        length, position = np.hypot(length, unit[i]), position + unit[i] * z[i]
    return direction / length, np.full(1, position / length), np.full(1, peaks.max())


@kernel
def _is_known(centers: np.ndarray, columns: np.ndarray, peaks: np.ndarray, w: np.ndarray) -> bool:
    """Whether `w` is within a standard deviation of the center of a box."""
    for k in range(peaks.size):
        if peaks[k] > -np.inf and np.abs(standardize(centers[k], columns[k], w)).max() < 1.0:
            return True
    return False
