"""The package's own exceptions, and how to try what may be refused."""

from collections.abc import Callable, Sequence
from typing import Any


class UnsupportedModelError(ValueError):
    """A step cannot sample this variable exactly. The message names what is in the way."""


class WrongStepError(UnsupportedModelError):
    """This kind of step does not fit these `variables`. The step adds which others do."""

    def __init__(self, message: str, variables: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.variables = variables


class ImpossibleModelError(UnsupportedModelError):
    """The model has zero density everywhere, so that nothing can sample it."""


class OutOfBoundsError(IndexError):
    """An index that is computed from the model's variables has left its array."""


def attempt(analysis: Callable[..., Any], *arguments: Any) -> Any:
    """The result of an analysis, or None if it refuses."""
    try:
        return analysis(*arguments)
    except UnsupportedModelError:
        return None
