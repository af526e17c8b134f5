"""The children of a variable as plain distributions: a value and parameters, all folded."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Variable

from pmx_samplers._compat import GATHERS, autoregression_parts, stock_op, walk_parts
from pmx_samplers.graph import ops
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.normalise.priors import adjacency, car_squares
from pmx_samplers.graph.normalise.simplex import on_simplexes
from pmx_samplers.graph.normalise.terms import addends
from pmx_samplers.samplers.conjugate.pairs import PAIRS, LogFactor

_SIMPLEXES = pm.Dirichlet, pm.StickBreakingWeights
_CHILDREN = tuple(dict.fromkeys(pair.child for pair in PAIRS))


@dataclass(frozen=True)
class Child:
    """`value` has a `distribution` of the table with these parameters. None if it has another."""

    distribution: type | None
    value: Variable
    parameters: list[Variable]


def children_of(
    graph: ModelGraph, owner: Variable, placeholders: Mapping[Variable, Variable]
) -> list[Child]:
    """The factors of a variable or Potential that read the variables with placeholders."""
    varying = ops.Varying(map(graph.fold, placeholders.values()))
    if owner in graph.model.potentials:
        [logp] = graph.expressions([owner], placeholders)
        simplexes = [
            graph.fold(x) for rv, x in placeholders.items() if isinstance(rv.owner.op, _SIMPLEXES)
        ]
        logp = on_simplexes(logp, simplexes, graph.fold)
        count = graph.model.potentials.count(owner)
        return [
            child
            for x in addends(logp, varying, graph.fold)
            for child in _log_factors(
                x, pt.full(ops.shape_of(x), np.float64(count)), varying, graph
            )
        ]
    children = []
    for rv, distribution, *parts in _unfold(graph, owner, owner):
        if distribution is None:
            if rv is owner or rv in ops.Varying(placeholders):
                return [Child(None, owner, [])]
            continue  # a start of any kind is fine if it does not read the variables
        value, *parameters = graph.expressions(parts, placeholders)
        if any(x in varying for x in (value, *parameters)):
            children.append(Child(distribution, value, parameters))
    return children


def _unfold(graph: ModelGraph, rv: Variable, value: Variable) -> Iterator[tuple[Any, ...]]:
    """(rv, distribution, value, parameters...); a time series as its start and its innovations."""
    op = stock_op(rv)
    if isinstance(op, RandomWalkRV):
        start, innovation = walk_parts(rv)
        path = pt.moveaxis(value, -op.ndim_supp, 0)
        yield from _unfold(graph, start, path[:1])
        yield from _unfold(graph, innovation, path[1:] - path[:-1])
    elif isinstance(op, AutoRegressiveRV):
        mean, slopes, sigma, start = autoregression_parts(rv)
        order = len(slopes)
        for lag, slope in enumerate(slopes, start=1):
            mean += slope * value[..., order - lag : -lag]
        yield from _unfold(graph, start, value[..., :order])
        yield rv, pm.Normal, value[..., order:], mean, sigma
    elif isinstance(op, pm.CAR):
        edges, tau = adjacency(rv, graph.fold), op.dist_params(rv.owner)[3]
        if edges is None:
            yield rv, None, value
        else:
            yield rv, pm.CAR, value, car_squares(rv, value, edges), tau
    else:
        known = next((child for child in _CHILDREN if isinstance(op, child)), None)
        yield (rv, known, value, *(op.dist_params(rv.owner) if known else ()))


def _log_factors(
    addend: Variable, weight: Variable, varying: ops.Varying, graph: ModelGraph
) -> Iterator[Child]:
    """Read ``weight * addend`` as a sum of weighted logs."""
    scalar, inputs = ops.scalar_op(addend), addend.owner.inputs if addend.owner else []
    moving = [x for x in inputs if x in varying]
    if isinstance(scalar, ps.Add):
        for x in moving:
            yield from _log_factors(x, weight, varying, graph)
    elif isinstance(scalar, ps.Mul) and len(moving) == 1:
        weight = pt.mul(weight, *(x for x in inputs if x not in varying))
        yield from _log_factors(moving[0], weight, varying, graph)
    elif isinstance(scalar, ps.Log):
        yield Child(LogFactor, graph.fold(weight), list(inputs))
    elif isinstance(ops.op_of(addend), GATHERS) and isinstance(ops.scalar_op(inputs[0]), ps.Log):
        chosen = ops.move(addend, inputs[0].owner.inputs)  # log(P)[i] is log(P[i])
        yield Child(LogFactor, graph.fold(weight), [graph.fold(chosen)])
    else:
        yield Child(None, addend, [])
