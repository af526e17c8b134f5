"""The search for rival modes, where a few discrete values are summed out.

Each value of a model's index, or each place of a change, may want its own parameters. So the search
climbs with those values held, and goes on from there with them summed out.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.discrete.summed import DiscreteSum
from pmx_samplers.conditionals.marginal import marginal_graph
from pmx_samplers.conditionals.rejection.density import block_density, density_of
from pmx_samplers.graph.marginal import MarginalGraph
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.ops import shaped_as
from pmx_samplers.kernels.hamiltonian.rivals import Rivals, weighty_rivals
from pmx_samplers.kernels.rejection.density import Density, from_original
from pmx_samplers.kernels.rejection.mode import SMOOTH, approach_mode

_FEW, _STATES = 3, 16  # discrete elements, and their states that are tried
_LARGEST = 30  # continuous values, since a climb takes their square in evaluations


class RivalSearch:
    """Of the `density` of these variables in a marginal. It is false if there is none to make."""

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable], density: Density) -> None:
        held, others, self._density = [], list[Variable](), density
        while isinstance(graph, MarginalGraph):
            integral, graph = graph.integral, graph.joint
            if isinstance(integral, DiscreteSum) and integral.conditional.size <= _FEW:
                held += [integral.conditional] * (not integral.conditional.tiles)
            if not any(x.rvs is integral.rvs for x in held):
                others += integral.rvs
        self.programs, self._states = [], list[Point]()
        if held and graph.size(rvs) <= _LARGEST:
            self.programs = [block_density(marginal_graph(graph, rvs, others, True), rvs)]
            inputs = [graph.inputs[rv] for x in held for rv in x.rvs]
            lower, upper = np.hstack([[x.candidates.lower, x.candidates.upper] for x in held])
            for state in _spread(lower, upper):
                self._states.append({x.name: y for x, y in shaped_as(inputs, state).items()})

    def __bool__(self) -> bool:
        return bool(self._states)

    def __call__(self, point: Point) -> Rivals | None:
        """Given the other variables of this point, which the density has loaded too."""
        return weighty_rivals(self._density, self._fits(point))

    def _fits(self, point: Point) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for state in self._states:
            [program] = self.programs
            program.load(point | state)
            axes = self._density.axes
            center, columns = from_original(axes, program.state), np.eye(axes.size)
            for density in (density_of(program, axes), self._density):
                center, columns, _, ending = approach_mode(density, center, columns)
                if ending == SMOOTH:
                    yield center, columns


def _spread(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """All states if they are few; else each element evenly from end to end, in a random order."""
    if np.prod(upper - lower + 1.0) <= _STATES:
        return lower + np.array(list(np.ndindex(*(upper - lower + 1))))
    even = np.linspace(lower, upper, _STATES).round().astype(int)
    return np.random.default_rng(0).permuted(even, axis=0)
