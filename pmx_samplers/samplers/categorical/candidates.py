"""What CategoricalGibbs offers the planner."""

from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import evaluation_cost
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.graph.naming import names_of
from pmx_samplers.multimodal.analysis import FEW_CHOICES
from pmx_samplers.samplers.categorical.analysis import (
    DiscreteConditional,
    all_pointwise,
    is_costly_to_enumerate,
    label_blocks,
)
from pmx_samplers.samplers.categorical.kernels.windows import TILE
from pmx_samplers.samplers.categorical.plan import LabelPlan, counts_plan, label_plan
from pmx_samplers.samplers.categorical.selection.plan import selection_plan
from pmx_samplers.samplers.categorical.step import CategoricalGibbs
from pmx_samplers.samplers.categorical.stepwise import is_compared
from pmx_samplers.samplers.collapsing import continuous_collapses

_WINDOWS = TILE + 8  # the values that one sweep through windows weighs


def candidates(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Candidate]:
    """Given all else, and with the continuous variables that hold them integrated out."""
    graph = problem.graph
    if not is_discrete(first) or not problem.attempt(label_blocks, [first], blame=[first]):
        return
    usable = [rv for rv in rest if is_discrete(rv) and problem.attempt(label_blocks, [rv])]
    is_wide = is_costly_to_enumerate(graph, [first])
    groups = problem.alike(first, usable)
    rvs = [rv for group in groups for rv in group]
    yield from (selections := list(_selections(problem, first, groups[0], rest)))
    yield from _counted(problem, groups, rest)
    for windows in [None, True] if graph.size(rvs) <= FEW_CHOICES or is_wide else [None]:
        for candidate in _collapsed(problem, groups, rest, windows):
            if all(set(candidate.drawn) != set(x.drawn) for x in selections):
                yield candidate
    plan = label_plan(graph, groups[0], None)
    # Those that are tied stay together, whatever it costs.
    if not (plan.is_exact or plan.ties or plan.blocks):
        groups = problem.alike(
            first, [x for x in usable if is_costly_to_enumerate(graph, [x]) == is_wide]
        )
    windows = any(is_costly_to_enumerate(graph, [rv]) for rv in groups[0]) or None
    plan, *_ = plans = [label_plan(graph, group, windows) for group in groups]
    [block, *_] = plan.tables or [all_pointwise(graph, groups[0])]
    yield Candidate(
        CategoricalGibbs,
        [rv for group in groups for rv in group],
        _path(plan),
        sum(x.cost(graph) for x in plans),
        options={"windows": windows},
        slowed_by=["one at a time"]
        if plan.keeps_all_ties
        else _slowed_by(problem, block, not block.is_exact),
        can_merge=True,
    )


def _selections(
    problem: Problem, first: Variable, group: list[Variable], rest: Sequence[Variable]
) -> Iterator[Candidate]:
    """With the coefficients of a regression integrated out, and with or without their scales."""
    graph = problem.graph
    found = (selection_plan(graph, rvs, rest) for rvs in (group, [first]))
    if not (whole := next(filter(None, found), None)):
        return
    rvs, numbers = whole.selection.rvs, whole.selection.numbers
    in_mean = set(graph.parents([numbers.target, numbers.factors]))
    for left in dict.fromkeys(map(tuple, (whole.loose, whole.scales))):
        if not (plan := selection_plan(graph, rvs, [rv for rv in rest if rv not in left])):
            continue
        path, in_turn = "variable selection with swaps, O(k²p)", plan.scales + plan.conjugate
        yield Candidate(
            CategoricalGibbs,
            rvs,
            path + f", given {names_of(in_turn)}, drawn in turn" * bool(in_turn),
            plan.cost,
            plan.drawn,
            {"windows": None, "carry": [x for x in plan.levels(graph) if x not in plan.drawn]},
            ["one at a time"],
            is_global=graph.size(rvs) > FEW_CHOICES or in_mean <= set(plan.drawn),
        )


def _counted(
    problem: Problem, groups: list[list[Variable]], rest: Sequence[Variable]
) -> Iterator[Candidate]:
    """With the conjugate variables near them integrated out, by their sufficient statistics."""
    graph, rvs = problem.graph, [rv for group in groups for rv in group]
    if graph.size(rvs) <= FEW_CHOICES or not (plan := counts_plan(graph, rvs, rest)):
        return
    drawn = plan.integrated + plan.held
    are_tied = bool(plan.collapsed.factors and plan.collapsed.factors.plates[1:])
    path = "one label at a time from sufficient statistics, O(NK)"
    yield Candidate(
        CategoricalGibbs,
        rvs,
        path + ", and swaps of components" * plan.has_sticks,
        plan.cost,
        drawn,
        {"windows": None},
        ["counts" if plan.sweeps * plan.cycles < 4 else "counts in several sweeps"]
        + ["tied labels"] * are_tied,
        is_global=not (plan.has_sticks or plan.may_search(graph)),
    )


def _collapsed(
    problem: Problem, groups: list[list[Variable]], rest: Sequence[Variable], windows: bool | None
) -> Iterator[Candidate]:
    """All elements then meet, so each value of each costs an evaluation of the marginal."""
    graph, rvs = problem.graph, [rv for group in groups for rv in group]
    blocks = [x for group in groups for x in label_blocks(graph, group, windows)]
    widths = [_WINDOWS if x.tiles else x.present_width(graph) for x in blocks]
    evaluations = sum(x.size * max(n - 1, 1) for x, n in zip(blocks, widths, strict=True))
    has_tiles = any(x.tiles for x in blocks)
    are_tied = problem.is_path(rvs[0]) or (
        graph.size(groups[0]) > 1 and is_compared(graph, rvs) and min(widths) > 2
    )
    for collapse in continuous_collapses(problem, rvs, rest):
        path = "the marginal at each value" + ", within windows" * has_tiles + collapse.each
        yield Candidate(
            CategoricalGibbs,
            rvs,
            path,
            evaluations * (evaluation_cost(graph, rvs) + collapse.cost) / len(groups),
            collapse.rvs,
            {"windows": windows},
            ["one at a time", *_slowed_by(problem, blocks[0], are_tied)],
        )


def _slowed_by(problem: Problem, conditional: DiscreteConditional, are_tied: bool) -> list[str]:
    # A prior of finite support is mostly flat, and leaves room for narrow modes far apart.
    has_windows = bool(conditional.tiles) and conditional.candidates.width < 2**31
    tie = "choice" if problem.is_path(conditional.rvs[0]) else "tied labels"
    return ["windows"] * has_windows + [tie] * are_tied


def _path(plan: LabelPlan) -> str:
    ties, paths = plan.ties, []
    if ties:
        paths += ["moves that keep their sums, O(N)"] * bool(ties.sums.nnz)
        paths += ["exchanges of their values, O(NK)"] * (ties.groups is not None)
        paths += ["a few tied elements at a time"] * (not ties.are_kept)
    paths += ["random blocks by variable elimination"] * bool(plan.blocks)
    return "; ".join(paths + [_table_path(x) for x in plan.tables[:1]])


def _table_path(conditional: DiscreteConditional) -> str:
    if whole := conditional.elimination:
        width = np.diff(whole.messages.starts).max()
        path = f"all elements at once by variable elimination, of width {width}"
    elif conditional.is_coupled:
        path = "one element at a time, NK evaluations"
    elif conditional.colouring.count > 1:
        path = f"{conditional.colouring.count} colours in turn, O(NK) each"
    else:
        path = "all elements at once, O(NK)"
    return path + (", within windows" if conditional.tiles else "")
