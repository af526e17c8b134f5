"""Variables that nothing reads, such as missing observations and forecasts.

Each integrates to 1, and is drawn from its own distribution.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pmx_samplers._compat import (
    PartialObservedRV,
    has_derived_logp,
    inline,
    replace_rvs_by_values,
    usual_transform,
)
from pmx_samplers.distributions.precision_mvnormal import IntrinsicRV
from pmx_samplers.errors import INVALID_POINT
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import is_missing_part, whole_of
from pmx_samplers.graph.normalise.terms import conditions_of
from pmx_samplers.graph.ops import Varying, has_fixed_shape, op_of, rewritten

# Where the draws of a distribution are sure to be those of its logp.
_TRUSTED = (
    "pytensor.tensor.random.basic",
    *(f"pymc.distributions.{x}" for x in ("continuous", "discrete", "mixture", "timeseries")),
    *("pymc.distributions.truncated", "pymc.distributions.censored"),
    "pmx_samplers.distributions.precision_mvnormal",
)
_ALSO_DRAWN = (
    pm.DiracDelta,
    pm.MvStudentT,
    pm.Multinomial,
    pm.DirichletMultinomial,
    pm.ZeroSumNormal,
)
_NOT_DRAWN = (pm.Flat, pm.HalfFlat, pm.Interpolated, pm.PolyaGamma, IntrinsicRV)
_SPREADS = np.r_[np.geomspace(0.3, 30, 12), np.geomspace(100, 1e15, 14)]
_USUAL, _NEAR = 3, 30  # further out, a sum loses a term; an exponential overflows or vanishes


@remembered
def childless_among(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Variable]:
    """Those that can be drawn directly and are read by no others but these, parents first."""
    found: list[Variable] = []
    for rv in reversed([rv for rv in graph.inputs if rv in rvs]):
        is_leaf = set(graph.owners_reading([rv])) <= {rv, *found}
        if is_leaf and _is_drawn_as_written(graph, rv) and _is_always_valid(graph, rv):
            found.insert(0, rv)
    return found


class Simulation(NamedTuple):
    """A variable's `draw`, by `nodes` that are random, from `parameters` that are not."""

    draw: Variable
    nodes: list[Apply]
    parameters: dict[Variable, Variable]  # each with its folded form


@remembered
def simulation_of(graph: ModelGraph, rv: Variable) -> Simulation | None:
    """With its distribution spelled out. None if that has a part that we do not trust."""
    model, untrusted = graph.model, []

    def spelled_out(node: Apply) -> Sequence[Variable]:
        is_split = isinstance(node.op, PartialObservedRV)
        if isinstance(node.op, RandomVariable | pm.SymbolicRandomVariable):
            untrusted.extend([] if _is_trusted(node.op) or is_split else [node])
        is_composite = isinstance(node.op, OpFromGraph)
        return rewritten(inline(node), spelled_out) if is_composite else node.outputs

    draws = replace_rvs_by_values(
        [rv.owner.clone().outputs[rv.index]],
        rvs_to_values=model.rvs_to_values,
        rvs_to_transforms=model.rvs_to_transforms,
    )
    [draw] = rewritten(draws, spelled_out)
    random = Varying(x for x in ancestors([draw]) if isinstance(x.type, RandomType) and not x.owner)
    nodes = [node for node in toposort([draw]) if node.outputs[0] in random]
    parameters = {x: graph.fold(x) for node in nodes for x in node.inputs if x not in random}
    is_fixed = all(isinstance(x, Constant) or has_fixed_shape(x) for x in parameters.values())
    return Simulation(draw, nodes, parameters) if is_fixed and not untrusted else None


def _is_trusted(op: Op) -> bool:
    home = type(op).__module__
    is_stock = home in _TRUSTED or (home.startswith("pymc.") and isinstance(op, _ALSO_DRAWN))
    return (is_stock or has_derived_logp(op)) and not isinstance(op, _NOT_DRAWN)


def _is_drawn_as_written(graph: ModelGraph, rv: Variable) -> bool:
    # An order, or an interval of the user's own, cuts the distribution off.
    transform = graph.model.rvs_to_transforms[rv]
    is_whole = transform is None or _kind(transform) == _kind(usual_transform(rv))
    is_trusted = is_missing_part(rv) or _is_trusted(rv.owner.op)
    return is_whole and is_trusted and simulation_of(graph, rv) is not None


def _kind(transform: object) -> tuple[type, str | None]:
    """What a copy has too. Intervals differ by the function that gives their bounds."""
    return type(transform), getattr(getattr(transform, "args_fn", None), "__qualname__", None)


def _is_always_valid(graph: ModelGraph, rv: Variable) -> bool:
    """A rate such as a + bx has to be positive, and so tells something of a and b after all."""
    # The mass that a truncation keeps is never zero, but may underflow.
    conditions = conditions_of(graph.folded(rv), not isinstance(op_of(whole_of(rv)), pm.Truncated))
    checks = [x for x in conditions if rv not in graph.parents([x])]
    parents, rng = graph.parents(checks), np.random.default_rng(0)
    simulation = simulation_of(graph, rv)
    assert simulation
    parameters = [x for x in set(simulation.parameters.values()) if graph.parents([x])]
    for spread in _SPREADS:
        point = graph.perturbed(parents, spread, rng)
        try:
            if all(map(np.all, graph.evaluate(checks, point))):
                continue
            values = graph.evaluate(parameters, point)
            pairs = combinations(values, 2) if spread > _USUAL else ()
            if any(x.shape == y.shape and np.any(x == y) for x, y in pairs):
                continue  # rounding has closed an interval
            sizes = np.abs(np.hstack([1, *map(np.ravel, values)]))
            if spread <= _NEAR or np.all((sizes > 1e-100) & (sizes < 1e100)):
                return False
        except INVALID_POINT:
            return False
    return True


def has_point_mass(rv: Variable) -> bool:
    """Whether some value has a probability of its own, which NUTS would never draw."""
    kind = type(whole_of(rv).owner.op).__name__
    return "float" not in rv.dtype or "Censored" in kind or "Hurdle" in kind
