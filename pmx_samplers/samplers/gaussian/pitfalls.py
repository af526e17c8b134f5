"""Models that a step takes, although the user is likely to have meant another."""

from collections.abc import Iterator, Sequence

import pymc as pm
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy.sparse.csgraph import connected_components

from pmx_samplers.errors import attempt
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.normalise.priors import adjacency
from pmx_samplers.graph.ops import scalar_op
from pmx_samplers.samplers.gaussian.analysis import gaussian_conditional


def pitfalls(
    graph: ModelGraph, rvs: Sequence[Variable], integrated: Sequence[Variable]
) -> Iterator[str]:
    """A warning of each that concerns a step with these variables."""
    if maps := _scaled_maps_in_parts(graph, [*rvs, *integrated]):
        yield (
            f"The ICAR {names_of(maps)} has areas that are cut off from the others. Each such "
            "part has a flat level, which divides the density of its scale by that scale: the "
            "posterior is improper unless the scale's prior vanishes at 0. Give each part an "
            "ICAR of its own, and an area without neighbours none."
        )
    block, is_continuous = integrated or rvs, all("float" in rv.dtype for rv in rvs)
    if is_continuous and (imputed := imputed_beside(graph, block)):
        yield (
            f"{names_of(imputed)} is left out of the Gaussian block {names_of(block)}. They "
            "mix faster together: pass all of them to "
            + ("`integrate_out`." if integrated else "one PrecisionGibbs.")
        )


def imputed_beside(graph: ModelGraph, block: Sequence[Variable]) -> list[Variable]:
    """The missing entries that are left out of a Gaussian block, although they could join it."""
    imputed = [rv for rv in graph.inputs if rv.name.endswith("_unobserved") and rv not in block]
    if not imputed:
        return []
    owners = set(graph.owners_reading(block))
    return [
        rv
        for rv in imputed
        if owners.intersection(graph.owners_reading([rv]))
        and attempt(gaussian_conditional, graph, [*block, rv])
    ]


def _scaled_maps_in_parts(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Variable]:
    """The ICARs among these that have several components, and meet an unknown factor."""
    found = []
    for rv in rvs:
        edges = adjacency(rv, graph.fold) if isinstance(rv.owner.op, pm.ICAR) else None
        if edges is not None and connected_components(edges)[0] > 1:
            logps = [term.logp for term in graph.terms([rv]) if term.owner is not rv]
            products = [
                x for x in ancestors(logps) if isinstance(scalar_op(x), ps.Mul | ps.TrueDiv)
            ]
            reads = [[graph.parents([y]) for y in x.owner.inputs] for x in products]
            found += [rv] * any([rv] in x and any(y and rv not in y for y in x) for x in reads)
    return found
