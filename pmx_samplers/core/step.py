"""What a step is to `pm.sample`: seeding, the start, following the data, and saved state."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Self

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable

from pmx_samplers import migrations
from pmx_samplers._compat import (
    StepMethodState,
    dataclass_state,
    get_random_generator,
    model_being_sampled,
    storage_of,
    tuning_length,
)
from pmx_samplers.backend.settings import for_building
from pmx_samplers.core.chain import Chain
from pmx_samplers.core.move import Move, Randomness, explained
from pmx_samplers.core.possible import Conditions
from pmx_samplers.core.schedule import USUAL_TUNE
from pmx_samplers.core.start import Start
from pmx_samplers.errors import (
    OutOfBoundsError,
    UnsupportedModelError,
    ZeroDensityError,
)
from pmx_samplers.graph.model import ModelGraph, Point, shared_graph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.normalise.one_hot import OneHot
from pmx_samplers.graph.shapes import require_fixed_shapes
from pmx_samplers.jit.callback import CallbackError
from pmx_samplers.jit.progress import building

# Compiled code and addresses mean nothing in another process, and the disk cache has the code. The
# list of sampler stats is that of the release which loads the step.
_NOT_STORED = (
    *("_chain", "_infos", "_start", "_drawn", "_one_hot", "_watched", "_frozen", "_observed"),
    *("stats_dtypes", "stats_dtypes_shapes"),
)


@dataclass_state
class StepState(StepMethodState):
    tune: bool
    at_start: bool
    learned: dict[str, Any]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(migrations.saved_state(state))


class Step(BlockedStep):
    """A list of moves for its `own` variables, which a subclass builds in `_build_moves`."""

    _state_class = StepState
    at_start: bool  # whether the next point is the first of a chain
    _is_possible: bool  # whether the chain has reached a point of positive density
    _drawn: list[tuple[str, Any]]  # the integers that it drew last, which are in their supports
    _watched: list[tuple[list[Any], Any]]
    _extent: tuple[int, int] | None
    _one_hot: OneHot
    _start: Start
    _chain: Chain

    def __init__(
        self,
        own: Sequence[Variable],
        model: pm.Model,
        rng: Any,
        initial_point: Mapping[str, Any] | None,
        compile_kwargs: Mapping[str, Any] | None,
        blocked: bool,
    ) -> None:
        # Unless a plan says otherwise: a nested model's variables may have children outside it.
        self._model = planned.model if (planned := shared_graph(initial_point)) else model.root
        self.vars = [self._model.rvs_to_values[rv] for rv in own]
        self.blocked, self._compile_kwargs = blocked, compile_kwargs
        self.tune = self.at_start = True
        self._random, self._tune = Randomness(get_random_generator(rng)), USUAL_TUNE
        self._derived: Mapping[str, Any] | None = None  # see `ModelGraph.derived`
        self._review(self._assemble(initial_point))

    @property
    def _own(self) -> list[Variable]:
        return [self._model.root.values_to_rvs[x] for x in self.vars]

    def _build_moves(self, graph: ModelGraph) -> list[Move]:
        """Those of one sweep. They draw from `self._random` and nothing else."""
        raise NotImplementedError

    def _review(self, graph: ModelGraph) -> None:
        """Say once what the user should know of the model."""

    def _stats(self, infos: list[Any]) -> dict[str, Any]:
        """The sampler stats of a sweep, from what its moves have returned."""
        return {}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Draw this step's variables given the rest of the point, which is left unchanged."""
        for storage, value in self._watched:
            if storage[0] is not value:
                self._follow_data()
                break
        if not self._started:
            self._begin(point)
        for name, value in self._drawn:
            if point[name] is not value:
                self._start.require_support(self._one_hot.to_labels(point), [name])
        sweep = self._sweep if self._is_possible and not self.at_start else self._early_sweep
        if self._one_hot.rows:
            before = self._one_hot.to_labels(point)
            drawn = self._one_hot.to_rows(after := sweep(before))
            changed = {x: drawn[x] for x in after if after[x] is not before[x]}
            point = point | changed
        else:
            point = sweep(point)
        if self._drawn:
            self._drawn = [(name, point[name]) for name, _ in self._drawn]
        return point, [self._stats(self._infos)]

    def _early_sweep(self, start: Point) -> Point:
        """Until the chain has reached a point of positive density, which it then never leaves."""
        is_first, self.at_start = self.at_start, False
        if is_first and self.tune:
            point = self._start.scattered(self._sweep, start, self.rng)
        else:
            point = self._sweep(start)
        self._is_possible = self._start.is_possible(point, is_due=not (self.tune or is_first))
        if self._is_possible and not self._is_checked:
            self._check_at(self._one_hot.to_rows(point))
        return point

    @for_building()
    def _check_at(self, point: Point) -> None:
        """Building checks each conditional by number, which takes a point of positive density."""
        self._build_moves(graph := self._graph_at(point))
        _require_checked(graph)
        self._is_checked = True

    def _sweep(self, point: Point) -> Point:
        point = dict(point)
        try:
            try:
                self._infos = self._chain.sweep(point, self.tune)
            except ZeroDensityError:
                again = partial(self._chain.sweep, point, self.tune)
                jitter = not self._is_possible  # later it would bend the posterior
                self._infos = self._start.search(again, point, self.rng, jitter=jitter)
        except CallbackError:
            programs = [x for move in self._chain.moves for x in move.programs]
            with self._naming(), explained(*programs):  # late: it takes a microsecond
                raise
        return point

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain: draw from this generator, and forget what the last chain learned."""
        self.rng, self._tune = get_random_generator(rng, copy=False), tune
        self._catch_up()
        self.tune, self.at_start, self._started = True, True, False
        self._chain = Chain(self._chain.moves, tune)

    def set_rng(self, rng: Any) -> None:
        """PyMC 5's name for `setup_chain`."""
        tune = tuning_length()
        self.setup_chain(rng, USUAL_TUNE if tune is None else tune, 0)

    @property
    def rng(self) -> np.random.Generator:
        """The only source of the step's randomness."""
        return self._random.rng

    @rng.setter
    def rng(self, rng: np.random.Generator) -> None:
        self._random.use(rng)

    @property
    def learned(self) -> dict[str, Any]:
        """What the chain has learned in tuning, as plain data."""
        return self._chain.save()

    @learned.setter
    def learned(self, saved: dict[str, Any]) -> None:
        self._chain.resume(saved)

    def _catch_up(self) -> None:
        """With the model that `pm.sample` has, which may be a nested one, and with its changes."""
        model = model_being_sampled()
        if model is None or not set(self.vars) <= set(model.value_vars):
            model = self._model
        if model is not self._model or self._extent != _extent_of(model):
            self._model, self._extent = model, None
            self._assemble(None)
        self._follow_data()

    def _graph_at(self, point: Mapping[str, Any] | None) -> ModelGraph:
        """Without a point, the model or its data have changed, and all is derived anew."""
        derived = None if point is None else self._derived
        return ModelGraph(self._model, point, self._compile_kwargs, derived)

    @for_building()
    def _assemble(self, point: Mapping[str, Any] | None) -> ModelGraph:
        if not (graph := shared_graph(point)):
            require_fixed_shapes(graph := self._graph_at(point))
        graph.unchecked.clear()
        own = self._own
        with building(f"{type(self).__name__} for {names_of(own)}"), self._naming():
            conditions = Conditions(graph, own)
            conditions.require(graph.point)
            moves = self._build_moves(graph)
        read = [rv for move in moves for program in move.programs for rv in program.parents]
        start = Start(graph, conditions, own, read)
        if graph.unchecked and start.is_possible(graph.point):
            _require_checked(graph)
        self._chain, self._start = Chain(moves, self._tune), start
        self._is_checked = not graph.unchecked
        self._drawn = [(graph.inputs[rv].name, None) for rv in own if "int" in rv.dtype]
        self._point, self._one_hot, self._derived = graph.start, graph.one_hot, graph.derived
        self._extent = _extent_of(self._model)
        self._frozen = {data: data.get_value() for data in graph.fold.frozen_data}
        self._observed = {data: data.get_value() for data in graph.observations}
        self._started = False
        self._watch()
        return graph

    @contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except OutOfBoundsError as error:
            raise IndexError(
                f"{error}, while drawing {names_of(self._own)}; every value in the support of a "
                "variable that indexes an array has to be in bounds. If a Potential keeps it so, "
                "give it an `initval` that the Potential allows"
            ) from error

    def _watch(self) -> None:
        storages = map(storage_of, [*self._frozen, *self._observed])
        self._watched = [(storage, storage[0]) for storage in storages]

    def _follow_data(self) -> None:
        """New observations are read in place. Any other change of data means a new analysis."""
        now = {data: data.get_value() for data in self._observed}
        resized = any(now[data].shape != old.shape for data, old in self._observed.items())
        if resized or not all(
            _same(data.get_value(True), old) for data, old in self._frozen.items()
        ):
            self._assemble(None)
        elif not all(_same(now[data], old) for data, old in self._observed.items()):
            self._start.refresh()
            self._chain.refresh()
            self._observed = now
        self._watch()

    def _begin(self, point: Point) -> None:
        """Compiled code trusts shapes and supports, so check those of a chain's first point."""
        if any(np.shape(point.get(name, v)) != v.shape for name, v in self._point.items()):
            self._assemble(point)
        self._start.require(self._one_hot.to_labels(point))
        self._started, self._is_possible = True, False

    def __getstate__(self) -> dict[str, Any]:
        self._catch_up()
        kept = {name: value for name, value in vars(self).items() if name not in _NOT_STORED}
        return kept | {"_random": self.rng, "learned": self.learned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(migrations.step(state))
        self._random, learned = Randomness(vars(self)["_random"]), self.__dict__.pop("learned")
        self._assemble(self._point)
        self.learned = learned

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A step with a generator and a state of its own, for the same model."""
        given = self.__getnewargs_ex__()[1]["model"]  # PyMC keeps it, and it may be nested
        state = self.__getstate__()
        parts = given, self._model, self._derived, *self._model.root.free_RVs, *self.vars
        inner = memo | (shared := {id(x): x for x in parts})
        twin = inner[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(state, inner))
        memo.update({key: x for key, x in inner.items() if key not in shared})
        return twin


def _require_checked(graph: ModelGraph) -> None:
    if graph.unchecked:
        raise UnsupportedModelError(
            f"the conditional derived for {names_of(dict.fromkeys(graph.unchecked))} cannot be "
            "checked, as the model's logp is finite at too few points near the start; give an "
            "`initval` well inside the support, or leave the variable to PyMC"
        )


def _extent_of(model: pm.Model) -> tuple[int, int]:
    """Changes when a variable or a Potential is added to the model."""
    return len(model.basic_RVs), len(model.potentials)


def _same(one: Any, other: Any) -> bool:
    if hasattr(one, "nnz"):
        return one.shape == other.shape and not (one != other).nnz
    return np.array_equal(one, other, equal_nan=True)
