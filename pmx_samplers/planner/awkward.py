"""The rules that give continuous variables to NUTS or to rejection, whatever their priors."""

from collections.abc import Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.graph.dependence.smoothness import has_jumps
from pmx_samplers.multimodal.analysis import MAX_CHOICES
from pmx_samplers.planner.plan import Choice, Plan
from pmx_samplers.planner.reasons import blame_awkward
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional, block_conditional
from pmx_samplers.samplers.categorical.kernels.windows import TILE
from pmx_samplers.samplers.categorical.summed import discrete_sum
from pmx_samplers.samplers.nuts.analysis import smooth_conditional
from pmx_samplers.samplers.nuts.step import CompiledNUTS
from pmx_samplers.samplers.rejection.ratio_of_uniforms import RatioOfUniforms

_FEW = 2  # values up to which rejection is as fast as NUTS, and it sees more
_PAIRS = 30_000  # array elements computed for a sum over pairs
_MANY = 20  # values beyond which closed forms and solves do better than one trajectory


def sum_out_discrete_variables(plan: Plan) -> None:
    """They hold their continuous neighbours back, unless they are summed out."""
    summed: list[Variable] = []
    for group in linked_groups(plan.graph, plan.discrete):
        found = _gains_by_summing(plan, plan.neighbours(group)) and plan.attempt(
            block_conditional, group
        )
        if found and _is_cheap_to_sum(plan, found) and plan.attempt(discrete_sum, group):
            summed += group
    tied = _with_ties(plan, plan.neighbours(summed)) if summed else []
    if 0 < plan.graph.size(tied) <= _FEW:
        plan.take(Choice(RatioOfUniforms, tied, _rejection(plan, tied), summed))
    elif rvs := [rv for rv in tied if not is_jumpy(plan, rv)]:
        plan.take(Choice(CompiledNUTS, rvs, _nuts(plan, rvs), summed))


def reject_few_or_rough_values(plan: Plan) -> None:
    """Rejection needs no gradient, and crosses jumps."""
    rvs = plan.awkward
    if plan.graph.size(rvs) > _FEW:
        usable = _with_gradient(plan, rvs)
        rvs = [rv for rv in rvs if rv not in usable or is_jumpy(plan, rv)]
    if rvs and plan.fits(rvs):
        plan.take(Choice(RatioOfUniforms, rvs, _rejection(plan, rvs)))


def give_the_rest_to_nuts(plan: Plan) -> None:
    """With what shares a term with them, since that moves better together."""
    if usable := _with_gradient(plan, plan.awkward):
        rvs = [rv for rv in _with_ties(plan, usable) if rv in usable or not is_jumpy(plan, rv)]
        plan.take(Choice(CompiledNUTS, rvs, _nuts(plan, rvs)))
    blame_awkward(plan)
    plan.close(plan.awkward)


def keep_from_pymc(plan: Plan) -> None:
    """Give what is left to our NUTS, since no option of ours reaches PyMC's or nutpie."""
    drawn = {rv for choice in plan.choices for rv in (*choice.owned, *choice.leaves)}
    left = [rv for rv in plan.graph.inputs if "float" in rv.dtype and rv not in drawn]
    if rvs := _with_gradient(plan, [rv for rv in left if rv not in plan.leaves]):
        plan.take(Choice(CompiledNUTS, rvs, f"{_nuts(plan, rvs)}, so that target_accept holds"))


def _gains_by_summing(plan: Plan, neighbours: Sequence[Variable]) -> bool:
    # Given the labels, a path or a funnel is far better drawn as a Gaussian block.
    is_solved = plan.graph.size(plan.gaussian) > _MANY or plan.is_hierarchical
    if not neighbours or (is_solved and not set(neighbours).isdisjoint(plan.gaussian)):
        return False
    return plan.graph.size(neighbours) <= _MANY or not set(neighbours).isdisjoint(plan.awkward)


def _is_cheap_to_sum(plan: Plan, found: DiscreteConditional) -> bool:
    """Unlike a few integers that meet in the data, as knots do: a gradient would try all pairs."""
    if not found.chains or found.size > MAX_CHOICES:
        return bool(found.chains or found.colouring.count == 1)
    work = max(plan.graph.work(term.logp, found.rvs) for term in found.chains.linked)
    return (TILE if found.tiles else found.present_width(plan.graph)) ** 2 * work <= _PAIRS


def _with_ties(plan: Plan, rvs: Sequence[Variable]) -> list[Variable]:
    tied = {*rvs, *plan.neighbours(rvs)}
    if not tied.isdisjoint(plan.gaussian):
        tied |= {*plan.gaussian, *plan.neighbours(plan.gaussian)}
    return [rv for rv in plan.open if "float" in rv.dtype and rv in tied]


def _with_gradient(plan: Plan, rvs: list[Variable]) -> list[Variable]:
    if not rvs or plan.attempt(smooth_conditional, rvs):
        return rvs
    return [rv for rv in rvs if plan.attempt(smooth_conditional, [rv], blame=[rv])]


def is_jumpy(plan: Plan, rv: Variable) -> bool:
    """Whether the logp jumps as this variable moves, which no gradient shows."""
    varying = plan.graph.varying([rv])
    return any(has_jumps(term.logp, varying) for term in plan.graph.logps_reading([rv]))


def _rejection(plan: Plan, rvs: Sequence[Variable]) -> str:
    return f"rejection, d = {plan.graph.size(rvs)}"


def _nuts(plan: Plan, rvs: Sequence[Variable]) -> str:
    return f"NUTS, d = {plan.graph.size(rvs)}"
