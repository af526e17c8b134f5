"""What all steps share: arguments, seeding, following the data, pickling and saved state."""

import copy
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain, repeat
from typing import Any, Self

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable

from pmx_samplers._compat import (
    StepMethodState,
    dataclass_state,
    get_random_generator,
    model_being_sampled,
    storage_of,
)
from pmx_samplers.backend.settings import for_building
from pmx_samplers.core.arguments import Variables, free_variables
from pmx_samplers.core.childless import childless_among
from pmx_samplers.core.direct import DirectMove
from pmx_samplers.core.marginal import without_leaves
from pmx_samplers.core.move import Move, explained
from pmx_samplers.core.possible import Conditions
from pmx_samplers.core.start import Start
from pmx_samplers.errors import OutOfBoundsError, UnsupportedModelError, WrongStepError
from pmx_samplers.graph.model import ModelGraph, Point, shared_graph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.normalise.one_hot import OneHot
from pmx_samplers.graph.shapes import require_fixed_shapes
from pmx_samplers.jit.callback import CallbackError
from pmx_samplers.jit.native import stream_of
from pmx_samplers.jit.progress import building
from pmx_samplers.multimodal.analysis import (
    MAX_CHOICES,
    RivalConditional,
    are_few,
    rival_conditional,
)
from pmx_samplers.multimodal.move import JumpMove
from pmx_samplers.samplers.advice import other_steps
from pmx_samplers.samplers.gaussian.pitfalls import pitfalls
from pmx_samplers.samplers.marginals import marginal_graph
from pmx_samplers.samplers.redraws import redraws

_log = logging.getLogger("pmx_samplers")

# Compiled code and addresses mean nothing in another process, and the disk cache has the code. The
# list of sampler stats is that of the release which loads the step.
_NOT_STORED = (
    *("_moves", "_start", "_drawn", "_one_hot", "_watched", "_frozen", "_observed"),
    *("learned", "stats_dtypes", "stats_dtypes_shapes"),
)


@dataclass_state
class ExactStepState(StepMethodState):
    tune: bool
    learned: list[Any]
    at_start: bool = False


class ExactStep(BlockedStep):
    """A step made of updates, which a subclass builds from the model's graph in `_build`.

    Parameters
    ----------
    vars
        Free variables of the model, or their names; one or several.
    integrate_out
        Variables that the step draws after `vars`, and leaves out of their conditional. Any step
        takes those that nothing reads.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps. Graphs are compiled by Numba unless `compile_kwargs` has a `mode`.
    """

    _state_class = ExactStepState
    _takes_marginals = False  # whether `_build` can work from a `MarginalGraph`
    _needs_gradient = False
    _carried: Sequence[Variable] = ()  # variables of other steps, which jump with this one's
    _derived: Mapping[str, Any] | None = None  # see `ModelGraph.derived`
    at_start = False  # whether the next point is the first of a chain
    _is_possible: bool  # whether the chain has reached a point of positive density
    _drawn: list[tuple[str, Any]]  # the integers that it drew last, which are in their supports
    _watched: list[tuple[list[Any], Any]]
    _extent: tuple[int, int] | None
    _one_hot: OneHot
    _start: Start

    def __init__(
        self,
        vars: Variables,
        *,
        integrate_out: Variables | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Mapping[str, Any] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        # Unless a plan says otherwise: a nested model's variables may have children outside it.
        self._model = planned.model if (planned := shared_graph(initial_point)) else model.root
        self._rvs = free_variables(vars, model)
        self._integrated = [] if integrate_out is None else free_variables(integrate_out, model)
        if both := [rv for rv in self._rvs if rv in self._integrated]:
            raise UnsupportedModelError(f"{names_of(both)} is in both `vars` and `integrate_out`")
        self._compile_kwargs = compile_kwargs
        self.vars = [self._model.rvs_to_values[rv] for rv in self._rvs + self._integrated]
        self.blocked = blocked
        self.tune = self.at_start = True
        self._stream = np.zeros(4, dtype=np.uintp)
        self.rng = get_random_generator(rng)
        for warning in pitfalls(self._assemble(initial_point), self._rvs, self._integrated):
            _log.warning(warning)

    def _build(self, graph: ModelGraph) -> list[Move]:
        """The updates of one sweep. Their kernels draw from `self._stream` and nothing else."""
        raise NotImplementedError

    def _build_without(self, graph: ModelGraph, integrated: list[Variable]) -> list[Move]:
        """The updates from the marginal, then those of what is `integrated` out."""
        if integrated and not self._takes_marginals:
            raise WrongStepError(
                f"{type(self).__name__} integrates out only what can be drawn from its own "
                f"distribution and is read by nothing, unlike {names_of(integrated)}",
                integrated,
            )
        marginal = marginal_graph(graph, self._rvs, integrated, self._needs_gradient)
        last = redraws(marginal, self)  # first, so that their refusals are heard
        return self._build(marginal) + last

    def _rivals(self, graph: ModelGraph, integrated: list[Variable]) -> RivalConditional | None:
        """What jumps between modes: the step with what it carries, or with a few that it sums."""
        if self._carried:
            return rival_conditional(graph, self._rvs, [*self._carried, *integrated])
        continuous = [rv for rv in self._rvs + integrated if "float" in rv.dtype]
        few = [rv for rv in integrated if rv not in continuous and graph.size([rv]) <= MAX_CHOICES]
        is_held = few and self._rvs[0] in continuous and are_few(graph, few, continuous)
        return rival_conditional(graph, few, continuous) if is_held else None

    def _build_all(self, graph: ModelGraph) -> list[Move]:
        leaves = childless_among(graph, self._integrated)
        others = [rv for rv in self._integrated if rv not in leaves]
        updates = self._build_without(pruned := without_leaves(graph, leaves), others)
        if rivals := self._rivals(pruned, others):
            updates.append(JumpMove(rivals, self))
        return updates + [DirectMove(graph, rv, self) for rv in leaves]

    def _stats(self) -> dict[str, Any]:
        """The sampler stats of the sweep just made."""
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
        return point, [self._stats()]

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
        self._build_all(graph := self._graph_at(point))
        _require_checked(graph)
        self._is_checked = True

    def _sweep(self, point: Point) -> Point:
        point = dict(point)
        try:
            for update in self._moves:
                update.draw(point)
        except CallbackError:
            with self._naming(), explained(*update.programs):  # late: it takes a microsecond
                raise
        return point

    def set_rng(self, rng: Any) -> None:
        """Start a chain: draw from this generator, and forget what the last chain learned."""
        self.rng = get_random_generator(rng, copy=False)
        self._catch_up()
        self.tune, self.at_start, self._started = True, True, False
        self.learned = [None] * len(self._moves)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6's name for `set_rng`."""
        self.set_rng(rng)

    @property
    def rng(self) -> np.random.Generator:
        """The only source of the step's randomness."""
        return self._rng

    @rng.setter
    def rng(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._stream[:] = stream_of(rng)

    @property
    def stream(self) -> np.ndarray:
        """The same generator, as kernels take it."""
        return self._stream

    @property
    def learned(self) -> list[Any]:
        """What each update has learned in tuning."""
        return [update.learned for update in self._moves]

    @learned.setter
    def learned(self, states: list[Any]) -> None:
        # Updates that learn nothing may come and go at the end. Else new data has changed the plan.
        if not any(states[len(self._moves) :]):
            for update, state in zip(self._moves, chain(states, repeat(None)), strict=False):
                update.restore(state)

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
        subject, own = (
            f"{type(self).__name__} for {names_of(self._rvs)}",
            self._rvs + self._integrated,
        )
        with building(subject), self._naming(), self._advising(graph):
            conditions = Conditions(graph, own)
            conditions.require(graph.point)
            updates = self._build_all(graph)
        read = [rv for update in updates for p in update.programs for rv in p.parents]
        start = Start(graph, conditions, own, read)
        if graph.unchecked and start.is_possible(graph.point):
            _require_checked(graph)
        self._moves, self._start, self._is_checked = updates, start, not graph.unchecked
        self._drawn = [(graph.inputs[rv].name, None) for rv in own if "int" in rv.dtype]
        self._point, self._one_hot, self._derived = graph.start, graph.one_hot, graph.derived
        self._extent = _extent_of(self._model)
        self._frozen = {data: data.get_value() for data in graph.fold.frozen_data}
        self._observed = {data: data.get_value() for data in graph.observations}
        self._started = False
        self._watch()
        return graph

    @contextmanager
    def _advising(self, graph: ModelGraph) -> Iterator[None]:
        try:
            yield
        except UnsupportedModelError as refusal:
            if not (advice := other_steps(graph, refusal, self._integrated)):
                raise
            raise UnsupportedModelError(f"{refusal}; {advice}") from None

    @contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except OutOfBoundsError as error:
            raise IndexError(
                f"{error}, while drawing {names_of(self._rvs)}; every value in the support of a "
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
            for update in self._moves:
                update.refresh()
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
        return kept | {"learned": self.learned}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({name: x for name, x in state.items() if name not in _NOT_STORED})
        self._stream = stream_of(self._rng)
        self._assemble(self._point)
        self.learned = state["learned"]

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
