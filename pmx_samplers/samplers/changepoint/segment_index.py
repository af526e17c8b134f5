"""What change times and change indicators have in common: they put each addend into a cell."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.core.integers.ties import Ties
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.ops import shaped_as, size_of

_COMPARED = 4  # labels whose parameters are compared


@dataclass(frozen=True)
class Axis:
    """One series: its elements in their usual order, and its number of places.

    If it `is_coarse`, a place has more than one value.
    """

    elements: np.ndarray
    width: int
    is_coarse: bool


class Cells(NamedTuple):
    """For each element of an array: the series whose changes it follows, or −1, and its cell."""

    series: np.ndarray
    cells: np.ndarray


class SegmentIndex:
    """Variables that say where series change. A subclass sets the attributes, or refuses.

    Attributes
    ----------
    data
        The terms whose addends each lie in one cell, on the variables' own scale.
    ties
        All other terms: the prior of the changes, as it were.
    labels
        The most segments that a series can have.
    """

    axes: Sequence[Axis]
    data: list[Term]
    ties: Ties
    labels: int

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable]) -> None:
        self.graph, self.rvs = graph, rvs
        self.inputs = [graph.inputs[rv] for rv in rvs]
        self.start = np.concatenate([graph.point[x.name].ravel() for x in self.inputs])

    def on_own_scale(self, expression: Variable) -> Variable:
        """The expression, with `inputs` standing for the variables before any transform."""
        return expression

    def cells(self, arrays: Sequence[Variable]) -> list[Cells | None]:
        """None for an array that reads the changes in any other way."""
        raise NotImplementedError

    def probe(self, axis: Axis, label: int) -> np.ndarray:
        """Values of one series' elements that give all its cells this label, where they can."""
        raise NotImplementedError

    def probed(self, numbers: Iterable[int], label: int) -> dict[Variable, np.ndarray]:
        """The values of `inputs`, with these series at that probe and the others at their start."""
        state = self.start.copy()
        for axis in map(self.axes.__getitem__, numbers):
            state[axis.elements] = self.probe(axis, label)
        return shaped_as(self.inputs, state)

    @cached_property
    def parameters(self) -> dict[Variable, np.ndarray]:
        """For each variable that the data read, which of its elements they read at each label."""
        counts = self._read(min(self.labels, _COMPARED), range(len(self.axes)))
        return {rv: x > 0 for rv, x in counts.items()}

    def _read(self, labels: int, numbers: Sequence[int]) -> dict[Variable, np.ndarray]:
        """By label: how many addends read each element."""
        graph, logps = self.graph, [term.logp for term in self.data]
        rvs = [rv for rv in graph.parents(logps) if rv not in self.rvs]
        inputs = [graph.inputs[rv] for rv in rvs]
        size, cells = sum(map(size_of, inputs)), self.cells(logps)
        read = np.zeros((labels, size), dtype=int)
        for label, row in enumerate(read if rvs else []):
            probed = graph.fold.substitute_in(logps, self.probed(numbers, label))
            found = find_reads(probed, own_elements(inputs), size, graph.fold)
            for reads, own in zip(found, cells, strict=True):
                if own and reads is not None:
                    reads = reads[(own.cells >= max(label, 1)) & np.isin(own.series, numbers)]
                row += 1 if reads is None else np.bincount(reads.indices, minlength=size)
        parts = shaped_as(inputs, np.arange(size))
        return {rv: read[:, parts[x]] for rv, x in zip(rvs, inputs, strict=True)}

    def is_local(self, rv: Variable) -> bool:
        """Whether the data read this variable, and not alike in all segments."""
        read = self.parameters.get(rv)
        return read is not None and not (read.any() and np.all(read == read[0]))

    def is_shared(self, rv: Variable) -> bool:
        """Whether several segments read one of its elements."""
        return rv in self.parameters and bool(np.any(self.parameters[rv].sum(axis=0) > 1))

    def label_axis(self, rv: Variable) -> int | None:
        """The axis along which the variable has a slice for each label, if any."""
        labels, *indices = np.nonzero(self.parameters[rv])
        sliced = [axis for axis, index in enumerate(indices) if np.array_equal(index, labels)]
        return sliced[0] if sliced and labels.any() else None
