"""What CategoricalGibbs offers the planner."""

from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import MOVE_COST, evaluation_cost
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.multimodal.analysis import FEW_CHOICES
from pmx_samplers.samplers.categorical.analysis import (
    DiscreteConditional,
    is_compared,
    is_costly_to_enumerate,
    label_blocks,
)
from pmx_samplers.samplers.categorical.kernels.windows import TILE
from pmx_samplers.samplers.categorical.step import CategoricalGibbs
from pmx_samplers.samplers.categorical.tuples import tuple_conditional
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
    for windows in [None, True] if graph.size(rvs) <= FEW_CHOICES or is_wide else [None]:
        yield from _collapsed(problem, groups, rest, windows)
    if not tuple_conditional(graph, groups[0]):  # else they are drawn together, whatever it costs
        groups = problem.alike(
            first, [x for x in usable if is_costly_to_enumerate(graph, [x]) == is_wide]
        )
    is_wide = any(is_costly_to_enumerate(graph, [rv]) for rv in groups[0])
    blocks = [block for group in groups for block in label_blocks(graph, group, is_wide or None)]
    rvs = [rv for group in groups for rv in group]
    yield Candidate(
        CategoricalGibbs,
        rvs,
        "a few tied elements at a time"
        if tuple_conditional(graph, groups[0])
        else _label_path(blocks[0]),
        sum(MOVE_COST + block.cost(graph) for block in blocks),
        options={"windows": is_wide or None},
        slowed_by=_slowed_by(
            problem, blocks[0], not blocks[0].chains and blocks[0].colouring.count > 1
        ),
        can_merge=True,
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
