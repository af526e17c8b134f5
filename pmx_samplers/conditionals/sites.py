"""The children of a variable as plain distributions: a value and parameters, all folded."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Variable

from pmx_samplers._compat import GATHERS
from pmx_samplers.conditionals.graph import ops
from pmx_samplers.conditionals.graph.terms import addends
from pmx_samplers.conditionals.model import ModelGraph
from pmx_samplers.conditionals.pairs import PAIRS, LogFactor

_CHILDREN = tuple(dict.fromkeys(pair.child for pair in PAIRS))


@dataclass(frozen=True)
class Site:
    """`value` has a `distribution` of the table with these parameters. None if it has another."""

    distribution: type | None
    value: Variable
    parameters: list[Variable]


def sites_of(
    graph: ModelGraph, owner: Variable, standins: Mapping[Variable, Variable]
) -> list[Site]:
    """The sites of a variable or Potential that read the variables for which there are stand-ins."""
    varying = ops.Varying(map(graph.fold, standins.values()))
    if owner in graph.model.potentials:
        [logp] = graph.expressions([owner], standins)
        return [_log_factor(part, varying, graph) for part in addends(logp, varying, graph.fold)]
    sites = []
    for distribution, *parts in _unfold(owner, owner):
        if distribution is None:
            return [Site(None, owner, [])]
        value, *parameters = graph.expressions(parts, standins)
        if any(x in varying for x in (value, *parameters)):
            sites.append(Site(distribution, value, parameters))
    return sites


def _unfold(rv: Variable, value: Variable) -> Iterator[tuple[Any, ...]]:
    """(distribution, value, parameters...); a time series as its start and its innovations."""
    op = rv.owner.op
    if isinstance(op, RandomWalkRV):
        start, innovation, _ = rv.owner.inputs
        path = pt.moveaxis(value, -op.ndim_supp, 0)
        yield from _unfold(start, path[:1])
        yield from _unfold(innovation, path[1:] - path[:-1])
    elif isinstance(op, AutoRegressiveRV):
        rho, sigma, start, *_ = rv.owner.inputs
        order, first = op.ar_order, int(op.constant_term)
        mean = rho[..., :1] if op.constant_term else 0.0
        for lag in range(1, order + 1):
            mean += rho[..., first + lag - 1, None] * value[..., order - lag : -lag]
        yield from _unfold(start, value[..., :order])
        yield pm.Normal, value[..., order:], mean, sigma[..., None]
    else:
        known = next((child for child in _CHILDREN if isinstance(op, child)), None)
        yield (known, value, *(op.dist_params(rv.owner) if known else ()))


def _log_factor(addend: Variable, varying: ops.Varying, graph: ModelGraph) -> Site:
    weight = pt.ones(ops.shape_of(addend), dtype="float64")
    while isinstance(ops.scalar_op(addend), ps.Mul):
        inner, *others = sorted(addend.owner.inputs, key=lambda x: x not in varying)
        addend, weight = inner, pt.mul(weight, *others)
    if isinstance(ops.op_of(addend), GATHERS) and isinstance(
        ops.scalar_op(addend.owner.inputs[0]), ps.Log
    ):
        chosen = ops.move(addend, addend.owner.inputs[0].owner.inputs)  # log(P)[i] is log(P[i])
        return Site(LogFactor, graph.fold(weight), [graph.fold(chosen)])
    if isinstance(ops.scalar_op(addend), ps.Log):
        return Site(LogFactor, graph.fold(weight), list(addend.owner.inputs))
    return Site(None, addend, [])
