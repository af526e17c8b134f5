"""The regression with its spikes integrated out, in rows that are independent and no more than p.

Its covariance is then D + X S X′, for the variances D of the noise and S of the spikes. One
singular value decomposition makes that diagonal at all multiples of D and of S.
"""

import numpy as np

from pmx_samplers.samplers.categorical.selection.analysis import Numbers
from pmx_samplers.samplers.categorical.selection.kernel import Gram, Problem

_CACHED = 2**22  # numbers of X′X that may be kept, however small X is
_ROUNDING = 1e-14


class Rows:
    """For all noises and spikes of these `shapes`. They hold the numbers last `loaded`."""

    def __init__(self, design: np.ndarray, shapes: np.ndarray) -> None:
        self.shapes, (noises, spikes) = shapes, np.split(shapes, [len(design)])
        self._turns, self._design = [], design / noises[:, None]
        if len(design) > spikes.size:
            turn, self._design = np.linalg.qr(self._design)
            self._turns.append(turn)
        self._spectrum, self._has_spikes = np.zeros(len(self._design)), bool(spikes.any())
        if self._has_spikes:
            turn, self._spectrum, _ = np.linalg.svd(self._design * spikes, full_matrices=False)
            self._turns, self._design = [*self._turns, turn], turn.T @ self._design
        self._gram, self._given = _gram(self._design), np.full(noises.size, np.nan)

    def loaded(self, numbers: Numbers) -> "Rows":
        """With this target and these scales."""
        self._numbers, self._unit = numbers, numbers.noises.max()
        self._sds = np.hypot(1, numbers.spikes.max() / self._unit * self._spectrum)
        if not np.array_equal(numbers.target, self._given):
            self._given = numbers.target.copy()
            self._target = self._given / self.shapes[: self._given.size]
            self._outside = 0.0  # the square of what no column can fit
            for turn in self._turns:
                whole, self._target = self._target, self._target @ turn
                self._outside += np.sum((whole - turn @ self._target) ** 2)
            self._scores = self._target @ self._design
        return self

    def problem(self) -> Problem:
        """As the kernel takes it, in units of the noise."""
        gram, unit, target, scores = self._gram, self._unit, self._target / self._sds, self._scores
        if self._has_spikes:
            gram = _gram(self._design / self._sds[:, None])
            scores = target @ gram.design
        precisions = unit**2 / self._numbers.slabs
        return Problem(gram, target / unit, scores / unit, precisions, self._numbers.odds)

    def effects(self, slabs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The kernel's coefficients, plus a draw of the spikes given those.

        Bhattacharya, Chakraborty and Mallick (2016), Biometrika 103, 985–991.
        """
        effects, spikes, unit = self._unit * slabs, self._numbers.spikes, self._unit
        if self._has_spikes:
            effects += spikes * rng.standard_normal(spikes.size)
            errors = self._target - self._design @ effects - rng.normal(0, unit, self._sds.size)
            effects += (spikes / unit) ** 2 * ((errors / self._sds**2) @ self._design)
        return effects

    def log_evidence(self, is_in: np.ndarray) -> float:
        """The likelihood with all coefficients integrated out, but for a constant."""
        slabs, sds = self._numbers.slabs[is_in], self._unit * self._sds
        data = np.column_stack([self._design[:, is_in], self._target]) / sds[:, None]
        pivots = np.diag(np.linalg.qr(np.vstack([data, np.diag(np.append(slabs**-0.5, 0))]), "r"))
        scales = self._numbers.noises, self._sds, slabs[slabs < np.inf] ** 0.5, abs(pivots[:-1])
        squares = pivots[-1] ** 2 + self._outside / self._unit**2
        return -np.log(np.concatenate(scales)).sum() - 0.5 * squares


def shapes_of(numbers: Numbers) -> np.ndarray:
    """The noises and then the spikes, each over their largest."""
    return np.concatenate([x / (x.max() or 1.0) for x in (numbers.noises, numbers.spikes)])


def are_alike(shapes: np.ndarray, others: np.ndarray) -> bool:
    """Whether the same `Rows` serve both."""
    return bool((abs(others - shapes) <= _ROUNDING * shapes).all())


def _gram(design: np.ndarray) -> Gram:
    (m, p), design = design.shape, np.ascontiguousarray(design)
    count, norms = min(p, max(m, _CACHED // p)), np.einsum("ij,ij->j", design, design)
    return Gram(design, norms, np.empty((count, p)), np.full(count, -1), np.zeros(1, int))
