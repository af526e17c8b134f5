"""What an update is to the step that makes it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.program import Program
from pmx_samplers.graph.model import Point
from pmx_samplers.graph.naming import names_of
from pmx_samplers.jit.callback import CallbackError

SEARCHES = 100
"""How often a sweep is repeated in search of the support, from a start of zero density."""


def nowhere_possible(name: str, constraints: Iterable[Variable]) -> ValueError:
    """The error once those have failed."""
    return ValueError(
        f"every value of {name} has zero probability: its support and the constraints in "
        f"{names_of(dict.fromkeys(constraints))} cannot all be met, or not from this start. "
        "Loosen them, or pass valid `initvals`"
    )


class Owner(Protocol):
    """The step, as its updates see it. Kernels draw from `rng` through `stream`."""

    tune: bool

    @property
    def rng(self) -> np.random.Generator: ...

    @property
    def stream(self) -> np.ndarray: ...


class Hamiltonian(Owner, Protocol):
    """A step that tunes the size of its leapfrog steps."""

    target_accept: float


class Move:
    """One draw from one conditional. It is built for fixed shapes, and never pickled.

    Attributes
    ----------
    programs
        All that it evaluates, so that they follow the observations and can explain a failure.
    learned
        What the present chain has learned in tuning. It is saved with the sampling state, and is
        None when a chain starts.
    """

    programs: Sequence[Program] = ()
    learned: Any = None

    def draw(self, point: Point) -> None:
        """Replace entries of the point. The arrays that were in it are not to be written to."""
        raise NotImplementedError

    def restore(self, learned: Any) -> None:
        """Take up a saved `learned`, which an earlier release may have written."""
        self.learned = learned

    def refresh(self) -> None:
        """Follow new observations of the same shape."""
        for program in self.programs:
            program.refresh()


@contextmanager
def explained(*programs: Program) -> Iterator[None]:
    """Turn a kernel's bare CallbackError into the exception that the model's graph raised."""
    try:
        yield
    except CallbackError:
        for program in programs:
            program.raise_cause()
        raise
