"""The values that a block of discrete variables can take."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmx_samplers._compat import stock_op
from pmx_samplers.core.integers.limits import narrowed
from pmx_samplers.core.requirements import require_elements
from pmx_samplers.errors import UnsupportedModelError, WrongStepError
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.naming import kind_of, names_of
from pmx_samplers.graph.normalise.rounding import without_overflow
from pmx_samplers.graph.ops import Varying, equals, shape_of
from pmx_samplers.graph.support import bounds_of

MAX_WEIGHTS = 50_000_000
"""The most log weights in one table: elements drawn at once, times values of each."""

_SMALL = 2**15  # an int64 holds its fourth power
_FAR = 2**31
_FARTHEST = 2**53  # logps work in floats, which hold every integer up to here


@dataclass(frozen=True)
class Support:
    """Bounds for each element of some variables, laid end to end.

    Attributes
    ----------
    lower, upper
        Bounds that always hold; far out where there are none.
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


def find_support(
    graph: ModelGraph, rvs: Sequence[Variable], step: str, is_finite: bool = True
) -> Support:
    """The candidates of discrete variables, or a refusal. Their support `is_finite`, or any."""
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
        shape, bounds = shape_of(graph.inputs[rv]), graph.expressions(bounds_of(rv))
        # A bound set by another member of the block is left to the prior's own logp.
        follows = [bool(p := graph.parents([x])) and set(rvs).isdisjoint(p) for x in bounds]
        for side, extreme in enumerate(_extremes(graph, rv, bounds, follows, is_finite)):
            fixed[side].append(extreme)
            value = pt.cast(bounds[side], "int64") if follows[side] else extreme.reshape(shape)
            present[side].append(graph.fold(pt.broadcast_to(value, shape)))
    require_elements(graph, rvs)
    moves = not all(isinstance(bound, Constant) for side in present for bound in side)
    return Support(np.concatenate(fixed[0]), np.concatenate(fixed[1]), present if moves else None)


def has_unknown_support(graph: ModelGraph, rv: Variable) -> bool:
    """Whether only the variable's logp says which values it can take."""
    return all(equals(abs_, np.inf) for abs_ in graph.expressions(list(map(abs, bounds_of(rv)))))


def _extremes(
    graph: ModelGraph, rv: Variable, bounds: list[Variable], follows: list[bool], is_finite: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each element, whatever the other variables are."""
    ends = [getattr(x, "data", graph.ranges(x)[side]) for side, x in enumerate(bounds)]
    far = min(_FAR if is_finite else _FARTHEST, np.iinfo(rv.dtype).max)
    shape = shape_of(graph.inputs[rv])
    lower, upper = (
        np.broadcast_to(np.where(np.isinf(x), np.sign(x) * float(far), x), shape)
        .astype(int)
        .ravel()
        for x in ends
    )
    if all(np.isfinite(x).all() or moves for x, moves in zip(ends, follows, strict=True)):
        return lower, upper
    lower, upper = narrowed(graph, rv, lower, upper, has_unknown_support(graph, rv))
    if is_finite and max(-lower.min(initial=0), upper.max(initial=0)) >= far:
        raise WrongStepError(
            f"enumeration needs a finite support, and that of {graph.describe(rv)} is infinite or "
            "unknown",
            [rv],
        )
    return lower, upper


def check_table_size(rvs: Sequence[Variable], elements: int, width: int) -> None:
    """Refuse a table that is too large, before it is allocated."""
    if elements * width > MAX_WEIGHTS:
        raise UnsupportedModelError(
            f"the support of {names_of(rvs)} is too large: {elements:,} × {width:,} log weights, "
            f"and the limit is {MAX_WEIGHTS:,}; narrow the prior, or use CategoricalGibbs with "
            "`windows=True`"
        )


def weighing_terms(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Term]:
    """The terms that read the block. Where a prior alone gives the support, NaN is outside it."""
    integers = [rv for rv in rvs if "float" not in rv.dtype]
    formulas = [rv for rv in integers if has_unknown_support(graph, rv)]
    inputs = [graph.inputs[rv] for rv in integers]
    large = Varying([x for x in inputs if np.abs(graph.ranges(x)).max() > _SMALL])
    terms = []
    for term in graph.terms(rvs):
        logp = without_overflow(term.logp, large, graph.fold) if term.logp in large else term.logp
        if term.owner in formulas:
            logp = graph.fold(pt.switch(pt.isnan(logp), -np.inf, logp))
        terms.append(Term(term.owner, logp))
    return terms


def is_flat(graph: ModelGraph, rv: Variable, moving: Sequence[Variable]) -> bool:
    """Whether this is a uniform prior, between bounds that stay as these variables move."""
    is_uniform = isinstance(stock_op(rv), pm.DiscreteUniform)
    return is_uniform and set(moving).isdisjoint(graph.parents(graph.expressions(bounds_of(rv))))


def may_have_spans(support: Support) -> bool:
    """`z == 2` is a window too, but labels are many and have few values."""
    return support.width > 8 and support.lower.size <= 64 and not support.moving
