"""Check a derived conditional against differences of the model's own logp."""

from collections.abc import Iterator, Sequence

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import explicit_graph_inputs

from pmx_samplers.errors import OutOfBoundsError, UnsupportedModelError
from pmx_samplers.graph.evaluate import evaluate
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import names_of


class LogpCheck:
    """The terms of the model's logp that read some variables, untouched by our rules.

    It has a generator of its own with a fixed seed: building a step draws nothing from the user's.
    """

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable]) -> None:
        self.rng = np.random.default_rng(0)
        self._graph, self._rvs = graph, rvs
        self._logps = [graph.reference(owner) for owner in graph.owners_reading(rvs)]
        self._stable = False

    def points(self) -> Iterator[Point]:
        """The starting point, then one with as much moved as keeps the logp finite."""
        point = self._graph.point
        yield point
        for kind in ("float", "int"):
            moved = self._nudged(point, [rv for rv in self._graph.inputs if kind in rv.dtype])
            if np.isfinite(self._logp(moved)[0]):
                point = moved
        yield point

    def around(self, point: Point) -> list[Point]:
        """The point, and two at which only the variables under check differ from it."""
        return [point, *(self._nudged(point, self._rvs) for _ in range(2))]

    def _nudged(self, point: Point, rvs: Sequence[Variable]) -> Point:
        """The point with random values for these variables: near it, where they are continuous."""
        moved = dict(point)
        for x in (self._graph.inputs[rv] for rv in rvs):
            value, (low, high) = point[x.name], self._graph.ranges(x)
            if x.dtype == "float64":
                new: np.ndarray = value + self.rng.uniform(-0.3, 0.3, value.shape)
            elif np.isfinite(high - low):
                new = self.rng.integers(int(low), int(high) + 1, value.shape)
            else:
                continue
            moved[x.name] = np.asarray(new, value.dtype)
        return moved

    def compare(self, points: Sequence[Point], log_density: Sequence[float]) -> None:
        """Refuse the model unless `log_density` is its logp at these points, but for a constant."""
        if self._agrees(points, log_density):
            return
        if not self._stable:
            self._logps, self._stable = stabilised(self._logps), True
            return self.compare(points, log_density)
        raise UnsupportedModelError(
            f"the conditional derived for {names_of(self._rvs)} disagrees with the model's logp, "
            "so it is not used; leave the variable to PyMC, and please report this model"
        )

    def compare_where_defined(self, points: list[Point], values: list[float]) -> None:
        """No step draws from a NaN, which may stand where the model's logp is mere rounding."""
        if defined := np.flatnonzero(~np.isnan(values)).tolist():
            self.compare([points[i] for i in defined], [values[i] for i in defined])

    def _agrees(self, points: Sequence[Point], log_density: Sequence[float]) -> bool:
        logp, rounding = np.array([self._logp(point) for point in points]).T
        finite = np.isfinite(logp)
        if finite.sum() < 2:
            return True
        error = np.asarray(log_density)[finite] - logp[finite]
        tolerance = 1e-5 * (1 + np.ptp(logp[finite])) + rounding[finite].max()
        return bool(np.isfinite(error).all() and np.ptp(error) <= tolerance)

    def _logp(self, point: Point) -> tuple[float, float]:
        """The logp less what is integrated out, and a bound on its rounding error."""
        try:
            parts = evaluate_logps(self._logps, self._graph.one_hot.to_rows(point))
            parts.append(np.array(-self._graph.log_integrated(point)))
        except (ParameterValueError, OutOfBoundsError, np.linalg.LinAlgError):
            return -np.inf, 0.0
        values = [x for x in explicit_graph_inputs(self._logps) if x.name in point]
        single = any(x.dtype == "float32" for x in (*parts, *values))
        with np.errstate(all="ignore"):
            magnitude = sum(np.abs(part).sum(dtype=float) for part in parts)
            total = sum(np.sum(part, dtype=float) for part in parts)
        return total, magnitude * (1e-4 if single else 1e-9)


def evaluate_logps(logps: Sequence[Variable], point: Point) -> list[np.ndarray]:
    """The model's own logps at a point. A failed parameter check raises."""
    # By name, since rewriting may have copied the value variables.
    inputs = [x for x in explicit_graph_inputs(logps) if x.name in point]
    return evaluate(logps, {x: np.asarray(point[x.name], x.dtype) for x in inputs})


def stabilised(logps: Sequence[Variable]) -> list[Variable]:
    """The logps as PyMC computes them: as written, log(1 - sigmoid(x)) loses its digits."""
    return rewrite_graph(logps, include=("canonicalize", "stabilize"), clone=True)
