"""What the rejection samplers share: the envelope is checked at every draw, and never trusted."""

import math
import threading
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pmx_samplers.core.kernels.density import COVERED, EXCEEDED, MAX_ATTEMPTS
from pmx_samplers.jit.native import stream_of
from pmx_samplers.random.batches import Size, shape_of_draws
from pmx_samplers.random.logf import Logf

_MAX_RESTARTS = 12
_PILOT_DRAWS = 5000
_PILOT_PROPOSALS = 100_000
_UNLIMITED = np.iinfo(np.int64).max


class RejectionSampler(ABC):
    """Independent draws under an envelope that is enlarged whenever a point is found above it."""

    _logf: Logf
    _advice: str  # what to do about an envelope that accepts nothing
    _enlargements = 0
    _accepted = _proposed = 0
    _lock = threading.RLock()  # a callback's buffers serve one thread at a time

    @property
    def acceptance_rate(self) -> float:
        """The share of proposals accepted under the present envelope, a pilot run included."""
        return self._accepted / self._proposed

    def rvs(self, size: Size = None, rng: np.random.Generator | int | None = None) -> Any:
        """Independent draws. A point above the envelope enlarges it, and the batch starts again.

        Parameters
        ----------
        size : int or tuple of int, optional
            How many draws. By default one, without a leading axis.
        rng : numpy.random.Generator or seed, optional
            Anything that `numpy.random.default_rng` accepts.

        Returns
        -------
        numpy.ndarray or float
            Of shape `size`, followed by the shape of a point.
        """
        shape = shape_of_draws(size, ())
        with self._lock, self._logf.running():
            return self._finish(self._draw(math.prod(shape), np.random.default_rng(rng)), shape)

    @abstractmethod
    def _fill(self, draws: np.ndarray, budget: int, stream: np.ndarray) -> tuple[int, int, int]:
        """Run the kernel: its outcome, the number of good rows, and the number of proposals."""

    @abstractmethod
    def _cover(self, point: np.ndarray | None) -> None:
        """Build the envelope, with `_margin`, over all points known so far and this one."""

    @abstractmethod
    def _finish(self, draws: np.ndarray, shape: tuple[int, ...]) -> Any:
        """The kernel's rows as the user's points, in `shape`."""

    @property
    def _margin(self) -> float:
        """Room for the error of a search. It grows, so that a noisy density is covered too."""
        return min(1e-5 * 4.0**self._enlargements, 0.1)

    def _run_pilot(self) -> None:
        """Measure the acceptance rate, and put the envelope to a first test."""
        with self._logf.running():
            self._draw(_PILOT_DRAWS, np.random.default_rng(0), _PILOT_PROPOSALS)

    def _draw(self, count: int, rng: np.random.Generator, budget: int = _UNLIMITED) -> np.ndarray:
        draws = np.empty((count, self._logf.density.point.size))
        for _ in range(_MAX_RESTARTS):
            with rng.bit_generator.lock:
                outcome, good, proposals = self._fill(draws, budget, stream_of(rng))
            if outcome != EXCEEDED:
                break
            self._enlargements += 1
            self._cover(draws[good].copy())
            self._accepted = self._proposed = 0
        else:
            raise ValueError(
                f"The envelope was exceeded {_MAX_RESTARTS} times in one batch, last at "
                f"{draws[good]}. Is the density unbounded there, or logf random?"
            )
        if outcome != COVERED and (proposals < budget or good == 0):
            raise ValueError(
                f"None of {min(proposals, MAX_ATTEMPTS):,} proposals in a row was accepted. "
                + self._advice
            )
        self._accepted += good
        self._proposed += proposals
        return draws

    def _summary(self, rows: dict[str, Any]) -> str:
        rows = rows | {"acceptance rate": f"{self.acceptance_rate:.3g}"}
        if self._enlargements:
            rows["enlargements"] = self._enlargements
        lines = [f"  {name:<17}{value}" for name, value in rows.items()]
        return "\n".join([type(self).__name__, *lines])
