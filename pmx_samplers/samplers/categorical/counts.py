"""Labels whose conjugate parameters are integrated out: what each adds to their statistics.

With θ* any fixed value of the parameters, the marginal is the joint density at θ*, less the part of
it that is linear in the statistics, times their normalisers. So one table of pairs serves here too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from scipy import sparse

from pmx_samplers._compat import stock_op
from pmx_samplers.core.integers.support import MAX_WEIGHTS
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph import ops
from pmx_samplers.graph.dependence.colouring import read_terms
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import shape_of, size_of
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional, all_pointwise, arity
from pmx_samplers.samplers.categorical.factors import (
    FactorGraph,
    Plate,
    by_axes,
    factor_graph,
    lengths_of,
)
from pmx_samplers.samplers.categorical.kernels.counts import Sticks
from pmx_samplers.samplers.conjugate.analysis import Contribution, conjugate_conditional, find_prior
from pmx_samplers.samplers.conjugate.densities import centre, stick_rests, sufficient_statistics
from pmx_samplers.samplers.conjugate.kernels.families import BETA, DIRICHLET, GAMMA, NORMAL
from pmx_samplers.samplers.conjugate.pairs import Prior

_MOST_LABELS = 3  # of one entry
_COUNT_COST, _OTHER_COST, _LABEL_COST = 0.6, 10.0, 16.0  # for a cell of each kind; for a label


class Parameter(NamedTuple):
    """A conjugate variable whose elements begin at `start` among all.

    Attributes
    ----------
    pooled
        Settings for the statistics (a, b) whose centre is its `reference`, on its own scale.
    contributions
        With all parameters at their references, and about that for a normal.
    """

    rv: Variable
    prior: Prior
    start: int
    pooled: tuple[Variable, Variable]
    reference: Variable
    contributions: list[Contribution]

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + size_of(self.reference))


@dataclass(frozen=True)
class Collapsed:
    """The marginal of some labels. All targets count through the `parameters`, laid end to end.

    Attributes
    ----------
    floors
        The contributions that read no label.
    counts
        Plates of the places, in the flat statistics, at which entries add 1.
    others
        Plates of a target, a and b for all other entries.
    factors
        All else that weighs the labels.
    scales
        For each normal element the precision that scales it, if that is a parameter too; else −1.
    """

    labels: DiscreteConditional
    parameters: list[Parameter]
    floors: list[Contribution]
    counts: list[Plate]
    sticks: Sticks
    others: FactorGraph | None
    factors: FactorGraph | None
    scales: np.ndarray

    def cost(self, graph: ModelGraph) -> tuple[float, float]:
        """Of the tables, and of one sweep over the labels with them."""
        tables = [x for x in (self.others, self.factors) if x]
        width, size = self.labels.candidates.width, self.labels.size
        cells = (
            sum(x.scopes.nnz * (1 if len(x.lengths) == 1 else 5) for x in self.counts) * _COUNT_COST
        )
        cells += sum(x.scopes.nnz for y in tables for x in y.plates if x.depth > 1) * _OTHER_COST
        cells += size * 2 * bool(tables) + self.sticks.of.size
        return sum(
            x.cost(graph, self.labels.rvs) for x in tables
        ), width * cells + _LABEL_COST * size


@remembered
def collapsed(
    graph: ModelGraph, rvs: Sequence[Variable], integrated: Sequence[Variable]
) -> Collapsed:
    """Or a refusal, unless those are conjugate together and each entry reads few labels."""
    labels = all_pointwise(graph, rvs)
    support = labels.candidates
    if support.moving or labels.size * support.width > MAX_WEIGHTS:
        raise UnsupportedModelError(f"the support of {names_of(rvs)} moves, or is too large")
    widths, inputs = support.upper - support.lower + 1, [graph.inputs[rv] for rv in rvs]
    parameters, references, scales = _parameters(graph, integrated)
    counts, others, floors, terms, explained = list[Plate](), list[Plate](), [], [], []
    sticks = _StickFinder(graph, labels)
    for parameter in parameters:
        moving = [x for x in parameter.contributions if any(y in graph.varying(rvs) for y in x[:3])]
        floors += [x for x in parameter.contributions if all(x is not y for y in moving)]
        if moving and (parameter.prior.has_sticks or any(x.sticks for x in moving)):
            explained += sticks.add(parameter, moving)
            continue
        are_counts = all(_are_counts(graph, rvs, parameter, x) for x in moving)
        for found in moving:
            reads = _reads(graph, inputs, found)
            if (is_free := np.diff(reads.indptr) == 0).any():
                floors.append(
                    Contribution(*(graph.fold(x.ravel()[is_free.nonzero()]) for x in found[:3]))
                )
            if are_counts:
                place = pt.switch(found.targets < 0, -1, 2 * found.targets + (found.b > 0))
                counts += _plates(graph, rvs, [place], reads, widths)
            else:
                others += _plates(graph, rvs, found[:3], reads, widths)
            if are_counts and _is_all_of_its_logp(graph, found):
                explained.append(found.source)
            else:
                terms.append(Term(parameter.rv, graph.fold(-_linear_part(parameter, found))))
    terms += [
        Term(term.owner, graph.fold.substitute(term.logp, references))
        for term in labels.pointwise
        if term.owner not in explained
    ]
    terms = [term for term in terms if term.logp in graph.varying(rvs)]
    factors = terms and factor_graph(graph, rvs, *read_terms(graph, rvs, terms), widths)
    if (terms and not factors) or sum(np.prod(x.shape, dtype=float) for x in others) > MAX_WEIGHTS:
        raise UnsupportedModelError(f"the tables of {names_of(rvs)} would be too large")
    tables = FactorGraph(others, widths) if others else None
    return Collapsed(
        labels, parameters, floors, counts, sticks.found(), tables, factors or None, scales
    )


def _parameters(
    graph: ModelGraph, rvs: Sequence[Variable]
) -> tuple[list[Parameter], dict[Variable, Variable], np.ndarray]:
    """With the references of their value variables, and the `scales`."""
    fold, start, parameters, references = graph.fold, 0, [], {}
    for rv in rvs:
        prior, found = find_prior(graph, rv), conjugate_conditional(graph, [rv]).contributions
        a, b = (graph.setting(np.ones(shape_of(found[0].targets))) for _ in "ab")
        value = reference = fold(centre(prior, a, b))
        if transform := graph.model.rvs_to_transforms[rv]:
            [value] = graph.expressions([transform.forward(value, *rv.owner.inputs)])
        references[graph.inputs[rv]] = pt.specify_shape(value, shape_of(graph.inputs[rv]))
        parameters.append(Parameter(rv, prior, start, (a, b), reference, found))
        start += size_of(reference)
    scales = _scales(graph, parameters, start)

    def at_reference(parameter: Parameter, found: Contribution) -> Contribution:
        targets, a, b = fold.substitute_in(found[:3], references)
        if parameter.prior.family == NORMAL:
            b = b - a * parameter.reference.ravel()[pt.maximum(targets, 0)]
        if parameter.prior.has_sticks and found.source is None:
            b = stick_rests(a, b)  # as the kernels take a stick: a Beta for each piece
        if parameter.start:
            shifted = targets + parameter.start
            targets = (
                shifted if graph.ranges(targets)[0] >= 0 else pt.switch(targets < 0, -1, shifted)
            )
        return found._replace(targets=fold(targets), a=a, b=fold(b))

    moved = [
        x._replace(contributions=[at_reference(x, y) for y in x.contributions]) for x in parameters
    ]
    return moved, references, scales


def _scales(graph: ModelGraph, parameters: list[Parameter], size: int) -> np.ndarray:
    """Only a mean and a precision may read each other, if that scales the mean's prior too."""
    scales, by_rv = np.full(size, -1), {x.rv: x for x in parameters}
    for mean in parameters:
        read = graph.parents([y for x in mean.contributions for y in x[:3]])
        for other in (by_rv[rv] for rv in read if rv in by_rv):
            kinds = mean.prior.family, other.prior.family
            if kinds == (NORMAL, GAMMA) and np.all(scales[mean.span] < 0):
                scales[mean.span] = _scaling(graph, mean, other)
            elif kinds != (GAMMA, NORMAL) or mean.rv not in graph.parents(
                [other.contributions[0].a]
            ):
                raise UnsupportedModelError(
                    f"{names_of([mean.rv, other.rv])} are not conjugate together"
                )
    return scales


@np.errstate(all="ignore")  # a NaN is close to nothing, and so is refused
def _scaling(graph: ModelGraph, mean: Parameter, scale: Parameter) -> np.ndarray:
    """Told by the prior's precision at two points. The check by number has the last word."""
    points = [graph.point, graph.perturbed([scale.rv], 0.1, np.random.default_rng(0))]
    outputs = [mean.contributions[0].a, graph.expressions([scale.rv])[0] ** scale.prior.power]
    own, theirs = (
        np.ravel(x / y) for x, y in zip(*(graph.evaluate(outputs, x) for x in points), strict=True)
    )
    order = np.argsort(theirs)
    found = order[np.searchsorted(theirs[order], own * (1 - 1e-12)).clip(max=order.size - 1)]
    if not np.allclose(theirs[found], own, rtol=1e-11, atol=0):
        raise UnsupportedModelError(
            f"'{scale.rv.name}' does not scale the prior of '{mean.rv.name}'"
        )
    return scale.start + found


def _reads(graph: ModelGraph, inputs: list[Variable], found: Contribution) -> sparse.csr_array:
    parts: list[Any] = find_reads(
        found[:3], own_elements(inputs), sum(map(size_of, inputs)), graph.fold
    )
    if any(x is None for x in parts) or arity(reads := sum(parts[1:], parts[0])) > _MOST_LABELS:
        raise UnsupportedModelError("many labels meet in one sufficient statistic")
    return reads


def _plates(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    arrays: Sequence[Variable],
    reads: sparse.csr_array,
    widths: np.ndarray,
) -> Iterator[Plate]:
    """With columns of their own for each entry that reads a label."""
    terms = [Term(rvs[0], graph.fold(pt.cast(x, "float64"))) for x in arrays]
    is_fixed, depth = set(graph.parents([term.logp for term in terms])) <= set(rvs), len(arrays)
    for columns, _, axes in by_axes(reads, arity(reads)):
        scopes, first = reads[columns >= 0], depth * (np.cumsum(columns >= 0) - 1)
        places = np.where(columns >= 0, first + np.arange(depth)[:, None], -1).ravel()
        lengths = lengths_of(scopes, axes, widths)
        if np.prod(lengths, dtype=float) * scopes.shape[0] > 20 * MAX_WEIGHTS:
            raise UnsupportedModelError(f"the tables of {names_of(rvs)} would be too large")
        yield Plate(terms, places, scopes, axes, lengths, is_fixed, depth)


def _are_counts(
    graph: ModelGraph, rvs: Sequence[Variable], parameter: Parameter, found: Contribution
) -> bool:
    """Whether each entry adds a single 1, at a place that only the labels and the data choose."""
    is_fixed = set(graph.parents(found[:3])) <= set(rvs)
    is_one = ops.equals(found.a, 1) and ops.equals(found.b, 0)
    is_trial = (
        isinstance(stock_op(found.source), pm.Bernoulli)
        if found.source in graph.model.basic_RVs
        else False
    )
    return parameter.prior.family in (BETA, DIRICHLET) and is_fixed and (is_one or is_trial)


def _is_all_of_its_logp(graph: ModelGraph, found: Contribution) -> bool:
    """Whether the logp of a trial is that of its count alone, as it is if each entry has one."""
    is_trial = found.source in graph.model.basic_RVs
    return is_trial and graph.ranges(found.targets)[0] >= 0


def _linear_part(parameter: Parameter, found: Contribution) -> Variable:
    """a·T₁ + b·T₂ at the reference, which is 0 for a normal about it."""
    _, first, second = sufficient_statistics(parameter.prior, parameter.reference)
    own = pt.maximum(found.targets - parameter.start, 0)
    linear = found.a * first.ravel()[own] + found.b * second.ravel()[own]
    return (
        pt.constant(0.0)
        if parameter.prior.family == NORMAL
        else pt.switch(found.targets < 0, 0.0, linear)
    )


class _StickFinder:
    """Sticks whose only children are labels, each with the weights of one stick in their order."""

    def __init__(self, graph: ModelGraph, labels: DiscreteConditional) -> None:
        self._graph, self._labels = graph, labels
        self._of, self._places = np.full(labels.size, -1), list[np.ndarray]()

    def found(self) -> Sticks:
        places = np.concatenate(self._places or [np.zeros((0, 0), int)])
        return Sticks(self._of[: self._of.size * bool(self._places)], places)

    def add(self, parameter: Parameter, moving: list[Contribution]) -> list[Variable]:
        """Returns those children; or a refusal."""
        graph, labels, width = self._graph, self._labels, self._labels.candidates.width
        refusal = UnsupportedModelError(f"'{parameter.rv.name}' is no plain stick of the labels")
        places = _places(parameter, moving, width)
        if (
            places is None
            or labels.candidates.lower.any()
            or labels.candidates.upper.min() + 1 < width
        ):
            raise refusal
        firsts = dict(
            zip(labels.rvs, np.cumsum([0, *(graph.size([x]) for x in labels.rvs)]), strict=False)
        )
        for found in moving:
            if found.source not in firsts or not isinstance(stock_op(found.source), pm.Categorical):
                raise refusal
            x = graph.inputs[found.source]
            cells = found.sticks[0] if found.sticks else found.targets - parameter.start
            first = graph.fold.substitute(
                graph.fold(cells.ravel()), {x: np.zeros(shape_of(x), int)}
            )
            if (
                not isinstance(first, Constant)
                or np.any(first.data % width)
                or first.data.min() < 0
            ):
                raise refusal
            rows = sum(map(len, self._places)) + first.data // width
            self._of[firsts[found.source] : firsts[found.source] + size_of(x)] = rows
        self._places.append(places)
        return [found.source for found in moving]


def _places(parameter: Parameter, moving: list[Contribution], width: int) -> np.ndarray | None:
    """Those of `Sticks`, if the weights are broken off in their order."""
    if parameter.prior.has_sticks:
        is_all = len(moving) + 1 == len(parameter.contributions)
        places = 2 * ops.positions(parameter.reference, parameter.start)
        return places.reshape(-1, width)[:, :-1] if places.shape[-1] == width and is_all else None
    powers = [x.sticks[1] for x in moving if x.sticks]
    if (
        len(powers) < len(moving)
        or powers[0].shape[1] % width
        or any(not np.array_equal(x, powers[0]) for x in powers)
    ):
        return None
    flat = np.moveaxis(powers[0], 0, -1).reshape(-1, width, 2 * powers[0].shape[2])
    places = np.argmax(flat[:, :-1] > flat[:, 1:], axis=2)
    usual, (rows, pieces) = np.zeros_like(flat), np.indices(places.shape)
    usual[rows, pieces, places] = 1
    usual[rows, :, places ^ 1] = np.arange(width) > np.expand_dims(pieces, -1)
    is_usual = np.array_equal(flat, usual) and np.unique(places // 2).size == places.size
    return places + 2 * parameter.start if is_usual else None
