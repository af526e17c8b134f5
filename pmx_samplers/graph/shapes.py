"""A variable whose shape is random. PyMC keeps its first shape, and so samples another model."""

from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmx_samplers.errors import INVALID_POINT, ImpossibleModelError
from pmx_samplers.graph.evaluate import evaluate
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import Varying, has_fixed_shape

_SPREADS = np.geomspace(0.3, 1000, 40)


def require_fixed_shapes(graph: ModelGraph) -> None:
    """Refuse the model if other values of its variables give one of them another shape."""
    free = {rv.name: rv for rv in graph.inputs}
    for rv, shape in _shapes(graph):
        copies = [x for x in ancestors([shape]) if x.name in free]  # rewriting has made those
        parents, rng = [free[x.name] for x in copies], np.random.default_rng(0)
        values, seen = graph.expressions(parents) if parents else [], set()
        for spread in [0, *_SPREADS] if parents else []:
            try:
                given = graph.evaluate(values, graph.perturbed(parents, spread, rng))
                seen.add(tuple(evaluate([shape], dict(zip(copies, given, strict=True)))[0]))
            except INVALID_POINT:
                continue
            if len(seen) > 1:
                raise ImpossibleModelError(
                    f"the shape of '{rv.name}' changes with {names_of(parents)}, and a chain keeps "
                    f"the shape that it starts with. Give '{rv.name}' the largest length that it "
                    f"can have, and use only a part of it, as in `{rv.name}[:{parents[0].name}]`"
                )


def _shapes(graph: ModelGraph) -> Iterator[tuple[Variable, Variable]]:
    """Of each variable whose parameters have an integer in them that varies."""
    varying = Varying(graph.inputs)
    for rv in (rv for rv in graph.inputs if not has_fixed_shape(rv)):
        parts = ancestors(rv.owner.inputs, blockers=graph.inputs)
        if any("float" not in getattr(x, "dtype", "float") and x in varying for x in parts):
            yield rv, pt.as_tensor(constant_fold([rv.shape], raise_not_constant=False)[0])
