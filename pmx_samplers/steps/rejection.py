"""What the rejection steps share: their sampler stats, and a warning when they mix badly."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.check import LogpCheck
from pmx_samplers.conditionals.model import ModelGraph, Point, names_of
from pmx_samplers.conditionals.program import Block, Program
from pmx_samplers.kernels.callback import run
from pmx_samplers.kernels.density import EXCEEDED, EXHAUSTED, Density
from pmx_samplers.steps.base import ExactStep

_FREQUENT = 0.1  # the share of draws after tuning that may need the correction or stall
_EVIDENCE = 50  # such draws before a warning


class RejectionStep(ExactStep):
    """A step whose updates draw by rejection, and `report` how each draw went."""

    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "proposals": (np.int64, []),
        "envelope_exceeded": (bool, []),
        "stalled": (bool, []),
    }
    _advice: str  # what to do about an envelope that fits badly

    _proposals = _outcomes = 0  # in this sweep; a bit for each outcome
    _draws = _troubled = 0  # in this chain, since tuning
    _warned = False

    def set_rng(self, rng: Any) -> None:
        """Start a chain: draw from this generator, and forget what the last chain learned."""
        super().set_rng(rng)
        self._draws = self._troubled = 0
        self._warned = False

    def report(self, outcome: int, proposals: int, draws: int = 1, troubled: int = 1) -> None:
        """Count an update's `draws`. If the worst `outcome` is not COVERED, `troubled` were not."""
        self._proposals += proposals
        if not self.tune:
            self._draws += draws
        if outcome:
            self._outcomes |= 1 << outcome
            if not self.tune:
                self._troubled += troubled
                self._warn_if_frequent()

    def _stats(self) -> dict[str, Any]:
        stats = {
            "proposals": self._proposals,
            "envelope_exceeded": self._outcomes & 1 << EXCEEDED > 0,
            "stalled": self._outcomes & 1 << EXHAUSTED > 0,
        }
        self._proposals = self._outcomes = 0
        return stats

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


def search_origin(graph: ModelGraph) -> Point:
    """The point to search from. PyMC's own guess can be NaN, as for a truncation far in a tail."""
    return {name: np.where(np.isfinite(x), x, 0) for name, x in graph.point.items()}


def check_density(
    graph: ModelGraph, rvs: Sequence[Variable], program: Program, density: Density, elements: Any
) -> None:
    """Compare `density`, of these `elements` of the program's state, with the model's logp."""
    check, block = LogpCheck(graph, rvs), Block(graph, rvs, program.state)
    for base in check.points():
        points, values = [dict(base) for _ in range(3)], []
        for point in points:
            program.load(base)
            nudge = check.rng.uniform(-0.3, 0.3, density.point.size)
            density.point[:] = program.state[elements] + nudge
            run(density.handle)
            block.store(point)
            values.append(sum(density.value.tolist()))
        check.compare(points, values)


def undefined_logp(name: str, value: Any) -> ValueError:
    """The complaint about a logp that is neither finite nor −inf where the density matters."""
    return ValueError(
        f"the model's logp is NaN or +inf at {name} = {value} (unconstrained scale). Give the "
        "variable a prior whose support leaves out such values, or make the logp -inf there"
    )
