"""Variables that nothing reads, such as missing observations and forecasts.

Each integrates to 1, and is drawn from its own distribution.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pmx_samplers._compat import usual_transform
from pmx_samplers.errors import INVALID_POINT
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.normalise.terms import conditions_of
from pmx_samplers.graph.ops import has_fixed_shape

# Where the draws of a distribution are sure to be those of its logp.
_TRUSTED = (
    "pytensor.tensor.random.basic",
    "pymc.distributions.continuous",
    "pymc.distributions.discrete",
)
_NOT_DRAWN = (pm.Flat, pm.HalfFlat, pm.Interpolated, pm.PolyaGamma)
_SPREADS = np.r_[np.geomspace(0.3, 30, 12), np.geomspace(100, 1e15, 14)]
_NEAR = 30  # further out, an exponential overflows or vanishes


@remembered
def childless_among(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Variable]:
    """Those that can be drawn directly and are read by no others but these, parents first."""
    found: list[Variable] = []
    for rv in reversed([rv for rv in graph.inputs if rv in rvs]):
        is_leaf = set(graph.owners_reading([rv])) <= {rv, *found}
        if is_leaf and _is_drawn_as_written(graph, rv) and _is_always_valid(graph, rv):
            found.insert(0, rv)
    return found


def _is_drawn_as_written(graph: ModelGraph, rv: Variable) -> bool:
    op, transform = rv.owner.op, graph.model.rvs_to_transforms[rv]
    if not isinstance(op, RandomVariable) or type(op).__module__ not in _TRUSTED:
        return False
    # An order, or an interval of the user's own, cuts the distribution off.
    is_whole = transform is None or _kind(transform) == _kind(usual_transform(rv))
    parameters = graph.expressions(op.dist_params(rv.owner))
    return is_whole and not isinstance(op, _NOT_DRAWN) and all(map(has_fixed_shape, parameters))


def _kind(transform: object) -> tuple[type, str | None]:
    """What a copy has too. Intervals differ by the function that gives their bounds."""
    return type(transform), getattr(getattr(transform, "args_fn", None), "__qualname__", None)


def _is_always_valid(graph: ModelGraph, rv: Variable) -> bool:
    """A rate such as a + bx has to be positive, and so tells something of a and b after all."""
    checks = [x for x in conditions_of(graph.folded(rv)) if rv not in graph.parents([x])]
    parents, rng = graph.parents(checks), np.random.default_rng(0)
    parameters = graph.expressions(rv.owner.op.dist_params(rv.owner))
    for spread in _SPREADS:
        point = graph.perturbed(parents, spread, rng)
        try:
            if all(map(np.all, graph.evaluate(checks, point))):
                continue
            sizes = np.abs(np.hstack([x.ravel() for x in graph.evaluate(parameters, point)]))
            if spread <= _NEAR or np.all((sizes > 1e-100) & (sizes < 1e100)):
                return False
        except INVALID_POINT:
            return False
    return True
