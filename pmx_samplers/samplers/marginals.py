"""`integrate_out`: find the kind of each block, and take its integral."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce

from pytensor.graph.basic import Variable

from pmx_samplers.core.marginal import Integral, MarginalGraph
from pmx_samplers.errors import UnsupportedModelError, attempt
from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.categorical.summed import discrete_sum
from pmx_samplers.samplers.conjugate.integral import conjugate_integral
from pmx_samplers.samplers.conjugate.regression import (
    SMALL_BLOCK,
    RegressionIntegral,
    regression_integrals,
)
from pmx_samplers.samplers.gaussian.analysis import is_gaussian
from pmx_samplers.samplers.gaussian.integral import gaussian_integral

Kind = Callable[[ModelGraph, Sequence[Variable]], list[Integral]]


@remembered
def marginal_graph(
    graph: ModelGraph, rvs: Sequence[Variable], integrated: Sequence[Variable], smooth: bool = False
) -> ModelGraph:
    """The graph from which `rvs` are drawn, or a refusal. A `smooth` one needs a gradient."""
    continuous = [rv for rv in integrated if "float" in rv.dtype]
    discrete = [rv for rv in integrated if rv not in continuous]
    first = _conjugate if smooth else _continuous
    for block, integrate in ((continuous, first), (discrete, _discrete)):
        try:
            graph = integrate(graph, block) if block else graph
        except UnsupportedModelError as obstacle:
            refusal = f"{names_of(block)} cannot be integrated out of {names_of(rvs)}"
            raise UnsupportedModelError(f"{refusal}: {obstacle}") from None
    return graph


@remembered
def light_marginal(graph: ModelGraph, rvs: Sequence[Variable]) -> ModelGraph:
    """Without variables that are conjugate or fall into small blocks, in O(n); or a refusal."""
    return _stacked(
        graph, _first_of([_conjugates, regression_integrals], graph, rvs) if rvs else []
    )


def _continuous(graph: ModelGraph, rvs: Sequence[Variable]) -> ModelGraph:
    """As one Gaussian block, or else in groups that are each of some kind."""
    with suppress(UnsupportedModelError):
        if graph.size(rvs) > SMALL_BLOCK and _is_indexed(graph, rvs):
            first, *_ = integrals = regression_integrals(graph, rvs)
            if isinstance(first, RegressionIntegral) and first.is_moving:
                return _stacked(graph, integrals)  # a fixed layout would have to be dense
    with suppress(UnsupportedModelError):
        return _stacked(graph, _gaussians(graph, rvs))
    integrals = []
    for group in linked_groups(graph, rvs):
        kinds = [_gaussians, _conjugates][:: 1 if any(map(is_gaussian, group)) else -1]
        integrals += _first_of([*kinds, regression_integrals], graph, group)
    return _stacked(graph, integrals)


def _is_indexed(graph: ModelGraph, rvs: Sequence[Variable]) -> bool:
    parents = graph.parents([term.logp for term in graph.logps_reading(rvs)])
    return any("float" not in rv.dtype for rv in parents)


def _first_of(kinds: Sequence[Kind], graph: ModelGraph, rvs: Sequence[Variable]) -> list[Integral]:
    """Those of the first kind that fits, or the refusal of the likeliest, which is the first."""
    try:
        return kinds[0](graph, rvs)
    except UnsupportedModelError:
        for kind in kinds[1:]:
            with suppress(UnsupportedModelError):
                return kind(graph, rvs)
        raise


def _gaussians(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Integral]:
    return [gaussian_integral(graph, rvs)]


def _conjugates(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Integral]:
    return [conjugate_integral(graph, rvs)]


def _stacked(graph: ModelGraph, integrals: Sequence[Integral]) -> ModelGraph:
    return reduce(MarginalGraph, integrals, graph)


def _conjugate(graph: ModelGraph, rvs: Sequence[Variable]) -> ModelGraph:
    try:
        return MarginalGraph(graph, conjugate_integral(graph, rvs))
    except UnsupportedModelError:
        _continuous(graph, rvs)  # its refusal, if it has one, is the better one
    raise UnsupportedModelError(
        "that takes a factorisation, which has no gradient here; use RatioOfUniforms, or integrate "
        "out only variables that are independent given the rest"
    )


def _discrete(graph: ModelGraph, rvs: Sequence[Variable]) -> ModelGraph:
    for group in linked_groups(graph, rvs):
        graph = MarginalGraph(graph, discrete_sum(graph, group))
    return graph


def without_labels(graph: ModelGraph, labels: Sequence[Variable]) -> ModelGraph:
    """Without those that can be summed over all their values. The others stay in it."""
    for group in linked_groups(graph, labels):
        if (found := attempt(discrete_sum, graph, group)) and not found.conditional.tiles:
            graph = MarginalGraph(graph, found)
    return graph
