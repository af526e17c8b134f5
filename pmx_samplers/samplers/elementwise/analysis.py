"""Which elements are independent given the rest, and what each of their groups has to evaluate."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pmx_samplers.core.requirements import require_continuous, require_elements
from pmx_samplers.core.totals import strict
from pmx_samplers.core.views import View
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.algebra.quadratic import QuadraticForms
from pmx_samplers.graph.dependence.colouring import colour, components, read_terms
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import NoRule, has_fixed_shape, shape_of, shaped_as, size_of
from pmx_samplers.samplers.elementwise.predictors import predictors_of
from pmx_samplers.samplers.gaussian.centring import centred, is_positive

LARGEST_GROUP, LARGEST_ALONE = 8, 64
"""The most elements in each of many groups, and in a single one."""

_MOST_COLOURS = 16


@dataclass(frozen=True, eq=False)
class Direction:
    """A group of transformations, with a vector `t` that is 0 at the present state.

    It gives the `moved` values of some variables, has a log Jacobian of ``jacobian * t``, and
    leaves the `invariant` arrays as they are. Its `turn` is one of so many sweeps. Its moves take
    t to have at most the `largest_sd`.
    """

    name: str
    t: Variable
    moved: Mapping[Variable, Variable]
    invariant: Sequence[Variable] = ()
    jacobian: np.ndarray = field(default_factory=lambda: np.zeros(1))
    turn: tuple[int, int] = 0, 1
    largest_sd: float = np.inf


def new_step(size: int) -> Variable:
    """The t of a direction."""
    return pt.TensorType("float64", (size,))("step along a direction")


class Conditional:
    """The density along a direction: the `terms` that change, each before and after.

    Attributes
    ----------
    graph
        One that has t for an input.
    elements
        A row for each group of elements of t that share an addend, padded with −1.
    groups
        For each term after, the group of each addend; their number if it has none.
    """

    def __init__(self, graph: ModelGraph, terms: Sequence[Term], direction: Direction) -> None:
        self.direction, t, fold = direction, direction.t, graph.fold
        self.graph, size = graph.with_inputs({t: t}), size_of(t)
        self.replacements = {graph.inputs[rv]: x for rv, x in direction.moved.items()}
        self.replacements |= {x: x for x in direction.invariant}
        after = fold.substitute_in([term.logp for term in terms], self.replacements)
        self.terms = {
            term: x for term, x in zip(terms, after, strict=True) if x in self.graph.varying([t])
        }
        if direction.jacobian.any():
            jacobian = fold(direction.jacobian * t)
            self.terms[Term(next(iter(direction.moved)), jacobian)] = jacobian
        found = find_reads(list(self.terms.values()), own_elements([t]), size, fold)
        reads = [x for x in found if x is not None]
        labels = np.zeros(size, int)
        if reads and len(reads) == len(found):
            labels = components(sparse.vstack(reads, format="csr"))
        counts, order = np.bincount(labels), np.argsort(labels, kind="stable")
        self.elements = np.full((counts.size, counts.max()), -1)
        self.elements[np.arange(counts.max()) < counts[:, None]] = order
        self.groups = {}
        for x, own in zip(self.terms.values(), found, strict=True):
            self.groups[x] = np.zeros(size_of(x), int)
            if own is not None:
                first = np.append(labels[own.indices], 0)[own.indptr[:-1]]
                self.groups[x] = np.where(np.diff(own.indptr), first, counts.size)

    @property
    def is_affordable(self) -> bool:
        """Whether its groups are small."""
        return is_small(*self.elements.shape)

    @cached_property
    def cost(self) -> float:
        """Of one evaluation."""
        return self.graph.work(self.terms.values(), [self.direction.t])

    @cached_property
    def quadratic(self) -> list[Term]:
        """The terms that are quadratic in t."""
        inputs, fold, found = [self.direction.t], self.graph.fold, []
        forms = QuadraticForms(inputs, fold, AffineForms(inputs, fold))
        for term, x in self.terms.items():
            with suppress(NoRule):
                forms(x)
                found.append(term)
        return found

    def by_group(self, x: Variable, groups: np.ndarray) -> Variable:
        """The sums of an array's elements in their `groups`."""
        count, shape = len(self.elements), shape_of(x)
        if count == 1:
            return x.sum()[None]
        for axis, own in enumerate(np.indices(shape, sparse=True)):
            if shape[axis] == count and np.all(groups.reshape(shape) == own):
                return x.sum([i for i in range(x.ndim) if i != axis])
        return pt.zeros(count + 1, "float64")[self.graph.fold(groups)].inc(x.ravel())[:count]


def is_small(count: int, width: int) -> bool:
    """Whether so many groups of so many elements can be moved."""
    return width <= (LARGEST_GROUP if count > 1 else LARGEST_ALONE)


@remembered
def terms_of(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Term]:
    """All that read these variables."""
    terms = strict(graph, rvs, graph.terms(rvs))
    return [
        x if has_fixed_shape(x.logp) else Term(x.owner, graph.fold(x.logp.sum())) for x in terms
    ]


@remembered
def centred_conditionals(
    graph: ModelGraph, rvs: Sequence[Variable], interwoven: Sequence[Variable]
) -> tuple[Sequence[View], list[Conditional]]:
    """Local scales of coefficients are independent only with those held, however it is written."""
    try:
        return (), conditionals(graph, rvs)
    except UnsupportedModelError:
        if not (views := centred(graph, interwoven, False)):
            raise
    return views, conditionals(views[-1], rvs)


@remembered
def conditionals(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Conditional]:
    """Each element is in one. Variables that the same observations read may share a group."""
    require_continuous(rvs, "ElementwiseGibbs")
    require_elements(graph, rvs)
    rvs, terms = sorted(rvs, key=lambda rv: -graph.size([rv])), terms_of(graph, rvs)
    _, reads = read_terms(graph, rvs, terms)
    columns = shaped_as([graph.inputs[rv] for rv in rvs], np.arange(reads.shape[1]))
    by_element, batches, coloured = reads.tocsc(), list[list[Variable]](), []
    data = [term.logp for term in terms if term.owner not in rvs]

    def reads_of(some: Sequence[Variable]) -> sparse.csr_array:
        return by_element[:, np.hstack([columns[graph.inputs[rv]].ravel() for rv in some])].tocsr()

    def shape(some: Sequence[Variable]) -> tuple[int, int]:
        counts = np.bincount(components(reads_of(some)))
        return counts.size, int(counts.max())

    def can_join(rv: Variable, batch: list[Variable]) -> bool:
        if not {rv, batch[0]} <= set(graph.parents(data)):
            return False
        if graph.size(batch[:1]) <= LARGEST_GROUP or shape(batch)[0] == 1:
            # The curvature in a scale varies too much to be learned with that in locations.
            is_alike = is_transformed(rv) == is_transformed(batch[0])
            is_few = graph.size([rv]) <= LARGEST_GROUP or shape([rv])[0] == 1
            return is_alike and is_few and graph.size([*batch, rv]) <= LARGEST_ALONE
        count, width = shape([*batch, rv])
        return 2 * count > shape(batch)[0] and is_small(count, width)

    def is_transformed(rv: Variable) -> bool:
        return graph.model.rvs_to_transforms[rv] is not None

    for rv in (rv for rv in rvs if graph.size([rv])):
        if not is_small(*shape([rv])):
            colouring = colour(reads_of([rv]))
            if colouring.count > _MOST_COLOURS:
                raise UnsupportedModelError(
                    f"the elements of {names_of([rv])} are not independent given the rest: each "
                    "shares an addend of the logp with many others; use PrecisionGibbs, "
                    "LatentGaussian or CompiledNUTS for it"
                )
            coloured += [
                {rv: np.flatnonzero(colouring.colours == i)} for i in range(colouring.count)
            ]
        elif batch := next((x for x in batches if can_join(rv, x)), None):
            batch.append(rv)
        else:
            batches.append([rv])
    whole = [{rv: np.arange(graph.size([rv])) for rv in batch} for batch in batches]
    return [Conditional(graph, terms, _added(graph, terms, x)) for x in [*whole, *coloured]]


def _added(
    graph: ModelGraph, terms: Sequence[Term], elements: Mapping[Variable, np.ndarray]
) -> Direction:
    """t is added to these elements."""
    t, moved, start = new_step(sum(x.size for x in elements.values())), {}, 0
    for rv, own in elements.items():
        x, step, start = graph.inputs[rv], t[start : start + own.size], start + own.size
        if own.size < size_of(x):
            step = pt.zeros(size_of(x), "float64")[graph.fold(own)].set(step)
        moved[rv] = graph.fold(
            x + step.reshape(shape_of(x)) / _unit(graph, terms, rv, list(elements))
        )
    return Direction(names_of(elements), t, moved)


def _unit(
    graph: ModelGraph, terms: Sequence[Term], rv: Variable, moving: Sequence[Variable]
) -> Variable | float:
    """The scale of non-centred effects. In its units the data's curvature does not vary with it."""
    varying, forms = graph.varying([rv]), AffineForms([graph.inputs[rv]], graph.fold)
    for term in (term for term in terms if term.owner is not rv):
        for predictor in predictors_of(term.logp, varying):
            with suppress(NoRule):
                scale, *others = (
                    x.scale
                    for x in forms.broadcast_parts(predictor, shape_of(predictor))
                    if x.slots
                )
                parents = graph.parents([scale])
                if parents and is_positive(scale) and not (others or set(parents) & set(moving)):
                    return scale
    return 1.0
