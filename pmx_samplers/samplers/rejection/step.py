"""What the rejection steps share: their sampler stats, and a warning when they mix badly."""

import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.rejection.kernels.correction import Report

_FREQUENT = 0.1  # the share of draws after tuning that may need the correction or stall
_EVIDENCE = 50  # such draws before a warning
_UNEVENTFUL = {
    "proposals": 0,
    "envelope_exceeded": False,
    "stalled": False,
    "failed_evaluations": 0,
}


class RejectionStep(ExactStep):
    """A step whose updates draw by rejection, and `report` how each draw went."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "proposals": (np.int64, []),
        "envelope_exceeded": (bool, []),
        "stalled": (bool, []),
        "failed_evaluations": (np.int64, []),
    }
    _advice: str  # what to do about an envelope that fits badly

    _sweep_stats: dict[str, Any]
    _draws = _troubled = 0  # in this chain, since tuning
    _warned = False

    def set_rng(self, rng: Any) -> None:
        """Start a chain: draw from this generator, and forget what the last chain learned."""
        super().set_rng(rng)
        self._draws = self._troubled = 0
        self._warned = False

    def report(self, draws: int, report: Report, failures: np.ndarray) -> None:
        """Count an update's `draws`, and what they took. The counter of `failures` is cleared."""
        _, proposals, exceeded, stalled = report
        stats = self._sweep_stats
        stats["proposals"] += proposals
        if not self.tune:
            self._draws += draws
        if exceeded or stalled or failures[0]:
            stats["envelope_exceeded"] |= exceeded > 0
            stats["stalled"] |= stalled > 0
            stats["failed_evaluations"] += int(failures[0])
            failures[0] = 0
            self._troubled += 0 if self.tune else exceeded + stalled
            self._warn_if_frequent()

    def _stats(self) -> dict[str, Any]:
        stats, self._sweep_stats = self._sweep_stats, _UNEVENTFUL.copy()
        return stats

    def _assemble(self, point: Mapping[str, Any] | None) -> ModelGraph:
        self._sweep_stats = _UNEVENTFUL.copy()
        return super()._assemble(point)

    def _warn_if_frequent(self) -> None:
        if self._warned or self._troubled < max(_EVIDENCE, _FREQUENT * self._draws):
            return
        self._warned = True
        warnings.warn(
            f"{type(self).__name__}: the envelope for {names_of(self._rvs)} was exceeded, or gave "
            f"no draw, in {self._troubled} of {self._draws} draws. The chain keeps the right "
            f"posterior but may mix slowly, so check its ESS and R-hat. {self._advice}",
            stacklevel=2,
        )
