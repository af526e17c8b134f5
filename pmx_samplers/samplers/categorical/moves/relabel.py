"""Swaps of the components of a stick-breaking prior, whose order single labels hardly change."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.core.totals import total
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.categorical.counts import Collapsed
from pmx_samplers.samplers.categorical.kernels.counts import permute_sticks

_SINGLE = 0.2  # the chance of one swap alone, which suits components with priors of their own


class RelabelMove(Move):
    """The sticks' own marginal proposes many swaps, and the whole `marginal` accepts them.

    Those of the `others` that have an axis of components are permuted with the labels. It follows a
    `CountsMove`, which leaves the sticks' priors in `floors`.
    """

    def __init__(
        self,
        marginal: ModelGraph,
        collapsed: Collapsed,
        floors: np.ndarray,
        others: Sequence[Variable],
        random: Randomness,
    ) -> None:
        self._sticks, self._floors, self._random = collapsed.sticks, floors, random
        rvs, (count, pieces) = collapsed.labels.rvs, collapsed.sticks.places.shape
        self._labels, self._counts = Block(marginal, rvs), np.zeros((count, pieces + 1))
        others = [rv for rv in others if pieces + 1 in shape_of(marginal.inputs[rv])]
        inputs = map(marginal.inputs.__getitem__, others)
        self._axes = {x.name: shape_of(x).index(pieces + 1) for x in inputs}
        self._logp = Program(marginal, [[total(marginal, marginal.logps_reading([*rvs, *others]))]])
        self.programs, self._order = [self._logp], np.arange(pieces + 1)
        self._arguments = self._sticks.places, floors, self._counts, self._order
        self._permute = entry(permute_sticks, *self._arguments, 0, random.stream)

    def step(self, point: Point, state: State, sweep: int) -> None:
        rng, width, labels = self._random.rng, self._order.size, self._labels.buffer
        self._labels.load(point)
        is_on = self._sticks.of >= 0
        cells = self._sticks.of[is_on] * width + labels[is_on]
        self._counts.flat[:] = np.bincount(cells, minlength=self._counts.size)
        self._order[:] = range(width)
        tries = 1 if rng.random() < _SINGLE else 2 * width
        gain = self._permute(*self._arguments, tries, self._random.stream)
        labels[is_on] = np.argsort(self._order)[labels[is_on]]
        new = point | {
            name: point[name].take(self._order, axis) for name, axis in self._axes.items()
        }
        self._labels.store(new)
        before, after = (float(self._logp(x)[0][0]) for x in (point, new))
        if after - before - gain > -rng.exponential():
            point.update(new)
