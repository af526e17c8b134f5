"""Which closed form some variables have, if any."""

from collections.abc import Sequence
from contextlib import suppress

from pytensor.graph.basic import Variable

from pmx_samplers.errors import UnsupportedModelError, attempt
from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.conjugate.analysis import (
    ConjugateConditional,
    conjugate_conditional,
    find_prior,
)
from pmx_samplers.samplers.conjugate.kernels import families
from pmx_samplers.samplers.conjugate.wishart import (
    WishartConditional,
    is_wishart,
    wishart_conditional,
)
from pmx_samplers.samplers.gaussian.analysis import GaussianConditional, gaussian_conditional


def closed_form(graph: ModelGraph, rvs: Sequence[Variable]) -> object:
    """The conditional of one Wishart variable, or of other conjugate ones; or a refusal."""
    if len(rvs) == 1 and is_wishart(rvs[0]):
        return wishart_conditional(graph, rvs[0])
    return conjugate_conditional(graph, rvs)


def independent_runs(
    graph: ModelGraph, rvs: Sequence[Variable]
) -> list[ConjugateConditional | GaussianConditional | WishartConditional]:
    """A conditional for each run of variables that are independent: one program serves a run."""
    with suppress(UnsupportedModelError):
        return [conjugate_conditional(graph, rvs)]
    if len(rvs) > 1:
        half = len(rvs) // 2
        return independent_runs(graph, rvs[:half]) + independent_runs(graph, rvs[half:])
    if is_wishart(rvs[0]):
        return [wishart_conditional(graph, rvs[0])]
    if find_prior(graph, rvs[0]).family == families.NORMAL:
        with suppress(UnsupportedModelError):  # its elements may meet, as in a regression
            return [gaussian_conditional(graph, rvs)]
    return [conjugate_conditional(graph, rvs)]


def has_conjugate_prior(graph: ModelGraph, rv: Variable) -> bool:
    """Whether its children may leave it a closed form."""
    return is_wishart(rv) or attempt(find_prior, graph, rv) is not None


def conjugate_among(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Variable]:
    """Those that have a closed form, given all others."""
    return [rv for rv in rvs if "float" in rv.dtype and attempt(closed_form, graph, [rv])]


def are_independent(graph: ModelGraph, rvs: Sequence[Variable]) -> bool:
    """Whether variables that each have a closed form are so, given all others."""
    return all(attempt(closed_form, graph, group) for group in linked_groups(graph, rvs))
