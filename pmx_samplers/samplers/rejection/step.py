"""What the rejection steps share: their sampler stats, and a warning when they mix badly."""

import warnings
from typing import Any, ClassVar

import numpy as np

from pmx_samplers.core.move import flattened
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.base import ExactStep

_FREQUENT = 0.1  # the share of draws after tuning that may need the correction or stall
_EVIDENCE = 50  # such draws before a warning


class RejectionStep(ExactStep):
    """A step whose moves draw by rejection."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "proposals": (np.int64, []),
        "envelope_exceeded": (bool, []),
        "stalled": (bool, []),
        "failed_evaluations": (np.int64, []),
    }
    evaluations = 4
    _advice: str  # what to do about an envelope that fits badly

    _draws = _troubled = 0  # in this chain, since tuning
    _warned = False

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._draws, self._troubled, self._warned = 0, 0, False

    def _stats(self, infos: list[Any]) -> dict[str, Any]:
        proposals = exceeded = stalled = failures = 0
        for info in flattened(infos):
            if info and len(info) == 4:  # its other moves have none, or a shorter one
                (_, tried, above, stuck), failed, _, draws = info
                proposals, failures = proposals + tried, failures + failed
                exceeded, stalled = exceeded + above, stalled + stuck
                self._draws += 0 if self.tune else draws
        if (exceeded or stalled) and not self.tune:
            self._troubled += exceeded + stalled
            self._warn_if_frequent()
        return {
            "proposals": proposals,
            "envelope_exceeded": exceeded > 0,
            "stalled": stalled > 0,
            "failed_evaluations": failures,
        }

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
