"""The conditional log density of continuous variables, on PyMC's unconstrained scale."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.backend.program import Program
from pmx_samplers.core.kernels.density import Density
from pmx_samplers.core.totals import strict, total
from pmx_samplers.graph.dependence.colouring import Colouring, colour_terms
from pmx_samplers.graph.model import ModelGraph


def density_of(program: Program, axes: np.ndarray) -> Density:
    """A program from its `state` to ``outputs[0]``, as the rejection kernels take it."""
    return Density(program.handle, program.state, program.outputs[0], axes, np.zeros(1, int))


def block_density(graph: ModelGraph, rvs: Sequence[Variable]) -> Program:
    """A program whose ``outputs[0][0]`` is the log density of its `state`, Jacobians included."""
    return Program(graph, [[total(graph, strict(graph, rvs, graph.terms(rvs)))]], rvs)


def element_densities(graph: ModelGraph, rv: Variable) -> tuple[Program, Colouring]:
    """A program whose ``outputs[0]`` holds addends of the logp, and which element reads which."""
    terms, colouring = colour_terms(graph, [rv], graph.terms([rv]))
    addends = [pt.cast(term.logp, "float64") for term in strict(graph, [rv], terms)]
    return Program(graph, [addends], [rv]), colouring
