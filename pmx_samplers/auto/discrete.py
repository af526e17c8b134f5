"""The rules for labels, counts, and what nothing reads."""

from pytensor.graph.basic import Variable

from pmx_samplers.auto.changes import is_change_point
from pmx_samplers.auto.plan import Choice, Plan
from pmx_samplers.conditionals.childless import childless_among
from pmx_samplers.conditionals.conjugate.conditional import conjugate_conditional
from pmx_samplers.conditionals.dependence import linked_groups
from pmx_samplers.conditionals.discrete.conditional import (
    DiscreteConditional,
    is_costly_to_enumerate,
    label_conditional,
)
from pmx_samplers.graph.marginal import without_leaves
from pmx_samplers.graph.model import names_of
from pmx_samplers.steps.categorical import CategoricalGibbs, label_blocks


def set_leaves_aside(plan: Plan) -> None:
    """Missing observations and forecasts would only hold their parents back."""
    if not plan.is_smooth:
        plan.leaves = leaves_of(plan)
        plan.graph = without_leaves(plan.graph, plan.leaves)
        plan.blame(plan.leaves, "no step of ours draws its parents")
        plan.close(plan.leaves)


def leaves_of(plan: Plan) -> list[Variable]:
    """The open variables that have parents and no children, in a model with data."""
    graph = plan.graph
    children = [rv for rv in plan.open if graph.parents([graph.folded(rv)]) != [rv]]
    return childless_among(graph, children) if graph.model.observed_RVs else []


def collapse_single_counts(plan: Plan) -> None:
    """A scalar is drawn without its neighbours, if those are conjugate: they would hold it."""
    for rv in plan.discrete:
        partners = plan.neighbours([rv])
        is_single = plan.size([rv]) == 1 and partners and not is_change_point(plan, rv)
        if is_single and plan.attempt(conjugate_conditional, partners):
            path = f"{names_of(partners)} integrated out"
            windows = {"windows": plan.attempt(is_costly_to_enumerate, [rv]) or None}
            plan.take(Choice(CategoricalGibbs, [rv], path, partners, options=windows))


def enumerate_labels(plan: Plan) -> None:
    """Settle the discrete variables that are no change points."""
    labels = [rv for rv in plan.discrete if not is_change_point(plan, rv)]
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
