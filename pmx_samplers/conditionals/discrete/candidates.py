"""The values that a block of discrete variables can take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmx_samplers.errors import UnsupportedModelError, WrongStepError
from pmx_samplers.graph.model import ModelGraph, kind_of, names_of
from pmx_samplers.graph.ops import shape_of, size_of
from pmx_samplers.graph.support import bounds_of

MAX_WEIGHTS = 50_000_000
"""The most log weights in one table: elements drawn at once, times values of each."""

_FAR = 2**31


@dataclass(frozen=True)
class Candidates:
    """Bounds for each element of some variables, laid end to end.

    Attributes
    ----------
    lower, upper
        Bounds that always hold; ±2³¹ where there are none.
    moving
        Expressions for the present bounds, where those depend on variables outside the block.
    """

    lower: np.ndarray
    upper: np.ndarray
    moving: tuple[list[Variable], list[Variable]] | None

    @property
    def width(self) -> int:
        """The most values that an element can have."""
        return int((self.upper - self.lower).max(initial=0)) + 1


def find_candidates(graph: ModelGraph, rvs: Sequence[Variable], step: str) -> Candidates:
    """The candidates of discrete variables with finite supports, or a refusal."""
    fixed: tuple[list[np.ndarray], list[np.ndarray]] = ([], [])
    present: tuple[list[Variable], list[Variable]] = ([], [])
    for rv in rvs:
        if "int" not in rv.dtype:
            raise WrongStepError(
                f"{step} samples discrete variables, and '{rv.name}' is continuous ({kind_of(rv)})",
                [rv],
            )
        if graph.model.rvs_to_transforms[rv]:
            raise UnsupportedModelError(f"{step} takes no transform; drop that of '{rv.name}'")
        x = graph.inputs[rv]
        for side, bound in enumerate(graph.expressions(bounds_of(rv))):
            constant = isinstance(bound, Constant)
            extreme = np.asarray(bound.data if constant else graph.ranges(bound)[side], dtype=float)
            # A bound set by another member of the block is left to the prior's own logp.
            follows = not constant and set(rvs).isdisjoint(graph.parents([bound]))
            if not np.all(np.isfinite(extreme) | follows):
                raise UnsupportedModelError(_without_bounds(graph, rv))
            finite = np.where(np.isfinite(extreme), extreme, _FAR * (2 * side - 1)).astype(np.int64)
            fixed[side].append(np.broadcast_to(finite, shape_of(x)).ravel())
            value = pt.cast(bound, "int64") if follows else finite
            present[side].append(graph.fold(pt.broadcast_to(value, shape_of(x))))
    if not sum(size_of(graph.inputs[rv]) for rv in rvs):
        raise UnsupportedModelError(f"{names_of(rvs)} has no elements")
    moves = not all(isinstance(bound, Constant) for side in present for bound in side)
    return Candidates(
        np.concatenate(fixed[0]), np.concatenate(fixed[1]), present if moves else None
    )


def _without_bounds(graph: ModelGraph, rv: Variable) -> str:
    """Why a discrete variable cannot be enumerated, and how to write it so that it can."""
    op, name = rv.owner.op, graph.describe(rv)
    if isinstance(op, (pm.Multinomial, pm.DirichletMultinomial)):
        return (
            f"the counts of {name} have a fixed sum, so none can change on its own; give each "
            "trial a `pm.Categorical`, and count those"
        )
    # PyMC cannot truncate every distribution, and makes a truncated Geometric continuous.
    if isinstance(op, (pm.Poisson, pm.NegativeBinomial, pm.Truncated)):
        state, remedy = "infinite", "give it an `upper` bound with `pm.Truncated`"
    else:
        state = "infinite or unknown"
        remedy = "make it a `pm.DiscreteUniform` over its values, with its logp as a `pm.Potential`"
    return (
        f"enumeration needs a finite support, and that of {name} is {state}; {remedy}, or leave it "
        "to PyMC's Metropolis"
    )


def check_table_size(rvs: Sequence[Variable], elements: int, width: int) -> None:
    """Refuse a table that is too large, before it is allocated."""
    if elements * width > MAX_WEIGHTS:
        raise UnsupportedModelError(
            f"the support of {names_of(rvs)} is too large: {elements:,} × {width:,} log weights, "
            f"and the limit is {MAX_WEIGHTS:,}; narrow the prior, or leave it to PyMC's Metropolis"
        )
