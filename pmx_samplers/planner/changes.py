"""The rules for change points."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.graph.dependence.smoothness import has_jumps, is_only_compared
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.planner.plan import Choice, Plan
from pmx_samplers.samplers.categorical.analysis import (
    CALL_COST,
    ENUMERATION_BUDGET,
    DiscreteConditional,
    changepoint_conditional,
)
from pmx_samplers.samplers.categorical.step import CategoricalGibbs
from pmx_samplers.samplers.changepoint.analysis import (
    Moves,
    carrying,
    choose_moves,
    clock_of,
    has_indicators,
)
from pmx_samplers.samplers.changepoint.step import ChangePointGibbs
from pmx_samplers.samplers.conjugate.analysis import conjugate_conditional
from pmx_samplers.samplers.gaussian.analysis import is_gaussian
from pmx_samplers.samplers.marginals import marginal_graph
from pmx_samplers.samplers.nuts.step import CompiledNUTS
from pmx_samplers.samplers.rejection.ratio_of_uniforms import RatioOfUniforms

MAX_COLLAPSED_SERIES = 30

_MAX_TIMES = 100
_MAX_KNOTS = 8


def notice_switch_times(plan: Plan) -> None:
    """A real time that is only compared with fixed times is as good as discrete."""
    graph = plan.graph
    for rv in _jumpy(plan):
        logps = [term.logp for term in graph.logps_reading([rv]) if term.owner is not rv]
        plan.is_smooth &= not all(is_only_compared(logp, graph.inputs[rv]) for logp in logps)
    plan.is_smooth &= not _switch_times(plan)


def segment_by_indicators(plan: Plan) -> None:
    """What governs the segments is drawn without them too, since most of them have no data."""
    for rv in [rv for rv in plan.discrete if has_indicators(plan.graph, rv)]:
        moves = _moves(plan, [rv])
        if not (moves and moves.joint):
            continue
        plan.take(Choice(ChangePointGibbs, [rv], _path(moves), moves.out))
        graph, local = plan.graph, [x for x in moves.out if moves.joint[0].clock.is_local(x)]
        above = graph.parents([graph.folded(x) for x in local])
        above = [x for x in plan.open if x in above and "float" in x.dtype]
        step = RatioOfUniforms if plan.graph.size(above) <= 2 else CompiledNUTS
        if above and plan.attempt(marginal_graph, above, local, step is CompiledNUTS):
            plan.take(Choice(step, above, f"with {names_of(local)} integrated out", local))


def segment_by_switch_times(plan: Plan) -> None:
    """With whatever integrates out of their segments."""
    if (times := _switch_times(plan)) and (moves := _moves(plan, times)):
        plan.take(_with_marks(plan, times, moves))


def collapse_change_points(plan: Plan) -> None:
    """Take all change points at once, with what integrates out of their segments."""
    changes = [rv for rv in plan.discrete if is_change_point(plan, rv)]
    clock = clock_of(plan.graph, changes) if 0 < plan.graph.size(changes) <= _MAX_TIMES else None
    series = len(clock.axes) if clock else plan.graph.size(changes)
    if 0 < series <= MAX_COLLAPSED_SERIES or (series and _collapse_at_once(plan, changes)):
        moves = _moves(plan, changes)
        if moves and (not moves.single or _is_worth_enumerating(moves)):
            choice = _with_marks(plan, changes, moves)
            is_summable = clock and clock.labels == 2
            if moves.out or (choice.options and not is_summable):
                plan.take(choice)


def collapse_knots(plan: Plan) -> None:
    """A few integers are held by the block or the segments that they shape, unless that is out."""
    for group in linked_groups(plan.graph, plan.discrete):
        found = plan.graph.size(group) <= _MAX_KNOTS and plan.attempt(
            changepoint_conditional, group
        )
        is_wide = found and found.candidates.width > max(2, found.size)  # unlike labels
        moves = _moves(plan, group) if is_wide else None
        if not (moves and moves.single and moves.out):
            continue
        varying = plan.graph.varying(group)
        cuts = moves.coupled and any(has_jumps(t.logp, varying) for t in plan.graph.terms(group))
        if not (cuts or any(map(is_gaussian, moves.out))):
            continue
        if _cost(moves.marginal, moves.single) * moves.single.size <= ENUMERATION_BUDGET:
            plan.take(Choice(ChangePointGibbs, group, _path(moves), moves.out))
        else:
            path = "within windows"
            plan.take(Choice(CategoricalGibbs, group, path, moves.out, options={"windows": True}))


def enumerate_change_points(plan: Plan) -> None:
    """Settle the remaining change points, together where they share a term."""
    for group in linked_groups(plan.graph, plan.discrete):
        if moves := plan.attempt(choose_moves, group, [], blame=group):
            plan.take(_with_marks(plan, group, moves))
        plan.close(group)


def is_change_point(plan: Plan, rv: Variable) -> bool:
    """One with many values that each need the whole logp is better seen through windows."""
    found = plan.attempt(changepoint_conditional, [rv])
    if not found or found.candidates.width <= 2:
        return False
    if found.is_change_point and _cost(plan.graph, found) <= ENUMERATION_BUDGET:
        return True
    [group] = [x for x in linked_groups(plan.graph, plan.discrete) if rv in x]
    return 1 < plan.graph.size(group) <= _MAX_TIMES and clock_of(plan.graph, group) is not None


def _collapse_at_once(plan: Plan, rvs: Sequence[Variable]) -> bool:
    """Whether each series has one change and conjugate parameters of its own."""
    graph, neighbours = plan.graph, plan.neighbours(rvs)
    own = [rv for rv in neighbours if graph.size([rv]) >= graph.size(rvs) and "float" in rv.dtype]
    own = [rv for rv in own if plan.attempt(conjugate_conditional, [rv])]
    found = own and plan.attempt(choose_moves, rvs, own)
    return bool(found and found.joint and len(found.joint[0].batches) == 1)


def _with_marks(plan: Plan, rvs: Sequence[Variable], moves: Moves) -> Choice:
    """Changes carry what does not integrate out, unless each segment's own parameters all do."""
    choice = Choice(ChangePointGibbs, rvs, _path(moves), moves.out)
    others = [rv for rv in plan.neighbours(rvs) if rv not in moves.out]
    clock = clock_of(plan.graph, rvs)
    if clock and any(map(clock.is_local, moves.out)) and not any(map(clock.is_local, others)):
        return choice
    has_pools = clock and clock.labels > 2 and len(clock.axes) <= MAX_COLLAPSED_SERIES
    return plan.carrying(choice, bool(has_pools and carrying(plan.graph, rvs, moves.out, others)))


def _jumpy(plan: Plan) -> list[Variable]:
    """The few real values at which the logp of a child jumps."""
    graph = plan.graph
    reals = [rv for rv in plan.open if "float" in rv.dtype and graph.size([rv]) <= _MAX_TIMES]
    return [
        rv
        for rv in reals
        if any(
            has_jumps(graph.folded(child), graph.varying([rv]))
            for child in graph.children(rv)
            if child not in graph.model.potentials
        )
    ]


def _switch_times(plan: Plan) -> list[Variable]:
    graph, jumpy = plan.graph, _jumpy(plan)
    for rvs in (jumpy, [rv for rv in jumpy if clock_of(graph, [rv])]):
        if rvs and (clock := clock_of(graph, rvs)) and len(clock.axes) <= MAX_COLLAPSED_SERIES:
            return rvs
    return []


def _moves(plan: Plan, rvs: Sequence[Variable]) -> Moves | None:
    """With all neighbours out that can be, but for a Gaussian block that would cost too much."""
    neighbours = [rv for rv in plan.neighbours(rvs) if "float" in rv.dtype]
    moves = plan.attempt(choose_moves, rvs, neighbours, has_indicators(plan.graph, rvs[0]))
    if moves and moves.single and not _is_worth_enumerating(moves):
        return plan.attempt(choose_moves, rvs, neighbours, True) or moves
    return moves


def _is_worth_enumerating(moves: Moves) -> bool:
    assert moves.single
    cost = _cost(moves.marginal, moves.single) * moves.single.size
    return not cost or (any(map(is_gaussian, moves.out)) and cost <= ENUMERATION_BUDGET)


def _cost(graph: ModelGraph, found: DiscreteConditional) -> float:
    """The array elements computed for all values of one element, by the slower path."""
    work = [CALL_COST + graph.work(term.logp, found.rvs) for term in found.slow_terms(graph)]
    return found.present_width(graph) * np.max(work, initial=0)


def _path(moves: Moves) -> str:
    single = moves.single
    if moves.joint and moves.joint[0].clock.labels == 2:
        return "cumulative statistics, O(n)"
    if moves.joint:
        return "all changes jointly, by a recursion over the segments"
    assert single
    if single.slow_terms(moves.marginal):
        return "the logp at each candidate, O(n²)"
    return "cumulative sums, O(n)" + (" a change point" if single.colouring.count > 1 else "")
