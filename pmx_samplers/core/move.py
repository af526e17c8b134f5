"""The unit that steps are made of: a transition with its adaptation, as in BlackJAX."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.program import Program
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.errors import ZeroDensityError
from pmx_samplers.graph.model import Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.callback import CallbackError
from pmx_samplers.jit.native import stream_of

State = dict[str, Any]
"""All that a move remembers of a chain, as plain data: numbers, arrays, tuples, lists and dicts."""


class Randomness:
    """A chain's only source of it: the generator `rng`, and the same as a kernel's `stream`."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.stream = rng, stream_of(rng)

    def use(self, rng: np.random.Generator) -> None:
        """Change the generator, also for the kernels that are bound to `stream`."""
        self.rng, self.stream[:] = rng, stream_of(rng)


class Move:
    """A transition that leaves one conditional invariant, for any fixed `State`.

    A move holds compiled code for fixed shapes, and is never pickled. Its methods may replace
    entries of the `point`, but never write to the arrays that were in it.

    Attributes
    ----------
    name
        Under which its state is saved, if it has one.
    programs
        All that it evaluates, so that they follow the observations and can explain a failure.
    least_tuning
        Sweeps. Those that `pm.sample` does not give are made, unseen, before the first draw.
    searches
        Whether it needs the schedule's search, however soon tuning is stopped.
    """

    name = ""
    programs: Sequence[Program] = ()
    least_tuning, searches = 0, False

    def init(self, point: Point) -> State:
        """The state of a chain that starts here."""
        return {}

    def step(self, point: Point, state: State, sweep: int) -> Any:
        """Make the transition, and return what `adapt` and the sampler stats need to know."""
        raise NotImplementedError

    def adapt(self, point: Point, state: State, info: Any, schedule: Schedule) -> bool | None:
        """Learn from the transition just made, in tuning, if there is a state to learn.

        True if it has taken the chain to another mode, where the other moves begin anew.
        """

    def freeze(self, point: Point, state: State) -> None:
        """Tuning is over."""

    def resume(self, state: State) -> State | None:
        """Take up a saved state. None if it is for other shapes."""
        return state

    def refresh(self, state: State | None) -> None:
        """Follow new observations of the same shape."""
        for program in self.programs:
            program.refresh()


class Cycle(Move):
    """Some `moves` in turn, so many `times` over. Its info is the list of their last ones."""

    name = "cycle"

    def __init__(self, moves: Sequence[Move], times: int = 1) -> None:
        self.moves, self._times = moves, times
        self.programs = [x for move in moves for x in move.programs]
        self.least_tuning = max(move.least_tuning for move in moves)

    def init(self, point: Point) -> State:
        """Exact draws are made on the way: a volatility has no mode given a level that is flat."""
        states = []
        for move in self.moves:
            states.append(state := move.init(point))
            if not state:
                move.step(point, state, 0)
        return {"states": states}

    def step(self, point: Point, state: State, sweep: int) -> list[Any]:
        for _ in range(self._times):
            infos = [move.step(point, own, sweep) for move, own in self._with(state)]
        return infos

    def adapt(self, point: Point, state: State, info: Any, schedule: Schedule) -> None:
        for (move, own), report in zip(self._with(state), info, strict=True):
            if own:
                move.adapt(point, own, report, schedule)

    def freeze(self, point: Point, state: State) -> None:
        for move, own in self._with(state):
            move.freeze(point, own)

    def resume(self, state: State) -> State | None:
        if [bool(x) for x in state["states"]] != [bool(move.name) for move in self.moves]:
            return None
        states = [own and move.resume(own) for move, own in self._with(state)]
        return None if None in states else {"states": states}

    def refresh(self, state: State | None) -> None:
        for i, move in enumerate(self.moves):
            move.refresh(state and state["states"][i])

    def _with(self, state: State) -> Iterable[tuple[Move, State]]:
        return zip(self.moves, state["states"], strict=True)


def flattened(infos: list[Any]) -> Iterator[Any]:
    """Those of single moves, whatever cycles they are in."""
    for info in infos:
        yield from flattened(info) if isinstance(info, list) else [info]


def nowhere_possible(name: str, constraints: Iterable[Variable]) -> ZeroDensityError:
    """The error of a move that finds no value to draw."""
    return ZeroDensityError(
        f"every value of {name} has zero probability: its support and the constraints in "
        f"{names_of(dict.fromkeys(constraints))} cannot all be met, or not from this start. "
        "Loosen them, or pass valid `initvals`"
    )


def undefined(name: str) -> ValueError:
    """The error of a move that finds a weight which is no number."""
    return ValueError(
        f"the logp is NaN or +inf at some value of {name}; make every value in its support give "
        "valid parameters, or narrow its prior, and give proper priors to what is integrated out"
    )


@contextmanager
def explained(*programs: Program) -> Iterator[None]:
    """Turn a kernel's bare CallbackError into the exception that the model's graph raised."""
    try:
        yield
    except CallbackError:
        for program in programs:
            program.raise_cause()
        raise
