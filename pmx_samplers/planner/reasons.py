"""Why a variable is left to PyMC."""

from collections.abc import Hashable, Mapping

from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.problem import Problem
from pmx_samplers.graph.naming import kind_of, names_of
from pmx_samplers.planner import policy
from pmx_samplers.planner.selection import Plan, offered, own_delay, plain_nuts, worst_tie


def reason_for(problem: Problem, rv: Variable, failed: Mapping[Hashable, str]) -> str:
    """What keeps it from the exact step of its kind, and why the nearest other one is not taken."""
    found = list(offered(problem, rv, problem.parts[rv]))
    if failures := [failed[x.key] for x in found if x.key in failed]:
        return failures[0]
    refusal = problem.refusals.get(rv, "")
    if found := [x for x in found if not x.is_generic]:
        nearest = max(found, key=lambda x: (not x.in_turn, len(x.drawn), -x.arithmetic))
        return "; ".join(filter(None, [refusal, _drawback(problem, nearest)]))
    refusal = refusal or f"no Gibbs step takes its {kind_of(rv)} prior"
    return refusal + ("; NUTS suits the model better than any step of ours" * problem.is_smooth)


def _drawback(problem: Problem, candidate: Candidate) -> str:
    delay, one, other = worst_tie(problem, candidate, set(problem.variables) - set(candidate.drawn))
    plain, step = plain_nuts(problem), candidate.step.__name__
    dearness = Plan((), candidate.arithmetic, own_delay(candidate)).cost / plain.cost
    if candidate.burden and dearness * policy.MARGIN >= 1:
        return candidate.burden
    if one is not None and other is not None and delay > plain.delay:
        pair = f"{names_of([one])} and {names_of([other])}"
        return f"{step} would leave {pair} to be drawn in turn, which mixes slower than NUTS"
    if others := [x for x in problem.variables if x not in candidate.drawn]:
        return (
            f"{step} would leave {names_of(others)} out, and NUTS is fastest with the whole model"
        )
    return f"{step} is estimated to be no faster than NUTS"
