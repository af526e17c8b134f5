"""How a chain begins: its first point, its first sweep, and its way to positive density."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.core.possible import Conditions, cause_of
from pmx_samplers.core.scatter import Scatter
from pmx_samplers.errors import ZeroDensityError
from pmx_samplers.graph.model import ModelGraph, Point

_FAR = 15.0
_SPREADS = np.geomspace(0.1, 10, 300)  # of the search for positive density


class Start:
    """For a step that draws its `own` variables, and has `read` others. Points hold labels."""

    def __init__(
        self,
        graph: ModelGraph,
        conditions: Conditions,
        own: Sequence[Variable],
        read: Sequence[Variable],
    ) -> None:
        self._graph, self._conditions = graph, conditions
        self._scatter = Scatter(graph, own, read)
        self._names = [graph.inputs[rv].name for rv in own]
        self._reals = [graph.inputs[rv].name for rv in own if "float" in rv.dtype]
        self._owners = graph.owners_reading([*own, *graph.unchecked])
        transforms = graph.model.rvs_to_transforms
        self._transformed = {x.name for rv, x in graph.inputs.items() if transforms[rv]}
        integers = [graph.inputs[rv] for rv in [*read, *own] if "int" in rv.dtype]
        self._ranges = {x.name: graph.ranges(x) for x in integers}

    def refresh(self) -> None:
        """Follow new observations, or refuse them."""
        self._conditions.require(self._graph.point)
        self._scatter.refresh()

    def require(self, point: Point) -> None:
        """Refuse a first point from which nothing can be drawn."""
        self.require_support(point, self._ranges)
        self._conditions.require(point, is_start=True)

    def require_support(self, point: Point, names: Iterable[str]) -> None:
        """Kernels index their tables by the values of integers."""
        for name in names:
            (low, high), value = self._ranges[name], np.asarray(point[name])
            if value.size and not low <= value.min() <= value.max() <= high:
                raise ValueError(
                    f"'{name}' starts outside its support, {low:g} to {high:g}; change its initval"
                )

    def scattered(
        self, sweep: Callable[[Point], Point], start: Point, rng: np.random.Generator
    ) -> Point:
        """Sweep from a scattered point. An exact draw forgets its own start, so what it reads is
        scattered too, but for this draw alone: those variables belong to other steps."""
        drawn = sweep(self._scatter(start, rng, others=True))
        point = start | {name: drawn[name] for name in self._names}
        if all(point[name] is drawn[name] for name in point) or self._scatter.is_fit(point, start):
            return point
        return sweep(self._scatter(start, rng, others=False))

    def search(
        self, sweep: Callable[[], Any], point: Point, rng: np.random.Generator, *, jitter: bool
    ) -> Any:
        """Repeat a `sweep` of the point that has met zero density, until one does not.

        Each leaves at random the integers that it could not draw. Reals get ever more `jitter`.
        """
        start = {name: np.asarray(point[name]) for name in self._reals if jitter}
        for spread in _SPREADS:
            share = rng.random()
            for name, x in start.items():
                noise = (rng.random(x.shape) < share) * rng.uniform(-spread, spread, x.shape)
                point[name] = np.asarray(x + noise, x.dtype)
            with suppress(ZeroDensityError):
                return sweep()
        return sweep()

    def is_possible(self, point: Point, *, is_due: bool = False) -> bool:
        """Whether the step's logps are finite. At a draw to be kept, it `is_due` that they are."""
        graph, failing = self._graph, self._owners
        # A right draw may lie so far out on a log scale that it rounds to the end of its support.
        nearer = {
            name: np.clip(point[name], -_FAR, _FAR) for name in self._transformed & point.keys()
        }
        for at in (point, point | nearer):
            failing = [x for x in failing if graph.total_logp([x], at) == -np.inf]
        for owner in failing if is_due else ():
            if cause_of(graph, owner, point):
                raise ValueError(
                    f"the chain has found no point of positive density: {graph.describe(owner)} "
                    "still has none. Pass `initvals` that it allows, or tune for longer"
                )
        return is_due or not failing
