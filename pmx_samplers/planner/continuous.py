"""The rules for continuous variables."""

from pmx_samplers._compat import nutpie_is_default
from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.planner.plan import Choice, Plan
from pmx_samplers.planner.reasons import blame_awkward, joined, whole_model
from pmx_samplers.samplers.conjugate.analysis import conjugate_conditional
from pmx_samplers.samplers.conjugate.choice import closed_form
from pmx_samplers.samplers.conjugate.step import ConjugateGibbs
from pmx_samplers.samplers.gaussian.step import PrecisionGibbs
from pmx_samplers.samplers.rejection.ratio_of_uniforms import RatioOfUniforms


def collapse_gaussian_block(plan: Plan) -> None:
    """Integrate the block out where that makes draws independent, or removes a funnel."""
    if not (block := plan.block):
        return
    scales = plan.neighbours(block.rvs)
    is_whole = plan.is_smooth and len(block.rvs) + len(scales) == len(plan.open)
    is_funnel = plan.is_hierarchical and not (plan.is_smooth and nutpie_is_default())
    others = plan.awkward if plan.is_smooth else []  # a smooth model is taken whole or not at all
    if scales and (is_whole or is_funnel) and plan.fits(scales + others):
        path = (
            f"rejection, d = {plan.graph.size(scales)}; each evaluation: {block.layout.describe()}"
        )
        plan.take(Choice(RatioOfUniforms, scales, path, block.rvs))


def keep_smooth_model_whole(plan: Plan) -> None:
    """Without discrete variables, NUTS on all of a model often beats any sweep."""
    if plan.is_smooth and (objection := _objection(plan)):
        blame_awkward(plan)
        plan.blame(plan.open, joined(objection, plan.excess))
        plan.close(plan.open)


def solve_gaussian_block(plan: Plan) -> None:
    """Draw the block at once, unless its elements are independent: sums by group beat a solve."""
    if plan.block and plan.gaussian and not plan.attempt(conjugate_conditional, plan.gaussian):
        rvs = plan.gaussian
        plan.take(Choice(PrecisionGibbs, rvs, plan.block.layout.describe()))
        plan.close(rvs)


def draw_closed_forms(plan: Plan) -> None:
    """All that is still open is conjugate."""
    if rvs := plan.gaussian + plan.conjugate:
        plan.take(Choice(ConjugateGibbs, rvs, "closed form, O(n)"))


def _objection(plan: Plan) -> str:
    """Why a model without discrete variables is better left whole. Empty if it is not."""
    awkward, conjugate = plan.awkward, plan.conjugate
    if awkward and (nutpie_is_default() or awkward == plan.open or not plan.fits(awkward)):
        return whole_model(awkward)
    groups = linked_groups(plan.graph, conjugate)
    dependent = any(not plan.attempt(closed_form, group) for group in groups)
    if plan.is_hierarchical or (dependent and nutpie_is_default()):
        return "the model's Gibbs updates would depend on each other, and mix slower than NUTS"
    return ""
