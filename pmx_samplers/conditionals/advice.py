"""What to tell a user whose step does not fit. A step is named only if its own analysis agrees."""

from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.sparse.csgraph import connected_components

from pmx_samplers.conditionals.conjugate.wishart import closed_form
from pmx_samplers.conditionals.discrete.conditional import (
    changepoint_conditional,
    label_conditional,
)
from pmx_samplers.conditionals.gaussian.conditional import gaussian_conditional, is_gaussian
from pmx_samplers.conditionals.gaussian.latent import latent_conditional
from pmx_samplers.errors import UnsupportedModelError, WrongStepError
from pmx_samplers.graph.model import ModelGraph, names_of
from pmx_samplers.graph.ops import scalar_op, size_of
from pmx_samplers.graph.priors import adjacency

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


def scaled_maps_in_parts(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Variable]:
    """The ICARs among these that have several components, and meet an unknown factor."""
    found = []
    for rv in rvs:
        edges = adjacency(rv, graph.fold) if isinstance(rv.owner.op, pm.ICAR) else None
        if edges is not None and connected_components(edges)[0] > 1:
            logps = [term.logp for term in graph.terms([rv]) if term.owner is not rv]
            products = [
                x for x in ancestors(logps) if isinstance(scalar_op(x), ps.Mul | ps.TrueDiv)
            ]
            reads = [[graph.parents([y]) for y in x.owner.inputs] for x in products]
            found += [rv] * any([rv] in x and any(y and rv not in y for y in x) for x in reads)
    return found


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
    if _attempt(closed_form, graph, [rv]):
        return f"ConjugateGibbs for {name}"
    is_small = size_of(graph.inputs[rv]) <= _SMALL_BLOCK
    if not is_small and is_gaussian(rv) and _attempt(latent_conditional, graph, [rv]):
        return f"LatentGaussian for {name}"
    return f"{'RatioOfUniforms' if is_small else 'PiecewiseRejection'} or CompiledNUTS for {name}"


def _attempt(analysis: Callable[..., Any], graph: ModelGraph, rvs: Sequence[Variable]) -> Any:
    try:
        return analysis(graph, rvs)
    except UnsupportedModelError:
        return None
