"""Recognise conjugate conditionals, from the table in `pairs`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.graph.basic import Variable

from pmx_samplers._compat import stock_op
from pmx_samplers.core.integers.ties import never_holds
from pmx_samplers.errors import WrongStepError
from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.algebra.monomial import Monomials
from pmx_samplers.graph.algebra.products import stick_powers
from pmx_samplers.graph.dependence.masks import resolve_masks
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import kind_of, names_of
from pmx_samplers.graph.ops import NoRule, shape_of, size_of
from pmx_samplers.samplers.conjugate.children import Child, children_of
from pmx_samplers.samplers.conjugate.kernels import families
from pmx_samplers.samplers.conjugate.kernels.families import BETA, DIRICHLET, GAMMA, NORMAL
from pmx_samplers.samplers.conjugate.pairs import PAIRS, PRIORS, Link, Pair, Prior

_MANY_WEIGHTS = 10**6


class Contribution(NamedTuple):
    """Arrays of one shape: each (a, b) goes to the element of the block at `targets`, unless −1.

    Attributes
    ----------
    source
        The variable or Potential whose child it is from.
    sticks
        If it sums over labels whose weights are broken off a stick by hand: the weight of each
        label, and the powers of `stick_powers`.
    """

    targets: Variable
    a: Variable
    b: Variable
    source: Variable | None = None
    sticks: tuple[Variable, np.ndarray] | None = None


@dataclass(frozen=True)
class ConjugateConditional:
    """Variables whose elements are independent and conjugate, given all other variables.

    `kinds` has the family and the scale of each element, as `kernels.families` takes them.
    """

    rvs: Sequence[Variable]
    kinds: np.ndarray
    contributions: list[Contribution]

    @property
    def is_dirichlet(self) -> bool:
        """Whether the block is one Dirichlet variable."""
        return bool(np.any(self.kinds[:, 0] == DIRICHLET))


@remembered
def conjugate_conditional(graph: ModelGraph, rvs: Sequence[Variable]) -> ConjugateConditional:
    """The joint conditional of these variables, or a refusal."""
    return ConjugateBlock(graph, rvs).conditional()


def find_prior(graph: ModelGraph, rv: Variable) -> Prior:
    """The entry of the table for this variable's distribution, or a refusal."""
    for prior in PRIORS:
        if isinstance(stock_op(rv), prior.distribution) and (
            prior.distribution is not pm.Uniform
            or _is_unit_interval(graph, rv.owner.op.dist_params(rv.owner))
        ):
            return prior
    if isinstance(rv.owner.op, pm.Wishart):
        raise WrongStepError(f"the Wishart '{rv.name}' is drawn on its own", [rv])
    raise WrongStepError(
        f"'{rv.name}' has a {kind_of(rv)} prior, and the conjugate priors are Gamma, Exponential, "
        "InverseGamma, Beta, Uniform(0, 1), Normal, Flat, Dirichlet, StickBreakingWeights and "
        "Wishart",
        [rv],
    )


class ConjugateBlock:
    """The variables on their own scale, and what each prior and child contributes to them."""

    def __init__(self, graph: ModelGraph, rvs: Sequence[Variable]) -> None:
        self.graph, self.fold = graph, graph.fold
        self.priors = {rv: find_prior(graph, rv) for rv in rvs}
        if len(rvs) > 1 and any(prior.family == DIRICHLET for prior in self.priors.values()):
            raise WrongStepError("a Dirichlet is drawn on its own", rvs)
        self.placeholders = {rv: rv.type(rv.name) for rv in rvs}
        self.inputs = {}
        for rv, value in zip(rvs, graph.expressions(rvs), strict=True):
            shape = graph.evaluate([value], graph.point)[0].shape
            self.inputs[rv] = self.fold.declare(self.placeholders[rv], shape)
        inputs = list(self.inputs.values())
        self.starts = dict(zip(rvs, np.cumsum([0, *map(size_of, inputs)]), strict=False))
        self.size = sum(map(size_of, inputs))
        self.varying = ops.Varying(inputs)
        self.monomials = Monomials(inputs, graph.ranges, self.fold, partial(never_holds, graph))
        self.affine = AffineForms(inputs, self.fold)

    def conditional(self, hidden: Sequence[Variable] = ()) -> ConjugateConditional:
        """From the priors and all children, but for those that read `hidden` variables."""
        graph, rvs = self.graph, list(self.priors)
        contributions = [self.from_prior(rv) for rv in rvs]
        for owner in dict.fromkeys(term.owner for term in graph.terms(rvs)):
            for child in [] if owner in rvs else children_of(graph, owner, self.placeholders):
                try:
                    if set(hidden).isdisjoint(graph.parents([child.value, *child.parameters])):
                        contributions.append(self.from_child(child)._replace(source=owner))
                except NoRule as obstacle:
                    raise WrongStepError(
                        f"{names_of(rvs)} is not conjugate to {graph.describe(owner)}: {obstacle}",
                        rvs,
                    ) from None
        kinds = [(prior.family, _scale(graph, rv, prior)) for rv, prior in self.priors.items()]
        sizes = [size_of(x) for x in self.inputs.values()]
        return ConjugateConditional(rvs, np.repeat(kinds, sizes, axis=0), contributions)

    def from_prior(self, rv: Variable) -> Contribution:
        parameters = self.graph.expressions(rv.owner.op.dist_params(rv.owner), self.placeholders)
        if any(x in self.varying for x in parameters):
            raise WrongStepError(
                f"the prior of '{rv.name}' depends on another of {names_of(self.priors)}, so they "
                "are not independent",
                [rv],
            )
        if not all(map(ops.has_fixed_shape, parameters)):
            raise WrongStepError(f"a parameter of '{rv.name}' has no fixed shape", [rv])
        statistics = self.priors[rv].statistics(*map(_double, parameters))
        return self.contribution(ops.positions(self.inputs[rv], self.starts[rv]), *statistics)

    def from_child(self, child: Child) -> Contribution:
        pair, prior = self.find_pair(child)
        linked = child.parameters[pair.slot]
        if pair.link is Link.AFFINE:
            form = self.affine(resolve_masks(linked, self.graph.ranges, self.fold))
            if form.slots > 1:
                raise NoRule(linked, "several of its elements meet in one mean")
            a, b = self.statistics(pair, child, at=0.0)
            unused = np.zeros((size_of(linked), 1 - form.slots), dtype=int)
            targets = pt.concatenate([form.positions, unused - 1], 1).reshape(shape_of(linked))
            slope = (form.weights.sum(axis=1) * form.scale).reshape(shape_of(linked))
            return self.contribution(targets, a * slope**2, b * slope)

        # Else the positions of all weights would be one constant, as large as words × topics.
        is_long = ops.has_fixed_shape(linked) and size_of(linked) > _MANY_WEIGHTS
        is_picked = is_long and (pair.family, pair.link) == (DIRICHLET, Link.CHOSEN)
        try:
            monomial = self.monomials(
                self.fold(_chosen(linked, child.value)) if is_picked else linked
            )
        except NoRule:
            if (pair.family, pair.child) != (BETA, pm.Categorical):
                raise
            return self.from_sticks(linked, child.value)
        if not np.isclose(monomial.power * prior.power, pair.power, rtol=0, atol=1e-12):
            raise NoRule(
                linked,
                f"`{pair.parameter}` has it to the power {monomial.power:g}, and "
                f"this prior needs {pair.power / prior.power:g}",
            )
        needs_bare = pair.link in (Link.BARE, Link.CHOSEN)
        if (needs_bare and not monomial.bare) or (monomial.complemented and prior.family != BETA):
            raise NoRule(linked, f"it is scaled or shifted on its way to `{pair.parameter}`")
        targets, (a, b) = monomial.positions, self.statistics(pair, child, at=1.0)
        if pair.link is Link.WHOLE:
            targets = self.monomials.common_position(linked)
        if pair.link is Link.CHOSEN and not is_picked:
            targets = _chosen(self.fold(pt.broadcast_to(targets, shape_of(linked))), child.value)
        if monomial.complemented:
            flipped = targets >= self.size
            a, b = pt.switch(flipped, b, a), pt.switch(flipped, a, b)
            targets = targets - self.size * flipped
        # Every element of the value counts, also where the statistics do not mention it.
        return self.contribution(
            targets, a, b, like=None if pair.link is Link.WHOLE else child.value
        )

    def from_sticks(self, weights: Variable, labels: Variable) -> Contribution:
        """Each label adds the powers to which its weight has x and 1 − x."""
        powers = stick_powers(weights, list(self.inputs.values()))
        cells = _chosen(pt.constant(ops.positions(weights)), labels).ravel()
        counts = pt.zeros(size_of(weights), "float64")[cells].inc(1.0)
        found = self.contribution(np.arange(self.size), *(counts @ part for part in powers))
        return found._replace(sticks=(self.fold(cells), powers))

    def find_pair(self, child: Child) -> tuple[Pair, Prior]:
        if child.distribution is None:
            raise NoRule(child.value, "the table of conjugate pairs has no such child")
        slots = [slot for slot, x in enumerate(child.parameters) if x in self.varying]
        if child.value in self.varying or len(slots) != 1:
            raise NoRule(child.value, "it enters in more than one place")
        read = [
            rv for rv, x in self.inputs.items() if child.parameters[slots[0]] in ops.Varying([x])
        ]
        prior, *others = [self.priors[rv] for rv in read]
        if all((other.family, other.power) == (prior.family, prior.power) for other in others):
            for pair in PAIRS:
                if (pair.family, pair.child, pair.slot) == (
                    prior.family,
                    child.distribution,
                    slots[0],
                ):
                    return pair, prior
        raise NoRule(
            child.value, "the table of conjugate pairs has no such prior for this parameter"
        )

    def statistics(self, pair: Pair, child: Child, at: float) -> tuple[Variable, Variable]:
        fixed = {x: np.full(shape_of(x), at) for x in self.inputs.values()}
        parameters = self.fold.substitute_in(
            child.parameters, {} if pair.link is Link.CHOSEN else fixed
        )
        return pair.statistics(_double(child.value), *map(_double, parameters))

    def contribution(
        self, targets: Any, a: Any, b: Any, like: Variable | None = None
    ) -> Contribution:
        parts = [self.fold(pt.cast(targets, "int64")), self.fold(_double(a)), self.fold(_double(b))]
        if not all(map(ops.has_fixed_shape, parts)):
            raise NoRule(parts[0], "its shape is not fixed")
        shape = np.broadcast_shapes(*map(shape_of, parts), () if like is None else shape_of(like))
        targets, a, b = (self.fold(pt.broadcast_to(part, shape)) for part in parts)
        return Contribution(targets, a, b)


def _double(value: Any) -> Variable:
    return pt.cast(value, "float64")


def _chosen(cells: Variable, value: Variable) -> Variable:
    """For each element of the value, its entry in the matching row of `cells`."""
    return cells[*map(pt.constant, np.indices(shape_of(cells)[:-1], sparse=True)), value]


def _is_unit_interval(graph: ModelGraph, bounds: Sequence[Any]) -> bool:
    if any(bound is None for bound in bounds):
        return False
    lower, upper = graph.expressions(bounds)
    return ops.equals(lower, 0) and ops.equals(upper, 1)


def _scale(graph: ModelGraph, rv: Variable, prior: Prior) -> int:
    """How a draw becomes the value variable, given the variable's transform."""
    transform = graph.model.rvs_to_transforms[rv]
    inverse = prior.power < 0
    if transform is None:
        plain = {BETA: families.SIGMOID, NORMAL: families.SAME}
        return plain.get(prior.family, families.EXP_NEGATED if inverse else families.EXP)
    usual = {GAMMA: transforms.log, BETA: transforms.logodds, DIRICHLET: transforms.simplex}
    if type(transform) is type(usual.get(prior.family)):
        return families.NEGATED if inverse else families.SAME
    bounds = getattr(transform, "args_fn", None)
    if prior.family == BETA and bounds and _is_unit_interval(graph, bounds(*rv.owner.inputs)):
        return families.SAME
    raise WrongStepError(
        f"'{rv.name}' has the transform '{transform.name}', under which its conditional has no "
        "closed form; drop the transform if the model allows",
        [rv],
    )
