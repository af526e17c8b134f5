"""Check a derived conditional against differences of the model's own logp."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue, ParameterValueError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import explicit_graph_inputs

from pmx_samplers.core.marginal import MarginalGraph
from pmx_samplers.errors import DisagreementError, OutOfBoundsError
from pmx_samplers.graph.evaluate import evaluate
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import rewritten, shaped_as

_REACH = 0.3
_SHORTER = _REACH * 0.01 ** np.arange(8)  # for a narrow support
_LONGER = np.geomspace(_REACH, 30, 10)  # in search of a point of positive density
_SPREAD, _UP, _DOWN, _SINGLE = _PATTERNS = range(4)  # only the later ones leave a corner
_NEGLIGIBLE = 30.0  # a log weight so far below another is never drawn, and may be an underflow


class LogpCheck:
    """The terms of the model's logp that read some variables, untouched by our rules.

    It has a generator of its own with a fixed seed: building a step draws nothing from the user's.
    """

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable]) -> None:
        self.rng = np.random.default_rng(0)
        self._graph, self._rvs = graph, rvs
        logps = [graph.reference(owner) for owner in graph.owners_reading(rvs)]
        self._logps = rewritten(logps, partial(_as_compiled, graph.model.check_bounds))
        self._stable, self._compared = False, 0  # the most points of one comparison
        self._is_discrete = all("float" not in rv.dtype for rv in rvs)
        self._reach, self._pattern = _REACH, _SPREAD

    def points(self) -> Iterator[Point]:
        """The starting point and a `moved` one; then that again, under other `noise`, until two
        points have been compared. If none are, the graph notes the variables as `unchecked`."""
        yield self._graph.point
        point = self.moved(self._graph.point)
        reaches = _SHORTER[: 1 if self._is_discrete else None]
        for self._reach, self._pattern in product(reaches, _PATTERNS):
            yield point
            if self._compared > 1 or not self._is_possible(point):
                break
        # The conditional of integers may well have one value. That the others have none is checked.
        if self._compared < 2 - self._is_discrete:
            self._graph.unchecked += self._rvs

    def moved(self, point: Point) -> Point:
        """With as much moved as keeps the logp finite, or makes it so."""
        graph = self._graph
        integers = [rv for rv in graph.inputs if "float" not in rv.dtype]
        # A conditional may rest on a constraint that it does not read, such as an order of changes.
        names = {x.name for x in explicit_graph_inputs(self._logps)}
        read = [rv for rv in integers if graph.inputs[rv].name in names]
        constraints = [x for x in graph.owners_reading(read) if x in graph.model.potentials]

        def is_fit(new: Point) -> bool:
            return self._is_possible(new) and graph.total_logp(constraints, new) > -np.inf

        reals = self._nudged(point, [rv for rv in graph.inputs if rv not in integers])
        point = reals if self._is_possible(reals) else point
        point = new if is_fit(new := self._nudged(point, integers)) else point
        for reach in () if self._is_possible(point) else _LONGER:
            new = self._nudged(point, list(graph.inputs), reach / _REACH)
            ordered = {name: np.sort(x) if np.ndim(x) else x for name, x in new.items()}
            if found := next(filter(is_fit, (new, ordered)), None):
                return found
        if not self._is_possible(point):
            self._stabilise()  # it may only have underflowed
        return point

    def around(self, point: Point) -> list[Point]:
        """The point, and two at which only the variables under check differ from it."""
        return [point, *(self._nudged(point, self._rvs) for _ in range(2))]

    def noise(self, size: int) -> np.ndarray:
        """A random move of so many elements."""
        noise = self.rng.uniform(-self._reach, self._reach, size)
        if self._pattern == _SINGLE:
            return noise * (np.arange(size) == self.rng.integers(size))
        ordered = {_UP: np.sort(abs(noise)), _DOWN: np.sort(-abs(noise))}
        return ordered.get(self._pattern, noise)

    def _nudged(self, point: Point, rvs: Sequence[Variable], scale: float = 1.0) -> Point:
        """Real values get `noise`. Integers are drawn anew, unless that is short or 0."""
        inputs, moved = [self._graph.inputs[rv] for rv in rvs], dict(point)
        noises = shaped_as(inputs, scale * self.noise(self._graph.size(rvs))) if rvs else {}
        for rv, (x, noise) in zip(rvs, noises.items(), strict=True):
            value, (low, high) = point[x.name], self._graph.ranges(x)
            new = value + noise
            if x.dtype != "float64":
                if not np.isfinite(high - low):
                    span = np.ceil(abs(noise))
                    low, high = (np.clip(value + side, low, high) for side in (-span, span))
                new = self.rng.integers(np.int64(low), np.int64(high) + 1, value.shape)
                new = np.where((noise != 0) & (self._reach == _REACH), new, value)
            elif isinstance(rv.owner.op, pm.Dirichlet) and x.name == rv.name:  # not transformed
                new = abs(new) / abs(new).sum(axis=-1, keepdims=True)
            moved[x.name] = np.asarray(new, value.dtype)
        return moved

    def _is_possible(self, point: Point) -> bool:
        return bool(np.isfinite(self._logp(point)[0]))

    def compare(self, points: Sequence[Point], log_density: Sequence[float]) -> None:
        """Refuse the model unless `log_density` is its logp at these points, but for a constant."""
        if self._agrees(points, np.asarray(log_density)):
            return
        if not self._stable:
            self._stabilise()
            return self.compare(points, log_density)
        raise DisagreementError(
            f"the conditional derived for {names_of(self._rvs)} disagrees with the model's logp, "
            "so it is not used; leave the variable to PyMC, and please report this model"
        )

    def compare_where_defined(self, points: list[Point], values: list[float]) -> None:
        """No step draws from a NaN, which may stand where the model's logp is mere rounding."""
        if defined := np.flatnonzero(~np.isnan(values)).tolist():
            self.compare([points[i] for i in defined], [values[i] for i in defined])

    def _stabilise(self) -> None:
        if not self._stable:
            self._logps, self._stable = stabilised(self._logps), True

    def _agrees(self, points: Sequence[Point], log_density: np.ndarray) -> bool:
        logp, rounding = np.array([self._logp(point) for point in points]).T
        finite = np.isfinite(logp)
        self._compared = max(self._compared, finite.sum())
        if finite.sum() < 2 - self._is_discrete:
            return True
        error = log_density[finite] - logp[finite]
        tolerance = 1e-5 * (1 + np.ptp(logp[finite])) + rounding[finite].max()
        tolerance += 4 * np.spacing(abs(log_density[finite]).max())  # it may have a large constant
        is_joint = not isinstance(self._graph, MarginalGraph)  # else −inf may be what is gone
        impossible = log_density[(logp == -np.inf) & self._is_discrete & is_joint]
        is_drawn = np.any(impossible > log_density[finite].max() - _NEGLIGIBLE)
        return bool(np.isfinite(error).all() and np.ptp(error) <= tolerance and not is_drawn)

    def _logp(self, point: Point) -> tuple[float, float]:
        """The logp less what is integrated out, and a bound on its rounding error."""
        try:
            parts = evaluate_logps(self._logps, self._graph.model_point(point))
            parts.append(np.array(-self._graph.log_integrated(point)))
        except (ParameterValueError, OutOfBoundsError, np.linalg.LinAlgError):
            return np.nan, 0.0
        values = [x for x in explicit_graph_inputs(self._logps) if x.name in point]
        single = any(x.dtype == "float32" for x in (*parts, *values))
        with np.errstate(all="ignore"):
            magnitude = sum(np.abs(part).sum(dtype=float) for part in parts)
            total = sum(np.sum(part, dtype=float) for part in parts)
        return total, magnitude * (1e-4 if single else 1e-9)


def _as_compiled(check_bounds: bool, node: Apply) -> Sequence[Variable]:
    """A parameter check as `compile_logp` has it. Outside that, it raises."""
    if not isinstance(node.op, CheckParameterValue):
        return node.outputs
    logp, *conditions = node.inputs
    return [pt.switch(pt.all(conditions), logp, -np.inf) if check_bounds else logp]


def evaluate_logps(logps: Sequence[Variable], point: Point) -> list[np.ndarray]:
    """The model's own logps at a point. A failed parameter check raises."""
    # By name, since rewriting may have copied the value variables.
    inputs = [x for x in explicit_graph_inputs(logps) if x.name in point]
    return evaluate(logps, {x: np.asarray(point[x.name], x.dtype) for x in inputs})


def stabilised(logps: Sequence[Variable]) -> list[Variable]:
    """The logps as PyMC computes them: as written, log(1 - sigmoid(x)) loses its digits."""
    # Without shapes to go by, some of PyTensor 2's rewrites never end.
    return rewrite_graph(logps, include=("ShapeOpt", "canonicalize", "stabilize"), clone=True)
