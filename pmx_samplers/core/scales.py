"""The support of a continuous variable, and how PyMC's unconstrained scale stretches it."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers._compat import usual_transform
from pmx_samplers.core.kernels.density import ANGLE, plain_axes
from pmx_samplers.graph.model import ModelGraph

# These map each element to log(x − lower) − log(upper − x), less the term of an infinite end.
_LOGARITHMIC = ("log", "logodds", "interval")
_OVERFLOW = 300.0  # on such a scale, a little further out a square overflows or vanishes

CIRCULAR = "circular"
"""The transform that wraps the real line around a circle, and so repeats the density for ever."""


@dataclass(frozen=True)
class Scale:
    """The ends of each element's support at the model's initial point; ±inf where unknown.

    `transform` is the name of the transform in use, if there is one.
    """

    lower: np.ndarray
    upper: np.ndarray
    transform: str | None

    @property
    def logarithmic(self) -> bool:
        """Whether the unconstrained value is the log of a distance to the ends, or of two."""
        return self.transform in _LOGARITHMIC

    def axes(self) -> np.ndarray:
        """The unconstrained elements, as the rejection kernels take them."""
        axes = plain_axes(self.lower.size)
        if self.logarithmic:
            axes["limit"] = _OVERFLOW
        elif self.transform == CIRCULAR:
            axes[["kind", "lower", "upper"]] = ANGLE, -np.pi, np.pi
        return axes

    def unconstrained(self, x: np.ndarray) -> np.ndarray:
        """Rows of points, one for each element, on the unconstrained scale."""
        if not self.logarithmic:
            return x
        above, below = x - self.lower[:, None], self.upper[:, None] - x
        logs = [np.log(np.where(np.isinf(distance), 1.0, distance)) for distance in (above, below)]
        return np.where(np.isinf(above), logs[1], logs[0] - logs[1])


def scale_of(graph: ModelGraph, rv: Variable, as_usual: bool = False) -> Scale:
    """That of a free variable's elements, flattened; or what it would be `as_usual`."""
    graph, elements = graph.origin(rv)
    value = graph.point[graph.inputs[rv].name]
    used = graph.model.rvs_to_transforms[rv]
    transform = (not as_usual and used) or usual_transform(rv)
    ends = [np.full(value.shape, -np.inf), np.full(value.shape, np.inf)]
    if getattr(transform, "name", None) in _LOGARITHMIC:
        far = [pt.constant(np.full(value.shape, end, rv.dtype)) for end in (-1e30, 1e30)]
        images = graph.expressions([transform.backward(end, *rv.owner.inputs) for end in far])
        with np.errstate(all="ignore"):
            ends = graph.evaluate(images, graph.point)
    elif getattr(transform, "name", None) == CIRCULAR:
        ends = [np.full(value.shape, -np.pi), np.full(value.shape, np.pi)]
    lower, upper = np.minimum(*ends).ravel()[elements], np.maximum(*ends).ravel()[elements]
    return Scale(lower, upper, used and (used.name or type(used).__name__))


def is_positive(graph: ModelGraph, rv: Variable) -> bool:
    """Whether the variable is positive by its distribution, and sampled as it is or in logs."""
    transform = graph.model.rvs_to_transforms[rv] or usual_transform(rv)
    return getattr(transform, "name", None) == "log"
