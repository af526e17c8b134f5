"""Which variables of a model make a Gaussian block."""

from collections.abc import Sequence
from functools import partial

import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.errors import attempt, most
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.gaussian.analysis import gaussian_assembly, is_gaussian, is_linear
from pmx_samplers.samplers.gaussian.assembly import Assembly


def gaussian_block(
    problem: Problem, near: Variable, rest: Sequence[Variable]
) -> tuple[list[Variable], Assembly | None]:
    """Those of the `rest` in the largest block of this part of the model, and its assembly."""
    rvs = _largest(problem.graph, problem.parts[near])
    rest_set = set(rest)
    own = [rv for rv in rvs if rv in rest_set]
    return own, gaussian_assembly(problem.graph, rvs) if own else None


def has_gaussian_prior(rv: Variable) -> bool:
    """Or a flat one."""
    return is_gaussian(rv) or isinstance(rv.owner.op, pm.Flat)


def burden(assembly: Assembly) -> str:
    """What makes it dear, as `explain` says it."""
    what = f"{names_of(assembly.rvs)} ({assembly.describe()})"
    return f"the precision of {what} costs more to factor than NUTS does"


@remembered
def _largest(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Variable]:
    plain = [rv for rv in rvs if not is_discrete(rv) and is_linear(graph, rv)]
    plain.sort(key=lambda rv: -graph.size([rv]))
    fits = partial(attempt, gaussian_assembly, graph)
    # Each attempt reads all children of those found, so the hopeless go first, on their own.
    return plain if plain and fits(plain) else most(fits, [rv for rv in plain if fits([rv])])
