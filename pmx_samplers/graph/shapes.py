"""A variable whose shape is random. PyMC keeps its first shape, and so samples another model."""

from contextlib import suppress
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import ARange

from pmx_samplers.errors import INVALID_POINT, ImpossibleModelError
from pmx_samplers.graph.evaluate import evaluate
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import Varying, has_fixed_shape, op_of

_SPREADS = np.geomspace(0.3, 1000, 40)


def require_fixed_shapes(graph: ModelGraph) -> None:
    """Refuse the model if possible values of its variables give one of them another shape."""
    for rv in filter(partial(_may_change, graph), graph.inputs):
        if changes := _what_changes_shape(graph, rv):
            raise ImpossibleModelError(
                f"the shape of '{rv.name}' changes with {names_of(changes)}, and a chain keeps "
                f"the shape that it starts with. Give '{rv.name}' the largest length that it can "
                f"have, and use only a part of it, as in `{rv.name}[:{changes[0].name}]`"
            )


def _may_change(graph: ModelGraph, rv: Variable) -> bool:
    """Whether its parameters have an integer or a range in them that varies."""
    varying = Varying(graph.inputs)
    return not has_fixed_shape(rv) and any(
        ("float" not in getattr(x, "dtype", "float") or isinstance(op_of(x), ARange))
        and x in varying
        for x in ancestors(rv.owner.inputs, blockers=graph.model.basic_RVs)
    )


def _what_changes_shape(graph: ModelGraph, rv: Variable) -> list[Variable]:
    shape = pt.as_tensor(constant_fold([rv.shape], raise_not_constant=False)[0])
    named = {x.name: x for x in graph.model.basic_RVs}  # rewriting has copied them
    copies = {x for x in ancestors([shape]) if x.name in named}
    read = [x for x in ancestors([shape], blockers=copies) if x in copies]
    values = graph.expressions([named[x.name] for x in read])
    parents, rng, seen = graph.parents(values), np.random.default_rng(0), set()
    constraints = set(graph.owners_reading(parents)) - set(graph.owners_reading([rv]))
    for spread in [0, *_SPREADS] if parents else []:
        point = graph.perturbed(parents, spread, rng)
        with suppress(*INVALID_POINT):
            if spread == 0 or graph.total_logp(constraints, point) > -np.inf:
                given = dict(zip(read, graph.evaluate(values, point), strict=True))
                seen.add(tuple(evaluate([shape], given)[0]))
    return parents if len(seen) > 1 else []
