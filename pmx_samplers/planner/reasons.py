"""Why continuous variables are left to PyMC, in words that say what would help."""

import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import kind_of, names_of
from pmx_samplers.planner.plan import MAX_REJECTION_DIMENSION, Plan
from pmx_samplers.samplers.conjugate.analysis import find_prior
from pmx_samplers.samplers.conjugate.choice import closed_form
from pmx_samplers.samplers.conjugate.wishart import is_wishart
from pmx_samplers.samplers.gaussian.analysis import (
    gaussian_conditional,
    is_gaussian,
    is_linear,
)

_SCALES = (pm.HalfNormal, pm.HalfCauchy, pm.HalfStudentT)
_SCALE_REWRITE = "As a normal's scale, an InverseGamma variance or Gamma precision is conjugate"


def joined(*reasons: str) -> str:
    """Those that are not empty, as one."""
    return "; ".join(filter(None, reasons))


def whole_model(awkward: list[Variable]) -> str:
    """The reason for the other variables of a smooth model."""
    return f"no Gibbs step takes {names_of(awkward)}, and NUTS is fastest with the whole model"


def blame_awkward(plan: Plan) -> None:
    """Say why each has no Gibbs step, and why rejection does not take it either."""
    is_small = plan.graph.size(plan.awkward) <= MAX_REJECTION_DIMENSION
    verdict = plan.excess or ("NUTS suits the model better than rejection" if is_small else "")
    for rv in plan.awkward:
        prior = "it" if plan.excess else f"its {kind_of(rv)} prior"
        obstacle = _obstacle(plan, rv) or f"no Gibbs step takes {prior}"
        hint = f". {_SCALE_REWRITE}" if _is_normal_scale(plan.graph, rv) else ""
        plan.blame([rv], joined(obstacle, verdict) + hint)


def _obstacle(plan: Plan, rv: Variable) -> str:
    """What keeps a variable from the Gibbs step of its prior. Empty if there is none."""
    graph = plan.graph
    try:
        if is_linear(graph, rv) and (is_gaussian(rv) or isinstance(rv.owner.op, pm.Flat)):
            gaussian_conditional(graph, [rv])
            gaussian_conditional(graph, [*plan.gaussian, rv])
        elif is_wishart(rv) or plan.attempt(find_prior, rv):
            closed_form(graph, [rv])
    except UnsupportedModelError as refusal:
        return str(refusal)
    return ""


def _is_normal_scale(graph: ModelGraph, rv: Variable) -> bool:
    return isinstance(rv.owner.op, _SCALES) and all(
        child not in graph.model.potentials and is_gaussian(child) for child in graph.children(rv)
    )
