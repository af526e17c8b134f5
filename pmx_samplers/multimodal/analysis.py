"""The density whose modes are sought, and which of its elements a Gaussian approximation takes.

A *choice* is an integer, or a real at which the logp jumps. Choices and hyperparameters are the
*outer* elements, and all others are *inner*: given the outer ones, those are nearly normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pmx_samplers._compat import mixture_components, stock_op
from pmx_samplers.backend.gradient import with_gradient
from pmx_samplers.core.cost import CALL_COST, FLOP, GRADIENT, LOOP_COST, evaluation_cost
from pmx_samplers.core.integers.support import find_support, weighing_terms
from pmx_samplers.core.kernels.density import plain_axes
from pmx_samplers.core.layout import BandLayout, narrowest_band
from pmx_samplers.core.marginal import MarginalGraph
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.core.scales import scale_of
from pmx_samplers.core.totals import gradient_of, smooth_conditional, strict, total
from pmx_samplers.errors import attempt
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.algebra.quadratic import QuadraticForms
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.ops import NoRule, shape_of

FEW_CHOICES = 10
"""Elements that are choices, and no labels, however few values they govern."""

_MOST_PAIRS = 2e7  # of elements that meet, beyond which all are taken to


@dataclass(frozen=True)
class JumpConditional:
    """`graph` is `joint` with all of the `rvs` real. The arrays are by element.

    Attributes
    ----------
    outputs
        The log density; its gradient in the first `rvs`, if any; that of its one-element addends.
    layout
        Of the Hessian in those.
    to_values
        For the real choices that have a transform. Here they are on their own scale, where one of
        several ordered times can move alone. These give the values that PyMC holds.
    cost
        Of one evaluation.
    has_components
        Whether it is a mixture, in which modes of equal height differ only in their labels.
    is_free_form
        Whether it has those or a formula of the user's, and so may have peaks of any shape.
    """

    joint: ModelGraph
    graph: ModelGraph
    rvs: Sequence[Variable]
    outputs: list[list[Variable]]
    layout: BandLayout
    axes: np.ndarray
    to_values: dict[Variable, Variable]
    is_integer: np.ndarray
    is_choice: np.ndarray
    is_inner: np.ndarray
    cost: float
    has_components: bool
    is_free_form: bool

    @property
    def climb_cost(self) -> float:
        """The least arithmetic of one climb, if no choice switches an element off."""
        layout, hyper = self.layout, np.sum(~self.is_inner & ~self.is_choice)
        columns = min(2 * layout.bandwidth + 1, layout.length) + layout.border
        fit = (1 + 3 * columns) * self.cost + FLOP * layout.cost + CALL_COST * 15
        return float(fit * (2 + 3 * hyper * (hyper + 1) + 2 * self.is_choice.sum()))


def labels_among(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Variable]:
    """The integers that are no choices: they outnumber the values that they could hold in place."""
    reals = [rv for rv in rvs if not is_discrete(rv)]

    def values_near(rv: Variable) -> int:
        near = graph.parents([term.logp for term in graph.terms([rv])])
        return max(graph.size(x for x in reals if x in near), FEW_CHOICES)

    return [rv for rv in rvs if reals and is_discrete(rv) and graph.size([rv]) > values_near(rv)]


def small_blanket(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Variable]:
    """Their continuous Markov blanket, if a gradient in each element costs less than a sweep."""
    near = graph.parents([term.logp for term in graph.terms(rvs)])
    found = [rv for rv in near if not (rv in rvs or is_discrete(rv)) and rv in graph.logps]
    cost = graph.size([*rvs, *found]) * evaluation_cost(graph, [*rvs, *found])
    return found if cost < LOOP_COST else []


def jump_conditional(
    graph: ModelGraph, rvs: Sequence[Variable], by_gradient: bool
) -> JumpConditional:
    """No element is inner without a gradient, which is taken `by_gradient` or beside choices."""
    joint, integers = graph, list(filter(is_discrete, rvs))
    while isinstance(joint, MarginalGraph):
        joint = joint.joint
    problem = Problem(joint)
    rough = [rv for rv in rvs if problem.jumps(rv)]
    smooth = [rv for rv in rvs if rv not in integers + rough]
    by_gradient |= bool(rough)
    rvs, terms = [*smooth, *rough, *integers], weighing_terms(graph, rvs)
    logp = total(graph, strict(graph, smooth + rough, terms))
    outputs, inner, layout = [[logp]], [], BandLayout(np.zeros(0, np.int64), 0, 0)
    if by_gradient and smooth:
        hyper = _hyperparameters(problem, smooth)
        is_inner = np.repeat([rv not in hyper for rv in smooth], [graph.size([x]) for x in smooth])
        own, sparsity = _meetings(graph, terms, smooth, is_inner)
        # Without choices it is the code that NUTS has compiled.
        found = (
            attempt(smooth_conditional, graph, rvs)
            if smooth == rvs
            else _with_gradients(graph, logp, own, smooth)
        )
        if found:
            outputs, inner, layout = found, [rv for rv in smooth if rv not in hyper], sparsity

    reals, axes = {}, [scale_of(graph, rv).axes() for rv in smooth + rough]
    transforms = graph.model.rvs_to_transforms
    times = [rv for rv in rough if transforms[rv] and rv.owner.op.ndim_supp == 0]
    floors, log_jacobian = _transformed(graph, times)
    outputs = [[graph.fold(outputs[0][0] - log_jacobian)], *outputs[1:]] if times else outputs
    for rv in times:
        axes[rvs.index(rv)] = own_axes = plain_axes(graph.size([rv]))
        if graph.parents([graph.folded(rv)]) == [rv]:  # else its bounds may move
            scale = scale_of(graph, rv, as_usual=True)
            own_axes["lower"], own_axes["upper"] = scale.lower, scale.upper
    to_values = {rv: floors[graph.inputs[rv]] for rv in times}
    for rv in integers:
        x, support = graph.inputs[rv], find_support(graph, [rv], "CategoricalGibbs", False)
        reals[rv] = real = pt.TensorType("float64", shape_of(x))(x.name)
        ends = (end.reshape(shape_of(x)) for end in (support.lower, support.upper))
        floors[x] = pt.clip(pt.cast(pt.floor(real), "int64"), *ends)
        axes.append(plain_axes(support.lower.size))
        axes[-1]["lower"], axes[-1]["upper"] = support.lower, support.upper + 1
    outputs = [graph.fold.substitute_in(group, floors) for group in outputs]

    def by_element(some: Sequence[Variable]) -> np.ndarray:
        return np.repeat([rv in some for rv in rvs], list(map(len, axes)))

    return JumpConditional(
        *(graph, graph.with_inputs(reals), rvs, outputs, layout, np.concatenate(axes)),
        to_values=to_values,
        is_integer=by_element(integers),
        is_choice=by_element(integers + rough),
        is_inner=by_element(inner),
        # A marginal calls a kernel of its own.
        cost=evaluation_cost(graph, rvs) * (GRADIENT if inner else 1)
        + CALL_COST * (graph is not joint),
        has_components=(has_components := _has_components(graph)),
        is_free_form=has_components or _has_formulas(graph, rvs),
    )


def _transformed(
    graph: ModelGraph, rvs: Sequence[Variable]
) -> tuple[dict[Variable, Variable], Variable]:
    """For each input its value, if it is read as being on its own scale; and their log Jacobian."""
    inputs, transforms = [graph.inputs[rv] for rv in rvs], graph.model.rvs_to_transforms
    given = {rv: rv.type() for rv in rvs}
    own = {graph.fold.declare(given[rv], shape_of(x)): x for rv, x in zip(rvs, inputs, strict=True)}
    forward = graph.expressions([transforms[rv].forward(rv, *rv.owner.inputs) for rv in rvs], given)
    values = dict(zip(inputs, graph.fold.substitute_in(forward, own), strict=True))
    return values, sum(graph.untransformed(rv)[1].sum() for rv in rvs)


def _with_gradients(
    graph: ModelGraph, logp: Variable, own: Sequence[Term], rvs: Sequence[Variable]
) -> list[list[Variable]] | None:
    inputs = [graph.inputs[rv] for rv in rvs]
    try:
        logp, gradient = with_gradient(logp, inputs, graph.fold)
        return [[logp], gradient, gradient_of(graph, own, inputs)]
    except NoRule:
        return None


def _meetings(
    graph: ModelGraph, terms: Sequence[Term], rvs: Sequence[Variable], is_inner: np.ndarray
) -> tuple[list[Term], BandLayout]:
    """The terms in which no addend reads two inner elements, and the layout of the Hessian."""
    size, inputs = graph.size(rvs), [graph.inputs[rv] for rv in rvs]
    found = find_reads([term.logp for term in terms], own_elements(inputs), size, graph.fold)
    counts = [np.array([size]) if x is None else x @ is_inner.astype(int) for x in found]
    own = [term for term, x in zip(terms, counts, strict=True) if x.max(initial=0) <= 1]
    lengths = np.hstack([0, *counts]).astype(float)
    if lengths.max() >= is_inner.sum() or lengths @ lengths > _MOST_PAIRS:
        return own, BandLayout(np.arange(size), size, max(size - 1, 0))
    reads = sparse.vstack([sparse.eye_array(size, dtype=bool), *found], format="csr")
    return own, narrowest_band((reads.T @ reads).tocsr())


def _hyperparameters(problem: Problem, rvs: Sequence[Variable]) -> list[Variable]:
    """The scales of more values than their own, whose joint mode with those says nothing.

    Beside those a noise scale is one too, since the values may fit the data exactly.
    """
    graph, found = problem.graph, []
    for rv in rvs:
        governed = [
            x for x in problem.markov_blanket([rv]) if x in rvs and problem.has_funnel([x], [rv])
        ]
        terms = [term for term in graph.terms([rv]) if term.owner in governed]
        is_location = terms and _is_quadratic(graph, rv, terms)
        found += [rv] * (graph.size(governed) > graph.size([rv]) and not is_location)
    largest = max(graph.size([rv]) for rv in rvs)
    bounded = [
        rv for rv in rvs if graph.model.rvs_to_transforms[rv] and 10 * graph.size([rv]) < largest
    ]
    return found and found + bounded


def _is_quadratic(graph: ModelGraph, rv: Variable, terms: Sequence[Term]) -> bool:
    inputs = [graph.inputs[rv]]
    forms = QuadraticForms(inputs, graph.fold, AffineForms(inputs, graph.fold))
    try:
        return all(forms(term.logp) is not None for term in terms)
    except NoRule:
        return False


def _has_components(graph: ModelGraph) -> bool:
    is_summed = isinstance(graph, MarginalGraph) and any(map(is_discrete, graph.integral.rvs))
    return is_summed or any(map(mixture_components, graph.model.observed_RVs))


def _has_formulas(graph: ModelGraph, rvs: Sequence[Variable]) -> bool:
    return any(x in graph.model.potentials or not stock_op(x) for x in graph.owners_reading(rvs))
