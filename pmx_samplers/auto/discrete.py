"""The rules for labels and change points."""

from pytensor.graph.basic import Variable

from pmx_samplers.auto.plan import Choice, Plan
from pmx_samplers.conditionals.childless import childless_among
from pmx_samplers.conditionals.conjugate.conditional import conjugate_conditional
from pmx_samplers.conditionals.dependence import linked_groups
from pmx_samplers.conditionals.discrete.collapsed import collapsed_conditional
from pmx_samplers.conditionals.discrete.conditional import (
    CALL_COST,
    ENUMERATION_BUDGET,
    DiscreteConditional,
    changepoint_conditional,
    is_costly_to_enumerate,
    label_conditional,
)
from pmx_samplers.conditionals.discrete.order import find_order
from pmx_samplers.graph.marginal import without_leaves
from pmx_samplers.graph.model import ModelGraph, names_of
from pmx_samplers.steps.categorical import CategoricalGibbs, label_blocks
from pmx_samplers.steps.changepoint import ChangePointGibbs

MAX_COLLAPSED_CHANGES = 10


def set_leaves_aside(plan: Plan) -> None:
    """Missing observations and forecasts would only hold their parents back."""
    graph = plan.graph
    if not plan.is_smooth and graph.model.observed_RVs:
        children = [rv for rv in plan.open if graph.parents([graph.folded(rv)]) != [rv]]
        plan.leaves = childless_among(graph, children)
        plan.graph = without_leaves(graph, plan.leaves)
        plan.blame(plan.leaves, "no step of ours draws its parents")
        plan.close(plan.leaves)


def collapse_single_counts(plan: Plan) -> None:
    """A scalar is drawn without its neighbours, if those are conjugate: they would hold it."""
    for rv in plan.discrete:
        partners = plan.neighbours([rv])
        is_single = plan.size([rv]) == 1 and partners and not _is_change_point(plan, rv)
        if is_single and plan.attempt(conjugate_conditional, partners):
            path = f"{names_of(partners)} integrated out"
            windows = {"windows": plan.attempt(is_costly_to_enumerate, [rv]) or None}
            plan.take(Choice(CategoricalGibbs, [rv], path, partners, options=windows))


def enumerate_labels(plan: Plan) -> None:
    """Settle the discrete variables that are no change points."""
    labels = [rv for rv in plan.discrete if not _is_change_point(plan, rv)]
    wide = [rv for rv in labels if plan.attempt(is_costly_to_enumerate, [rv])]
    for rv in wide:
        if found := plan.attempt(label_conditional, [rv], True, blame=[rv]):
            plan.take(Choice(CategoricalGibbs, [rv], _label_path(found), options={"windows": True}))
    others = [rv for rv in labels if rv not in wide]
    usable = [rv for rv in others if plan.attempt(label_blocks, [rv], blame=[rv])]
    for group in linked_groups(plan.graph, usable) if usable else ():
        for found in label_blocks(plan.graph, group):
            plan.take(Choice(CategoricalGibbs, found.rvs, _label_path(found)))
    plan.close(labels)


def collapse_change_points(plan: Plan) -> None:
    """Take all change points at once, with what integrates out of their segments."""
    changes = [rv for rv in plan.discrete if _is_change_point(plan, rv)]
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


def _is_change_point(plan: Plan, rv: Variable) -> bool:
    """One with many values that each need the whole logp is better seen through windows."""
    graph, found = plan.graph, plan.attempt(changepoint_conditional, [rv])
    if not (found and found.is_change_point):
        return False
    work = sum(CALL_COST + graph.work(term.logp, [rv]) for term in found.slow_terms(graph))
    return bool(found.present_width(graph) * work <= ENUMERATION_BUDGET)


def _label_path(conditional: DiscreteConditional) -> str:
    if conditional.chains:
        path = "whole chains by forward filtering, O(NK²)"
    elif conditional.is_coupled:
        path = "one element at a time, NK evaluations"
    elif conditional.colouring.count > 1:
        path = f"{conditional.colouring.count} colours in turn, O(NK) each"
    else:
        path = "all elements at once, O(NK)"
    return path + (", within windows" if conditional.tiles else "")


def _change_path(graph: ModelGraph, conditional: DiscreteConditional) -> str:
    if conditional.slow_terms(graph):
        return "the logp at each candidate, O(n²)"
    if find_order(graph, conditional):
        return "ordered change points jointly, O(nK)"
    return "cumulative sums, O(n)" + (" a change point" if conditional.colouring.count > 1 else "")
