"""The conditional densities of a variable's elements, in batches that share each evaluation."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.core.kernels.density import Density
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.target import Target
from pmx_samplers.core.totals import strict
from pmx_samplers.graph.dependence.colouring import colour_terms
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.jit.callback import run
from pmx_samplers.samplers.rejection.kernels.batch import lanes_of

_COLOURS_CHECKED = 3


class ElementwiseTarget(Target):
    """`batches` has, for each colour, its elements and the density of each of them."""

    def __init__(self, graph: ModelGraph, rv: Variable) -> None:
        terms, self._colouring = colour_terms(graph, [rv], graph.terms([rv]))
        addends = [pt.cast(term.logp, "float64") for term in strict(graph, [rv], terms)]
        super().__init__(graph, [rv], [addends])

    @cached_property
    def batches(self) -> list[tuple[np.ndarray, Density]]:
        reads, colours = self._colouring.reads.tocsc(), self._colouring.colours
        members = [np.flatnonzero(colours == colour) for colour in range(self._colouring.count)]
        return [(own, lanes_of(self.density, reads, own)) for own in members]

    def _check(self) -> None:
        for own, density in self.batches[:_COLOURS_CHECKED]:
            check = LogpCheck(self.graph, self.rvs)
            for base in check.points():
                points, values = [dict(base) for _ in range(3)], []
                for point in points:
                    self.load(base)
                    density.point[:] = self.state[own] + check.noise(own.size)
                    run(density.handle)
                    self.store(point)
                    values.append(sum(density.value.tolist()))
                check.compare_where_defined(points, values)
