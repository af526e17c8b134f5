"""What to tell a user whose step does not fit. A step is named only if its own analysis agrees."""

from collections.abc import Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.errors import UnsupportedModelError, WrongStepError, attempt
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.categorical.analysis import label_conditional
from pmx_samplers.samplers.categorical.stepwise import changepoint_conditional
from pmx_samplers.samplers.conjugate.choice import closed_form
from pmx_samplers.samplers.gaussian.analysis import gaussian_conditional, is_gaussian
from pmx_samplers.samplers.gaussian.pitfalls import imputed_beside
from pmx_samplers.samplers.latent_gaussian.analysis import latent_conditional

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


def _step_for(graph: ModelGraph, rv: Variable) -> str:
    name = names_of([rv])
    if "float" not in rv.dtype:
        found = attempt(changepoint_conditional, graph, [rv])
        if found and found.is_change_point:
            return f"ChangePointGibbs for {name}"
        try:
            label_conditional(graph, [rv])
        except UnsupportedModelError as refusal:
            return f"another form of {name}: {refusal}"
        return f"CategoricalGibbs for {name}"
    if attempt(gaussian_conditional, graph, [rv]):
        return f"PrecisionGibbs for {names_of([rv, *imputed_beside(graph, [rv])])}"
    if attempt(closed_form, graph, [rv]):
        return f"ConjugateGibbs for {name}"
    is_small = graph.size([rv]) <= _SMALL_BLOCK
    if not is_small and is_gaussian(rv) and attempt(latent_conditional, graph, [rv]):
        return f"LatentGaussian for {name}"
    return f"{'RatioOfUniforms' if is_small else 'PiecewiseRejection'} or CompiledNUTS for {name}"
