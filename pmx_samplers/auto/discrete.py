"""The rules for labels and change points."""

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.auto.plan import CALL_COST, Choice, Plan
from pmx_samplers.conditionals.discrete.collapsed import collapsed_conditional
from pmx_samplers.conditionals.discrete.conditional import (
    DiscreteConditional,
    changepoint_conditional,
    label_conditional,
    linked_groups,
)
from pmx_samplers.conditionals.discrete.order import find_order
from pmx_samplers.graph.model import ModelGraph, names_of
from pmx_samplers.steps.categorical import CategoricalGibbs
from pmx_samplers.steps.changepoint import ChangePointGibbs

MAX_COLLAPSED_CHANGES = 10
_FEW_VALUES = 32  # up to here enumeration beats Metropolis, whatever a value costs
_ENUMERATION_BUDGET = 1e6  # beyond that, array elements computed for one draw


def enumerate_labels(plan: Plan) -> None:
    """Settle each discrete variable that is no change point."""
    for rv in plan.discrete:
        found = plan.attempt(changepoint_conditional, [rv])
        if not (found and found.candidates.width > 2 and found.has_data_thresholds):
            found = plan.attempt(label_conditional, rv, blame=[rv])
            if found and _is_affordable(plan, found):
                plan.take(Choice(CategoricalGibbs, [rv], _label_path(found)))
            plan.close([rv])


def leave_costly_change_points(plan: Plan) -> None:
    """Metropolis gets those with many candidates that each need the whole logp."""
    for rv in plan.discrete:
        if not _is_affordable(plan, changepoint_conditional(plan.graph, [rv])):
            plan.close([rv])


def collapse_change_points(plan: Plan) -> None:
    """Take all change points at once, with what integrates out of their segments."""
    changes = plan.discrete
    if not 0 < plan.size(changes) <= MAX_COLLAPSED_CHANGES:
        return
    parameters: list[Variable] = []
    for rv in plan.neighbours(changes):
        if plan.attempt(collapsed_conditional, changes, [*parameters, rv]):
            parameters.append(rv)
    if parameters:
        path = f"{names_of(parameters)} integrated out, O(n) a change point"
        plan.take(Choice(ChangePointGibbs, changes, path, parameters))


def enumerate_change_points(plan: Plan) -> None:
    """Settle the remaining change points, together where they share a term."""
    for group in linked_groups(plan.graph, plan.discrete) if plan.discrete else ():
        if found := plan.attempt(changepoint_conditional, group, blame=group):
            plan.take(Choice(ChangePointGibbs, group, _change_path(plan.graph, found)))
        plan.close(group)


def _is_affordable(plan: Plan, conditional: DiscreteConditional) -> bool:
    graph, [rv] = plan.graph, conditional.rvs
    width, bounds = conditional.candidates.width, conditional.candidates.moving
    if bounds:
        lower, upper = (graph.evaluate(side, graph.point)[0] for side in bounds)
        width = int(np.max(upper - lower)) + 1
    slow = conditional.slow_terms(graph) if conditional.stepwise else conditional.pointwise
    work = sum(CALL_COST + graph.work(term.logp, [rv]) / conditional.size for term in slow)
    if width <= _FEW_VALUES or width * work <= _ENUMERATION_BUDGET:
        return True
    reason = (
        f"evaluating the logp at each of its {width:,} values would cost more than "
        "Metropolis; narrow its prior, or use it only in a comparison with fixed times"
    )
    plan.blame([rv], reason)
    return False


def _label_path(conditional: DiscreteConditional) -> str:
    if conditional.is_coupled:
        return "one element at a time, NK evaluations"
    if conditional.colouring.count > 1:
        return f"{conditional.colouring.count} colours in turn, O(NK) each"
    return "all elements at once, O(NK)"


def _change_path(graph: ModelGraph, conditional: DiscreteConditional) -> str:
    if conditional.slow_terms(graph):
        return "the logp at each candidate, O(n²)"
    if find_order(graph, conditional):
        return "ordered change points jointly, O(nK)"
    return "cumulative sums, O(n)" + (" a change point" if conditional.colouring.count > 1 else "")
