"""The package's own exceptions, and how to try what may be refused."""

from collections.abc import Callable, Sequence
from typing import Any

INVALID_POINT = (ArithmeticError, ValueError, IndexError, AssertionError)
"""What a model's graph raises at values that it is not meant for."""


class UnsupportedModelError(ValueError):
    """A step cannot sample this variable exactly. The message names what is in the way.

    Examples
    --------
    >>> with pm.Model():
    ...     ConjugateGibbs(pm.Laplace("x", 0, 1))
    Traceback (most recent call last):
    UnsupportedModelError: ...
    """


class WrongStepError(UnsupportedModelError):
    """This kind of step does not fit these `variables`. The step adds which others do."""

    def __init__(self, message: str, variables: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.variables = variables


class ImpossibleModelError(UnsupportedModelError):
    """Nothing can sample the model: it has zero density everywhere, or a random shape."""


class DisagreementError(UnsupportedModelError):
    """A conditional that we derived is not the model's. That is our fault, and no mere refusal."""


class FallbackWarning(UserWarning):
    """An error other than a refusal has made `auto_steps` do without a step."""


class ZeroDensityError(ValueError):
    """A move cannot go on from a point of zero density. The step tries others before it raises."""


class OutOfBoundsError(IndexError):
    """An index that is computed from the model's variables has left its array."""


def attempt(analysis: Callable[..., Any], *arguments: Any) -> Any:
    """The result of an analysis, or None if it refuses."""
    try:
        return analysis(*arguments)
    except UnsupportedModelError:
        return None


def most(
    fits: Callable[[list[Any]], Any], items: Sequence[Any], found: Sequence[Any] = ()
) -> list[Any]:
    """Those `found`, with as many more items as fit when they are added in their order."""
    if not items or fits([*found, *items]):
        return [*found, *items]
    half = len(items) // 2
    return most(fits, items[half:], most(fits, items[:half], found)) if half else list(found)
