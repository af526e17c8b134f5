"""The ends that a model sets to an integer whose distribution has none, or none that we know."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pmx_samplers._compat import GATHERS, SCATTERS
from pmx_samplers.graph import ops
from pmx_samplers.graph.dependence.thresholds import where_true
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.normalise.terms import conditions_of, requirements
from pmx_samplers.graph.ops import NoRule

_SEARCHED = 2**40  # a few multiples of it fit an integer


def narrowed(
    graph: ModelGraph, rv: Variable, lower: np.ndarray, upper: np.ndarray, is_unknown: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds for each element, without values at which a comparison makes some logp −inf.

    A support that `is_unknown` also ends where the variable would index outside an array. Unless
    the logp says otherwise it does not count from the end, where state −1 would be the last again.
    """
    logps = [term.logp for term in graph.logps_reading([rv])]
    needed = [x for logp in logps for c in conditions_of(logp) for x in requirements(c, True)]
    low, high = _meeting(graph, rv, needed, lower, upper)
    if is_unknown:
        wraps = bool(np.any(low > lower))
        low, high = _meeting(graph, rv, list(_in_bounds(logps, wraps)), low, high)
    return low, high


def _in_bounds(logps: list[Variable], wraps: bool) -> Iterator[tuple[Variable, bool]]:
    for node in toposort(logps):
        if isinstance(node.op, GATHERS + SCATTERS):
            for slot, axis in ops.indexed_axes(node).items():
                index, length = pt.as_tensor(node.inputs[slot]), ops.shape_of(node.inputs[0])[axis]
                if length is not None:
                    yield from ((index >= -length * wraps, True), (index < length, True))


def _meeting(
    graph: ModelGraph,
    rv: Variable,
    needed: list[tuple[Variable, bool]],
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    x, lower, upper = graph.inputs[rv], lower.copy(), upper.copy()
    low, high = np.clip([lower, upper], -_SEARCHED, _SEARCHED)
    for condition, truth in needed:
        with suppress(NoRule):
            elements, at, holds_below = where_true(graph.fold(condition), x, low, high, graph.fold)
            below = holds_below == truth
            np.minimum.at(upper, elements[below], at[below] - 1)
            np.maximum.at(lower, elements[~below], at[~below])
    return lower, upper
