"""What the move of a variable selection draws, and at what cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import expit

from pmx_samplers.core.cost import FLOP, MOVE_COST, evaluation_cost
from pmx_samplers.core.problem import is_discrete
from pmx_samplers.errors import attempt
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.categorical.analysis import FREE
from pmx_samplers.samplers.categorical.selection.analysis import Numbers, Selection, selection_among
from pmx_samplers.samplers.categorical.selection.rows import are_alike, shapes_of
from pmx_samplers.samplers.conjugate.analysis import conjugate_conditional

_AROUND, _EVALUATIONS = 10 * MOVE_COST, 5  # the NumPy around the kernel; those of a slice
MOST_PASSES, _FEW = 16, 4


class SelectionPlan(NamedTuple):
    """Slices of the `scales`, at least so many `passes`, and a draw of each `conjugate` one.

    The scales that are `loose` are of the noise alone, which another step draws as well for less.
    """

    selection: Selection
    scales: list[Variable]
    loose: list[Variable]
    conjugate: list[Variable]
    passes: int
    cost: float

    def levels(self, graph: ModelGraph) -> list[Variable]:
        """The few reals that differ between modes of few and many columns, whoever draws them."""
        numbers = self.selection.numbers
        near = graph.parents([numbers.slabs, numbers.noises, numbers.odds])
        return [rv for rv in near if not is_discrete(rv) and graph.size([rv]) <= _FEW]

    @property
    def drawn(self) -> list[Variable]:
        return [*self.selection.coefficients, *self.scales, *self.conjugate]


@remembered
@np.errstate(all="ignore")
def selection_plan(
    graph: ModelGraph, rvs: Sequence[Variable], among: Sequence[Variable]
) -> SelectionPlan | None:
    """With coefficients `among` these, and the few values that govern their priors or the noise."""
    if not (found := selection_among(graph, rvs, among)):
        return None
    graphs, (n, p) = found.numbers, found.design.shape
    reals = [rv for rv in graph.inputs if not is_discrete(rv)]
    points = graph.point, graph.perturbed(reals, 0.1, np.random.default_rng(0))
    numbers, moved = (Numbers(*graph.evaluate(graphs, x)) for x in points)
    has_spikes, m = bool(numbers.spikes.any()), min(n, p)

    near = set(graph.parents([graphs.slabs, graphs.noises, graphs.odds])).intersection(among)
    near -= set(graph.parents([graphs.target]))
    few = [rv for rv in reals if rv in near and graph.size([rv]) < max(graph.size(rvs), 2)]
    # The coefficients that are out hold their scale in place, and spikes the noise too.
    held = graph.parents([graphs.slabs, *[graphs.noises] * has_spikes])
    conjugate = [rv for rv in few if rv not in held and attempt(conjugate_conditional, graph, [rv])]
    scales = [rv for rv in few if rv not in conjugate]
    loose = [rv for rv in scales if rv not in held + graph.parents([graphs.odds])]

    k = 1 + np.nansum(expit(numbers.odds))
    k = min(k, m) if graph.parents([graphs.odds]) else k  # unknown odds will follow the data
    each = p * (8 + k) + 3 * FLOP * k**2 * (p + m + k)
    passes = int(np.clip(FREE // (MOVE_COST + each), 1, MOST_PASSES))
    is_fixed = are_alike(shapes_of(numbers), shapes_of(moved))
    turning = 0 if is_fixed else n * p * (1 + 4 * FLOP * m * (has_spikes or n > p))
    evaluation = _AROUND + n + p + turning + 2 * FLOP * k**2 * (m + k)
    products = FLOP * m * p * (k if has_spikes or turning else 1)
    cost = (1 + _EVALUATIONS * graph.size(scales)) * evaluation + products + passes * each
    cost += sum(MOVE_COST + evaluation_cost(graph, [rv]) for rv in conjugate)
    return SelectionPlan(found, scales, loose, conjugate, passes, cost)
