"""The joint density of a few choices, and of the parameters that each of their values wants.

A *choice* is an integer, or a real time at which the logp jumps. An integer stands for the interval
from it to the next, so that all are real and one map can move them together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.core.integers.support import find_support, weighing_terms
from pmx_samplers.core.kernels.density import plain_axes
from pmx_samplers.core.problem import Problem
from pmx_samplers.core.scales import scale_of
from pmx_samplers.core.totals import strict, total
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import shape_of

MAX_CHOICES, MAX_PARAMETERS = 10, 30
"""Elements. A climb takes the square of the second in evaluations."""


@dataclass(frozen=True)
class JumpConditional:
    """The `rvs` are so many `parameters`, then the choices. `graph` is `joint` with all real.

    `prior` has those terms of `logp` that are of the choices alone, and not of the data.
    """

    joint: ModelGraph
    graph: ModelGraph
    rvs: Sequence[Variable]
    parameters: int
    logp: Variable
    prior: Variable
    axes: np.ndarray
    is_integer: np.ndarray


def are_few(graph: ModelGraph, own: Sequence[Variable], others: Sequence[Variable]) -> bool:
    """Whether a step's `own` choices and these other variables are within the limits."""
    choices, parameters = _by_kind(own, others)
    return 0 < graph.size(choices) <= MAX_CHOICES and 0 < graph.size(parameters) <= MAX_PARAMETERS


def _by_kind(
    own: Sequence[Variable], others: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    parameters = [rv for rv in dict.fromkeys(others) if "float" in rv.dtype and rv not in own]
    return [rv for rv in dict.fromkeys([*own, *others]) if rv not in parameters], parameters


def jump_conditional(
    graph: ModelGraph, own: Sequence[Variable], others: Sequence[Variable]
) -> JumpConditional:
    """The conditional of all of them, or a refusal."""
    if not are_few(graph, own, others):
        raise UnsupportedModelError(
            f"{names_of(own)} cannot carry {names_of(others)}: up to {MAX_CHOICES} discrete values "
            f"or times jump with 1 to {MAX_PARAMETERS} other, continuous values, those of "
            "`integrate_out` included"
        )
    choices, parameters = _by_kind(own, others)
    rvs, reals, floors, axes = [*parameters, *choices], {}, {}, []
    for rv in rvs:
        if "float" in rv.dtype:
            axes.append(scale_of(graph, rv).axes())
            continue
        x, found = graph.inputs[rv], find_support(graph, [rv], "CategoricalGibbs", False)
        reals[rv] = real = pt.TensorType("float64", shape_of(x))(x.name)
        ends = (end.reshape(shape_of(x)) for end in (found.lower, found.upper))
        floors[x] = pt.clip(pt.cast(pt.floor(real), "int64"), *ends)
        axes.append(plain_axes(found.lower.size))
        axes[-1]["lower"], axes[-1]["upper"] = found.lower, found.upper + 1

    terms = strict(graph, parameters, weighing_terms(graph, rvs))
    governed, observed = graph.varying(parameters), graph.model.observed_RVs
    priors = [
        term
        for term in graph.addends_of(terms, choices)
        if term.owner in choices or not (term.logp in governed or term.owner in observed)
    ]
    logp, prior = (graph.fold.substitute(total(graph, x), floors) for x in (terms, priors))
    is_integer = np.repeat(["float" not in rv.dtype for rv in rvs], list(map(len, axes)))
    size, relaxed = graph.size(parameters), graph.with_inputs(reals)
    return JumpConditional(graph, relaxed, rvs, size, logp, prior, np.concatenate(axes), is_integer)


def worth_carrying(
    problem: Problem,
    choices: Sequence[Variable],
    out: Sequence[Variable],
    at_any_size: bool = False,
) -> list[Variable]:
    """Their Markov blanket but for what is integrated `out`, if all are few enough to jump."""
    near = problem.markov_blanket(choices)
    if not are_few(problem.graph, choices, near):
        near = [rv for rv in near if "float" in rv.dtype]
    return (
        [rv for rv in near if rv not in out]
        if at_any_size or are_few(problem.graph, choices, near)
        else []
    )
