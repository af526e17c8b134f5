"""A model's graph in other variables, for some moves: a few elements, or another parametrisation.

The analyses read a view as they read any graph. Moves that are built on one run `Through` it.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import Cycle, Move, State
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.ops import Sources, shape_of, size_of


class View(ModelGraph):
    """The graph `outer`, with its logps `rewritten`."""

    def __init__(self, outer: ModelGraph) -> None:
        vars(self).update(vars(outer), findings={})
        self.outer, self._terms = outer, dict[Term, Term]()

    def rewritten(self, term: Term) -> Variable:
        """A whole logp of the outer graph, in this one's inputs."""
        raise NotImplementedError

    def compiled(self) -> Sequence[Program]:
        """What `enter` and `leave` evaluate."""
        return ()

    def refresh(self) -> None:
        """Follow new observations of the same shape."""
        for program in self.compiled():
            program.refresh()

    def enter(self, point: Point) -> Point:
        """Its own point for that of the outer graph."""
        raise NotImplementedError

    def leave(self, inner: Point, point: Point) -> None:
        """Take what may have changed back to the outer point."""
        raise NotImplementedError

    def logps_reading(self, rvs: Sequence[Variable]) -> list[Term]:
        return list(map(self._term, self.outer.logps_reading(rvs)))

    def owners_reading(self, rvs: Iterable[Variable]) -> list[Variable]:
        return self.outer.owners_reading(rvs)

    def folded(self, owner: Variable) -> Variable:
        return self._term(Term(owner, self.outer.folded(owner))).logp

    def origin(self, rv: Variable) -> tuple[ModelGraph, Any]:
        return self.outer.origin(rv)

    def model_point(self, point: Point) -> Point:
        return self.outer.model_point(self._outer_point(point))

    def log_integrated(self, point: Point) -> float:
        return self.outer.log_integrated(self._outer_point(point))

    def _term(self, term: Term) -> Term:
        if term not in self._terms:
            self._terms[term] = Term(term.owner, self.fold(self.rewritten(term)))
        return self._terms[term]

    def _outer_point(self, point: Point) -> Point:
        self.leave(point, outer := dict(point))
        return outer


class Conditional(View):
    """Of the flat `elements` of some variables, given their others and the `held` variables.

    What is given is a setting, and so no variable of this graph.
    """

    def __init__(
        self, outer: ModelGraph, elements: Mapping[Variable, np.ndarray], held: Sequence[Variable]
    ) -> None:
        super().__init__(outer)
        self.is_conditional, self._names = True, [outer.inputs[rv].name for rv in elements]
        self._parts = {rv: x for rv, x in elements.items() if x.size < outer.size([rv])}
        self._given: dict[str, np.ndarray] = {}
        self._replacements: dict[Variable, Variable] = {}
        self.inputs = {rv: x for rv, x in outer.inputs.items() if rv not in held}
        for rv in [*held, *self._parts]:
            x = outer.inputs[rv]
            self._given[x.name] = np.zeros(shape_of(x), x.dtype)
            new = self.setting(self._given[x.name])
            if (own := self._parts.get(rv)) is not None:
                self.inputs[rv] = pt.TensorType(x.dtype, own.shape)(x.name)
                places = np.arange(size_of(x))
                places[own] = size_of(x) + np.arange(own.size)
                new = pt.concatenate([new.ravel(), self.inputs[rv]])[self.fold(places)]
            self._replacements[x] = new.reshape(shape_of(x))
        self._of_inputs = Sources(self.inputs.values())
        self.point = Conditional.enter(self, outer.point)

    def rewritten(self, term: Term) -> Variable:
        return self.fold.substitute(term.logp, self._replacements)

    def origin(self, rv: Variable) -> tuple[ModelGraph, Any]:
        return self.outer.origin(rv)[0], self._parts.get(rv, ...)

    def enter(self, point: Point) -> Point:
        for name, array in self._given.items():
            array[...] = point[name]
        parts = ((self.inputs[rv].name, elements) for rv, elements in self._parts.items())
        return point | {name: point[name].ravel()[elements] for name, elements in parts}

    def leave(self, inner: Point, point: Point) -> None:
        point.update((name, inner[name]) for name in self._names)
        for rv, elements in self._parts.items():
            name = self.inputs[rv].name
            point[name] = self._given[name].astype(inner[name].dtype)
            point[name].ravel()[elements] = inner[name]


class Through(Cycle):
    """Some `moves` of a view, as one move of its outer graph."""

    def __init__(self, view: View, moves: Sequence[Move]) -> None:
        super().__init__(moves)
        self._view, self.programs = view, [*view.compiled(), *self.programs]
        self._inner: Point = {}

    def init(self, point: Point) -> State:
        state = super().init(inner := self._view.enter(point))
        self._view.leave(inner, point)
        return state

    def step(self, point: Point, state: State, sweep: int) -> list[Any]:
        self._inner = self._view.enter(point)
        infos = super().step(self._inner, state, sweep)
        self._view.leave(self._inner, point)
        return infos

    def adapt(self, point: Point, state: State, info: Any, schedule: Schedule) -> None:
        super().adapt(self._inner, state, info, schedule)

    def freeze(self, point: Point, state: State) -> None:
        super().freeze(self._view.enter(point), state)

    def refresh(self, state: State | None) -> None:
        self._view.refresh()
        super().refresh(state)
