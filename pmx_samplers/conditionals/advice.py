"""What to tell a user whose step does not fit. A step is named only if its own analysis agrees."""

from collections.abc import Callable, Sequence
from typing import Any

from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.conjugate.conditional import conjugate_conditional
from pmx_samplers.conditionals.discrete.conditional import (
    changepoint_conditional,
    label_conditional,
)
from pmx_samplers.conditionals.gaussian.conditional import gaussian_conditional
from pmx_samplers.errors import UnsupportedModelError, WrongStepError
from pmx_samplers.graph.model import ModelGraph, names_of
from pmx_samplers.graph.ops import size_of

_SMALL_BLOCK = 4  # beyond this, RatioOfUniforms is seldom the best choice


def other_steps(graph: ModelGraph, error: Exception, integrated: Sequence[Variable]) -> str:
    """Which steps fit, if the error is a WrongStepError or passes one on. Empty otherwise."""
    refusal = error if isinstance(error, WrongStepError) else error.__context__
    if not isinstance(refusal, WrongStepError):
        return ""
    steps = ", and ".join(_step_for(graph, rv) for rv in refusal.variables)
    if inside := [rv for rv in refusal.variables if rv in integrated]:
        return f"take {names_of(inside)} out of `integrate_out`, and use {steps}"
    return f"use {steps}"


def imputed_beside(graph: ModelGraph, block: Sequence[Variable]) -> list[Variable]:
    """The missing entries that are left out of a Gaussian block, although they could join it."""
    imputed = [rv for rv in graph.inputs if rv.name.endswith("_unobserved") and rv not in block]
    if not imputed:
        return []
    owners = set(graph.owners_reading(block))
    return [
        rv
        for rv in imputed
        if owners.intersection(graph.owners_reading([rv]))
        and _attempt(gaussian_conditional, graph, [*block, rv])
    ]


def _step_for(graph: ModelGraph, rv: Variable) -> str:
    name = names_of([rv])
    if "float" not in rv.dtype:
        found = _attempt(changepoint_conditional, graph, [rv])
        if found and found.is_change_point:
            return f"ChangePointGibbs for {name}"
        try:
            label_conditional(graph, [rv])
        except UnsupportedModelError as refusal:
            return f"another form of {name}: {refusal}"
        return f"CategoricalGibbs for {name}"
    if _attempt(gaussian_conditional, graph, [rv]):
        return f"PrecisionGibbs for {names_of([rv, *imputed_beside(graph, [rv])])}"
    if _attempt(conjugate_conditional, graph, [rv]):
        return f"ConjugateGibbs for {name}"
    is_small = size_of(graph.inputs[rv]) <= _SMALL_BLOCK
    return f"{'RatioOfUniforms' if is_small else 'PiecewiseRejection'} or CompiledNUTS for {name}"


def _attempt(analysis: Callable[..., Any], graph: ModelGraph, rvs: Sequence[Variable]) -> Any:
    try:
        return analysis(graph, rvs)
    except UnsupportedModelError:
        return None
