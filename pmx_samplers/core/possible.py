"""Refuse a model whose density is zero everywhere.

A conditional leaves out what does not change with its variables, so it can look sound although the
logp that it came from is −inf. A point of zero density proves nothing, since a step may repair it.
So each logp is split into conditions, and one is held against the model only if no point meets it.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable

from pmx_samplers.core.logp_check import evaluate_logps, stabilised
from pmx_samplers.errors import INVALID_POINT, ImpossibleModelError, UnsupportedModelError
from pmx_samplers.graph import ops
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import kind_of, names_of
from pmx_samplers.graph.normalise.terms import conditions_of

_FEW_VALUES = 4
_SPREADS = np.geomspace(1e-2, 1e12, 29)
_REPEATS = 16  # rounding lets a singular matrix pass at a point, but not at so many around it

_NOT_DEFINITE = "is singular, or not positive definite. Add a small positive diagonal to it"


class _Condition(NamedTuple):
    owner: Variable
    holds: Variable
    reads: list[Variable]
    size: float  # of the space to search, in continuous values


class Conditions:
    """What has to hold for the logps that read these variables to be finite."""

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable]) -> None:
        self._graph = graph
        self._conditions: list[_Condition] = []
        for owner in graph.owners_reading(rvs):
            is_written = owner in graph.model.potentials or "CustomDist" in kind_of(owner)
            for holds in dict.fromkeys(conditions_of(graph.folded(owner))):
                reads = graph.parents([holds])
                discrete = [rv for rv in reads if "float" not in rv.dtype]
                # A search can miss one integer among many, or a window that a user has written.
                # The variable's own step evaluates such a term, and reports it.
                if (reads and reads == discrete) or (is_written and set(reads) & {*rvs, *discrete}):
                    continue
                size = np.inf if discrete else graph.size(reads)
                self._conditions.append(_Condition(owner, holds, reads, size))
        self._conditions.sort(key=lambda condition: condition.size)

    def require(self, point: Point, *, is_start: bool = False) -> None:
        """Raise unless each condition holds at this point or at some other.

        A search can miss the valid region of many values, and the user may yet start a chain in
        it. So a condition on many is judged only where the point `is_start` of a chain.
        """
        judged = [c for c in self._conditions if is_start or c.size <= _FEW_VALUES]
        with suppress(*INVALID_POINT):  # the usual case, in one pass
            if all(map(np.all, self._graph.evaluate([c.holds for c in judged], point))):
                return
        for condition in judged:
            if self._can_hold(condition, point):
                continue
            if cause := cause_of(self._graph, condition.owner, point):
                doubt = f". If some {names_of(condition.reads)} is valid, make that the `initval`"
                is_sure = condition.size <= _FEW_VALUES
                raise (ImpossibleModelError if is_sure else UnsupportedModelError)(
                    f"{self._graph.describe(condition.owner)} has zero density whatever the "
                    f"variables are: {cause}{doubt if condition.reads else ''}"
                )

    def _can_hold(self, condition: _Condition, point: Point) -> bool:
        """Whether each element of the condition is true at some point."""
        met, rng = self._holds(condition, point), np.random.default_rng(0)
        for probe in self._probes(condition.reads, point, rng):
            if met.all():
                break
            new = self._holds(condition, point | probe) & ~met
            for _ in range(_REPEATS if new.any() else 0):
                near = {n: x * rng.normal(1, 1e-9, np.shape(x)) for n, x in (point | probe).items()}
                new &= self._holds(condition, near)
            met = met | new
        return bool(met.all())

    def _holds(self, condition: _Condition, point: Point) -> np.ndarray:
        for x in (self._graph.inputs[rv] for rv in condition.reads if "float" not in rv.dtype):
            point = point | {x.name: np.clip(np.round(point[x.name]), *self._graph.ranges(x))}
        try:
            return np.asarray(self._graph.evaluate([condition.holds], point)[0], dtype=bool)
        except INVALID_POINT:  # whether that is zero density is for `cause_of` to say
            return np.zeros(ops.shape_of(condition.holds), dtype=bool)

    def _probes(
        self, rvs: list[Variable], point: Point, rng: np.random.Generator
    ) -> Iterator[Point]:
        """Values at all distances from the point and from zero, on both sides."""
        if not (names := [self._graph.inputs[rv].name for rv in rvs]):
            return
        yield {name: self._graph.point[name] for name in names}
        # Moved all at once, one variable would overflow before another has gone far enough.
        groups = [rvs, *([rv] for rv in rvs if rvs[1:])]
        for spread, origin, group in product(_SPREADS, (1, 0), groups):
            moves = {self._graph.inputs[rv].name: self._move(rv, spread, rng) for rv in group}
            for sign in (1, -1):
                yield {n: origin * np.nan_to_num(point[n]) + sign * x for n, x in moves.items()}

    def _move(self, rv: Variable, spread: float, rng: np.random.Generator) -> np.ndarray | float:
        # On a log scale, elements far apart would leave a matrix nothing but its rounding errors.
        apart = min(spread, 1) if self._graph.model.rvs_to_transforms[rv] else spread
        return rng.normal(rng.normal(0, spread), apart, ops.shape_of(self._graph.inputs[rv]))


def cause_of(graph: ModelGraph, owner: Variable, point: Point) -> str:
    """Why the model's own logp is not finite at the point. Empty if it is, or fails otherwise."""
    logps, point = [graph.reference(owner)], graph.one_hot.to_rows(point)
    with suppress(*INVALID_POINT):  # the step will meet this error itself, and report it
        try:
            evaluate_logps(logps, point)
        except ParameterValueError as check:
            return _failed_check(str(check))
        except np.linalg.LinAlgError:
            return f"a matrix among its parameters {_NOT_DEFINITE}"
        [logp] = evaluate_logps(stabilised(logps), point)  # it may only have underflowed
        if not np.isfinite(logp).all():
            index = np.argwhere(~np.isfinite(np.atleast_1d(logp)))[0].tolist()
            where = f" at {index}" if np.size(logp) > 1 else ""
            return (
                f"its logp is {np.atleast_1d(logp)[*index]}{where}. Look for data outside its "
                "support, and for parameters that are 0, infinite or NaN"
            )
    return ""


def _failed_check(requirement: str) -> str:
    if "posdef" in requirement or "positive definite" in requirement:
        if "precision" not in requirement:
            return f"its covariance {_NOT_DEFINITE}"
        return f"its precision {_NOT_DEFINITE}, or give PrecisionMvNormal its right `nullity`"
    return f"its parameters fail the check `{requirement}`. Correct them"
