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

LARGE = 16
"""Elements that are worth a turn of their own."""


def gaussian_block(
    problem: Problem, near: Variable, rest: Sequence[Variable]
) -> tuple[list[Variable], Assembly | None]:
    """Those of the `rest` in the block of `near` or else in the largest, and its assembly."""
    blocks = gaussian_blocks(problem.graph, problem.parts[near])
    rvs = next((x for x in blocks if near in x), blocks[0] if blocks else [])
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
def gaussian_blocks(graph: ModelGraph, rvs: Sequence[Variable]) -> list[list[Variable]]:
    """The largest block among them; then the large ones that are Gaussian only given that.

    A variable that fits two blocks, as the items' means fit loadings and scores, joins the cheaper.
    """
    plain = [rv for rv in rvs if not is_discrete(rv) and is_linear(graph, rv)]
    plain.sort(key=lambda rv: -graph.size([rv]))
    fits = partial(attempt, gaussian_assembly, graph)
    if plain and fits(plain):
        return [plain]
    # Each attempt reads all children of those found, so the hopeless go first, on their own.
    first = most(fits, plain := [rv for rv in plain if fits([rv])])
    left = [rv for rv in plain if rv not in first]
    if not left or graph.size(left[:1]) < LARGE:
        return [first] if first else []
    second, *others = gaussian_blocks(graph, left)
    for rv in first[1:]:
        old, new = (first, second), ([x for x in first if x is not rv], [*second, rv])
        if all(map(fits, new)) and sum(fits(x).cost for x in new) < sum(fits(x).cost for x in old):
            first, second = new
    return [first, second, *others]
