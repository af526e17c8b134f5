"""`integrate_out`: find the kind of each block, and take its integral."""

from collections.abc import Callable, Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.conjugate.integral import conjugate_integral
from pmx_samplers.conditionals.dependence import linked_groups
from pmx_samplers.conditionals.discrete.summed import discrete_sum
from pmx_samplers.conditionals.gaussian.conditional import is_gaussian
from pmx_samplers.conditionals.gaussian.integral import gaussian_integral
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.marginal import Integral, MarginalGraph
from pmx_samplers.graph.model import ModelGraph, names_of, remembered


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


def _continuous(graph: ModelGraph, rvs: Sequence[Variable]) -> ModelGraph:
    """As one Gaussian block, or else in groups that are each Gaussian or conjugate."""
    try:
        return MarginalGraph(graph, gaussian_integral(graph, rvs))
    except UnsupportedModelError:
        integrals = [_of_either_kind(graph, group) for group in linked_groups(graph, rvs)]
    for integral in integrals:
        graph = MarginalGraph(graph, integral)
    return graph


def _of_either_kind(graph: ModelGraph, rvs: Sequence[Variable]) -> Integral:
    kinds: list[Callable[..., Integral]] = [gaussian_integral, conjugate_integral]
    likely, other = kinds if any(map(is_gaussian, rvs)) else kinds[::-1]
    try:
        return likely(graph, rvs)
    except UnsupportedModelError as refusal:
        try:
            return other(graph, rvs)
        except UnsupportedModelError:
            raise refusal from None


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
