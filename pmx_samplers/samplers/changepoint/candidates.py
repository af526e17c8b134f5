"""What ChangePointGibbs offers the planner."""

from collections.abc import Iterator, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.cost import MOVE_COST, evaluation_cost
from pmx_samplers.core.integers.support import find_support
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.graph.dependence.smoothness import has_jumps
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.categorical.stepwise import is_compared
from pmx_samplers.samplers.changepoint.analysis import (
    MoveChoice,
    choose_moves,
    has_indicators,
    segment_index_of,
)
from pmx_samplers.samplers.changepoint.indicators import Indicators
from pmx_samplers.samplers.changepoint.step import ChangePointGibbs
from pmx_samplers.samplers.gaussian.analysis import is_gaussian
from pmx_samplers.samplers.gaussian.blocks import gaussian_block

_PROPOSAL_COST = 30 * MOVE_COST  # the Python around the recursion and the moves that follow it
_CANDIDATES = 100  # of the recursion, in one sweep


def candidates(problem: Problem, first: Variable, rest: Sequence[Variable]) -> Iterator[Candidate]:
    """All changes of a kind at once: with what integrates out of their segments, and without."""
    graph = problem.graph
    if not (rvs := _changes(problem, first, rest)):
        return
    blanket = set(problem.markov_blanket(rvs))
    near = [rv for rv in rest if rv in blanket and not is_discrete(rv)]
    seen: list[list[Variable]] = []
    for integrated, is_light in [(near, True), (near, False), ([], True)]:
        if seen and has_indicators(graph, first):
            return  # a block would leave no recursion, and the segments hold the indicators
        moves = problem.attempt(choose_moves, rvs, integrated, is_light, blame=[first])
        if moves and moves.out not in seen and (moves.joint or _cuts(graph, moves)):
            seen.append(moves.out)
            yield Candidate(
                ChangePointGibbs,
                rvs,
                _path(moves),
                _cost(problem, rvs, moves),
                moves.out,
                slowed_by=["one at a time"] * (len(moves.joint) > 1),
                is_global=_is_global(problem, rvs, moves),
            )


def _cuts(graph: ModelGraph, moves: MoveChoice) -> bool:
    """Whether, without a recursion, they are still times or knots, unlike a count or a label."""
    assert moves.single
    rvs = moves.single.rvs
    if moves.single.is_change_point or not moves.out or moves.single.candidates.width <= 2:
        return moves.single.is_change_point
    is_cut = any(has_jumps(term.logp, graph.varying(rvs)) for term in graph.terms(rvs))
    return is_cut or any(map(is_gaussian, moves.out))


def _changes(problem: Problem, first: Variable, rest: Sequence[Variable]) -> list[Variable]:
    """Those that go with the `first`, if it may be a change point."""
    graph = problem.graph
    if not is_discrete(first):
        times = (
            [rv for rv in rest if problem.jumps(rv) and segment_index_of(graph, [rv])]
            if problem.jumps(first)
            else []
        )
        jumping = [rv for rv in rest if problem.jumps(rv)]
        times = jumping if first in jumping and segment_index_of(graph, jumping) else times
        return times if first in times and segment_index_of(graph, times) else []
    if has_indicators(graph, first):
        return [first]
    if not _may_be_a_time(problem, first):
        return []
    times = [rv for rv in rest if is_discrete(rv) and _may_be_a_time(problem, rv)]
    return [rv for group in problem.alike(first, times) for rv in group]


def _may_be_a_time(problem: Problem, rv: Variable) -> bool:
    """Unlike a label, of which there are many with few values, or which only picks from arrays."""
    graph = problem.graph
    if (
        not (support := problem.attempt(find_support, [rv], "ChangePointGibbs"))
        or support.width <= 2
    ):
        return False
    is_few = support.lower.size < support.width
    return is_few or (is_compared(graph, [rv]) and segment_index_of(graph, [rv]) is not None)


def _cost(problem: Problem, rvs: Sequence[Variable], moves: MoveChoice) -> float:
    graph = problem.graph
    each, cost = evaluation_cost(graph, rvs) * (3 if moves.out else 1), 0.0
    for joint in moves.joint:
        axes = joint.index.axes
        labels = 1 if isinstance(joint.index, Indicators) else joint.index.labels
        cost += labels * (len(joint.batches) * each + sum(axis.width for axis in axes))
        if not joint.is_gibbs:
            pairs = min(axes[0].width, _CANDIDATES) ** 2
            cost += len(axes) * (_PROPOSAL_COST + 3 * each + labels * pairs)
    if moves.single:
        block, assembly = gaussian_block(problem, rvs[0], moves.out)
        if assembly and block:
            evaluations = moves.single.size * moves.single.present_width(graph)
            return cost + evaluations * (assembly.cost + 2 * evaluation_cost(graph, rvs))
        cost += moves.single.cost(graph)
    return cost


def _is_global(problem: Problem, rvs: Sequence[Variable], moves: MoveChoice) -> bool:
    """Whether no parameter of a single segment is left to hold the changes in place."""
    others = [rv for rv in problem.markov_blanket(rvs) if rv not in moves.out]
    if not moves.joint:
        return bool(moves.out) and not moves.are_in_turn
    index = moves.joint[0].index
    is_free = any(map(index.is_local, moves.out)) and not any(map(index.is_local, others))
    return isinstance(index, Indicators) or is_free


def _path(moves: MoveChoice) -> str:
    if moves.joint and moves.joint[0].index.labels == 2:
        return "cumulative " + ("statistics" if moves.out else "sums") + ", O(n)"
    if moves.joint:
        return "all changes jointly, by a recursion over the segments"
    assert moves.single
    return (
        "the logp at each candidate, O(n²)"
        if moves.single.slow_terms(moves.marginal)
        else "O(n) a change point"
    )
