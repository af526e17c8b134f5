"""The rules for labels, counts, and what nothing reads."""

from pytensor.graph.basic import Variable

from pmx_samplers.core.childless import childless_among
from pmx_samplers.core.marginal import without_leaves
from pmx_samplers.errors import attempt
from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.planner.changes import is_change_point
from pmx_samplers.planner.plan import Choice, Plan
from pmx_samplers.samplers.categorical.analysis import (
    ENUMERATION_BUDGET,
    DiscreteConditional,
    is_costly_to_enumerate,
    label_blocks,
)
from pmx_samplers.samplers.categorical.step import CategoricalGibbs
from pmx_samplers.samplers.categorical.tuples import tuple_conditional
from pmx_samplers.samplers.conjugate.analysis import conjugate_conditional
from pmx_samplers.samplers.marginals import marginal_graph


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
        is_single = plan.graph.size([rv]) == 1 and partners and not is_change_point(plan, rv)
        if is_single and plan.attempt(conjugate_conditional, partners):
            windows = {"windows": plan.attempt(is_costly_to_enumerate, [rv]) or None}
            path = "the marginal at each value" + (", within windows" if windows["windows"] else "")
            plan.take(Choice(CategoricalGibbs, [rv], path, partners, options=windows))


def collapse_selection(plan: Plan) -> None:
    """A coefficient holds the indicator that turns it on or shrinks it, unless it is out."""
    if not (plan.discrete and (solved := plan.block)):
        return
    graph = plan.graph
    for group in linked_groups(graph, plan.discrete):
        block = [rv for rv in plan.gaussian if rv in plan.neighbours(group)]
        if graph.size(group) > graph.size(block) or any(is_change_point(plan, x) for x in group):
            continue
        block = plan.gaussian
        marginal = plan.attempt(marginal_graph, group, block)
        blocks = marginal and attempt(label_blocks, marginal, group)
        if blocks and not any(x.tiles for x in blocks):
            evaluations = sum(x.colouring.count * (x.present_width(graph) - 1) for x in blocks)
            if (
                evaluations * (solved.layout.cost + graph.work(solved.precision, group))
                <= ENUMERATION_BUDGET
            ):
                path = f"one at a time; each evaluation: {solved.layout.describe()}"
                plan.take(Choice(CategoricalGibbs, group, path, block))


def enumerate_labels(plan: Plan) -> None:
    """Settle the discrete variables that are no change points."""
    labels = [rv for rv in plan.discrete if not is_change_point(plan, rv)]
    wide = [rv for rv in labels if plan.attempt(is_costly_to_enumerate, [rv])]
    found = {rv: plan.attempt(label_blocks, [rv], rv in wide or None, blame=[rv]) for rv in labels}
    usable = [rv for rv in labels if found[rv]]
    for group in linked_groups(plan.graph, usable):
        options = {"windows": any(rv in wide for rv in group) or None}
        is_tied = plan.attempt(tuple_conditional, group)
        path = "a few tied elements at a time" if is_tied else _label_path(found[group[0]][0])
        together = plan.carrying(Choice(CategoricalGibbs, group, path, options=options))
        if is_tied or "carry" in together.options:
            plan.take(together)
            continue
        narrow = [rv for rv in group if rv not in wide]
        blocks = [found[rv][0] for rv in group if rv in wide]
        for rvs in linked_groups(plan.graph, narrow):
            blocks += label_blocks(plan.graph, rvs)
        for block in blocks:
            options = {"windows": block.rvs[0] in wide or None}
            plan.take(Choice(CategoricalGibbs, block.rvs, _label_path(block), options=options))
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
