"""The rules, in the order in which they get their turn. docs/automatic.md has the reasons.

A rule looks at the open variables of a `Plan`, and may take some for a step or close them for
PyMC. None compiles anything.
"""

from collections.abc import Callable, Mapping

from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.planner import awkward, changes, continuous, discrete, latent
from pmx_samplers.planner.plan import Key, Plan

RULES: tuple[Callable[[Plan], None], ...] = (
    changes.notice_switch_times,
    discrete.set_leaves_aside,
    changes.segment_by_indicators,
    changes.segment_by_switch_times,
    changes.collapse_change_points,
    discrete.collapse_single_counts,
    changes.collapse_knots,
    awkward.sum_out_discrete_variables,
    discrete.collapse_selection,
    discrete.enumerate_labels,
    changes.enumerate_change_points,
    continuous.collapse_gaussian_block,
    latent.carry_latent_block,
    continuous.keep_smooth_model_whole,
    awkward.reject_few_or_rough_values,
    awkward.give_the_rest_to_nuts,
    continuous.solve_gaussian_block,
    continuous.draw_closed_forms,
)


def make_plan(graph: ModelGraph, failed: Mapping[Key, str]) -> Plan:
    """Apply all rules, without the choices that have `failed`."""
    plan = Plan(graph, failed)
    for rule in RULES:
        rule(plan)
    return plan
