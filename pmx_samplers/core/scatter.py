"""Starts that differ between chains, since PyMC does not jitter them when it is given steps."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph, Point

_REACH = 2.0  # on the unconstrained scale of a transformed or flat variable
_PRIOR_FALL = 1.0  # for each element: within about two of its prior's standard deviations
_TRIES = 8


class Scatter:
    """Moves the variables that a step draws or reads, among points of positive density.

    One that starts anywhere but at PyMC's own choice has its start from the user, or has been
    drawn by an earlier step, and stays.
    """

    def __init__(
        self, graph: ModelGraph, owned: Sequence[Variable], read: Iterable[Variable]
    ) -> None:
        self._graph, self._owned = graph, owned
        self._terms = graph.owners_reading(owned)
        involved, given = {*owned, *read}, graph.model.rvs_to_initial_values
        loose = [rv for rv in graph.inputs if rv in involved and given.get(rv) is None]
        self._start: tuple[Point, float] = {}, 0.0  # the last one, and its logp
        self._usual: Point = {}
        self._reaches: dict[Variable, float] = {}
        with suppress(UnsupportedModelError):  # PyMC has no choice, so the user gives all starts
            self._usual = graph.usual_point
            self._reaches = {rv: self._reach(rv) for rv in loose}

    def __call__(self, point: Point, rng: np.random.Generator, others: bool) -> Point:
        """The point with the step's own variables moved, and with `others` those that it reads."""
        names = {
            rv: self._graph.inputs[rv].name for rv in self._reaches if others or rv in self._owned
        }
        loose = [rv for rv, name in names.items() if _equal(point[name], self._usual[name])]
        if not loose:
            return point
        least = self._least(point)

        def moved(rvs: list[Variable], share: float) -> Point | None:
            new = point | {names[rv]: self._moved(rv, point[names[rv]], share, rng) for rv in rvs}
            is_possible = (
                self._graph.total_logp([rv for rv in rvs if rv not in self._terms], new) > -np.inf
            )
            return new if is_possible and self._graph.total_logp(self._terms, new) > least else None

        if together := moved(loose, 1.0):
            return together
        for rv in loose:  # so that one which is hemmed in does not hold back the others
            point = next(filter(None, (moved([rv], 0.25**k) for k in range(_TRIES))), point)
        return point

    def refresh(self) -> None:
        """Follow new observations."""
        self._start = {}, 0.0

    def is_fit(self, point: Point, start: Point) -> bool:
        """Whether `point` would do as a start, in place of `start`."""
        return self._graph.total_logp(self._terms, point) > self._least(start)

    def _least(self, point: Point) -> float:
        """A logp from which a chain may take long to return, such as that of a rate of e²⁰⁰."""
        if not all(np.array_equal(x, self._start[0].get(name, ())) for name, x in point.items()):
            self._start = dict(point), self._graph.total_logp(self._terms, point)
        return self._start[1] - 5.0 * abs(self._start[1]) - 50.0

    def _moved(
        self, rv: Variable, x: np.ndarray, share: float, rng: np.random.Generator
    ) -> np.ndarray:
        if "float" in rv.dtype:
            return np.asarray(
                x + share * self._reaches[rv] * rng.uniform(-1, 1, np.shape(x)), x.dtype
            )
        low, high = self._graph.ranges(self._graph.inputs[rv])
        span = high - low if high - low < np.inf else np.ceil(_REACH * np.sqrt(1 + np.abs(x)))
        anew = rng.integers(np.maximum(x - span, low), np.minimum(x + span, high) + 1, np.shape(x))
        return np.where(rng.random(np.shape(x)) < np.sqrt(share), anew, x).astype(x.dtype)

    def _reach(self, rv: Variable) -> float:
        """How far the variable's own prior lets it go, whatever its units."""
        point, name = self._usual, self._graph.inputs[rv].name
        if "float" not in rv.dtype:
            return _REACH
        base, shape = self._graph.total_logp([rv], point), point[name].shape
        noise = np.random.default_rng(0).choice([-1.0, 1.0], shape)
        near, far = -60.0, 1.0 if self._graph.model.rvs_to_transforms[rv] else 60.0
        for _ in range(7):
            middle = 0.5 * (near + far)
            logp = self._graph.total_logp([rv], point | {name: point[name] + 2**middle * noise})
            near, far = (middle, far) if base - logp < _PRIOR_FALL * noise.size else (near, middle)
        return 2**far if -60.0 < near and far < 60.0 else _REACH


def _equal(one: np.ndarray, other: np.ndarray) -> bool:
    return np.shape(one) == other.shape and bool(np.all(abs(one - other) <= 1e-7 * abs(other)))
