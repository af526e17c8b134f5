"""The conditional log density of continuous variables, on PyMC's unconstrained scale."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.compiler.program import Program
from pmx_samplers.conditionals.dependence import Colouring, colour_terms
from pmx_samplers.errors import WrongStepError
from pmx_samplers.graph.model import ModelGraph, Term, kind_of
from pmx_samplers.graph.ops import Varying
from pmx_samplers.graph.rounding import with_failures
from pmx_samplers.kernels.rejection.density import Density


def require_continuous(rvs: Sequence[Variable], step: str) -> None:
    """Refuse discrete variables."""
    for rv in rvs:
        if "float" not in rv.dtype:
            raise WrongStepError(
                f"{step} samples continuous variables, and '{rv.name}' is discrete ({kind_of(rv)})",
                [rv],
            )


def strict(graph: ModelGraph, rvs: Sequence[Variable], terms: Sequence[Term]) -> list[Term]:
    """The terms, with NaN wherever values of these variables leave them mere rounding."""
    varying = Varying(graph.inputs[rv] for rv in rvs)
    return [Term(term.owner, with_failures(term.logp, varying, graph.fold)) for term in terms]


def total(graph: ModelGraph, terms: Sequence[Term]) -> Variable:
    """The sum of all terms: −inf if any one is, even where another is NaN."""
    sums = [pt.cast(term.logp, "float64").sum() for term in terms] or [pt.constant(np.float64(0))]
    if len(sums) == 1:
        return graph.fold(sums[0])
    impossible = pt.eq(sums[0], -np.inf)
    for part in sums[1:]:
        impossible |= pt.eq(part, -np.inf)
    return graph.fold(pt.switch(impossible, -np.inf, pt.add(*sums)))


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
