"""Decide which step each variable gets. Nothing here compiles; docs/automatic.md has the reasons."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers._compat import nutpie_is_default
from pmx_samplers.conditionals.collapsed import collapsed_conditional
from pmx_samplers.conditionals.conjugate import conjugate_conditional
from pmx_samplers.conditionals.discrete import (
    DiscreteConditional,
    changepoint_conditional,
    label_conditional,
    linked_groups,
)
from pmx_samplers.conditionals.gaussian import GaussianConditional, gaussian_conditional
from pmx_samplers.conditionals.graph.ops import size_of
from pmx_samplers.conditionals.model import ModelGraph, names_of
from pmx_samplers.conditionals.order import find_order
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.steps.base import ExactStep
from pmx_samplers.steps.categorical import CategoricalGibbs
from pmx_samplers.steps.changepoint import ChangePointGibbs
from pmx_samplers.steps.conjugate import ConjugateGibbs
from pmx_samplers.steps.precision import PrecisionGibbs
from pmx_samplers.steps.ratio_of_uniforms import RatioOfUniforms

MAX_REJECTION_DIMENSION = 4
MAX_COLLAPSED_CHANGES = 10
_FEW_VALUES = 32  # up to here enumeration beats Metropolis, whatever a value costs
_ENUMERATION_BUDGET = 1e6  # beyond that, array elements computed for one draw
_CALL_COST = 100  # one evaluation's overhead, in array elements
_FACTOR_BUDGET = 400  # a factorisation's arithmetic, in passes over the logp's largest array

Key = tuple[type, frozenset[Variable]]


@dataclass(frozen=True)
class Choice:
    """A step to build, and its path and cost in words."""

    step: type[ExactStep]
    rvs: Sequence[Variable]
    path: str
    integrate_out: Sequence[Variable] = ()

    @property
    def key(self) -> Key:
        """What identifies the choice, should it fail."""
        return self.step, frozenset([*self.rvs, *self.integrate_out])


class Plan:
    """The `choices` for a model, and for each variable left to PyMC one of the `reasons`.

    `failed` has the choices that could not be built or run, each with its error.
    """

    def __init__(self, graph: ModelGraph, failed: Mapping[Key, str]) -> None:
        self.choices: list[Choice] = []
        self.reasons: dict[Variable, str] = {}
        self._graph, self._failed = graph, failed
        self._open = [rv for rv in graph.inputs if size_of(graph.inputs[rv])]
        discrete = [rv for rv in self._open if "float" not in rv.dtype]
        self._plan_discrete(discrete)
        self._open = [rv for rv in self._open if rv not in discrete]
        if self._open:
            self._plan_continuous(alone=not discrete)

    def _take(self, choice: Choice) -> bool:
        owned = [*choice.rvs, *choice.integrate_out]
        if choice.key in self._failed:
            self.reasons |= dict.fromkeys(owned, self._failed[choice.key])
            return False
        self.choices.append(choice)
        self._open = [rv for rv in self._open if rv not in owned]
        return True

    def _attempt(self, analysis: Callable[..., Any], *arguments: Any, blame: Any = None) -> Any:
        """The result of an analysis, or None. A refusal is kept as the reason for `blame`."""
        try:
            return analysis(self._graph, *arguments)
        except UnsupportedModelError as refusal:
            if blame is not None:
                self.reasons[blame] = str(refusal)
            return None

    def _plan_discrete(self, rvs: list[Variable]) -> None:
        changes = []
        for rv in rvs:
            found = self._attempt(changepoint_conditional, [rv], blame=rv)
            if found and found.candidates.width > 2 and _has_data_thresholds(found):
                changes += [rv] if self._is_affordable(found) else []
            elif (found := self._attempt(label_conditional, rv, blame=rv)) and self._is_affordable(
                found
            ):
                self._take(Choice(CategoricalGibbs, [rv], _label_path(found)))
        if changes and not self._collapse_changes(changes):
            for group in linked_groups(self._graph, changes):
                if found := self._attempt(changepoint_conditional, group, blame=group[0]):
                    self._take(Choice(ChangePointGibbs, group, _change_path(self._graph, found)))

    def _is_affordable(self, conditional: DiscreteConditional) -> bool:
        graph, [rv] = self._graph, conditional.rvs
        width = conditional.candidates.width
        if conditional.candidates.moving:
            lower, upper = (
                graph.evaluate(side, graph.point)[0] for side in conditional.candidates.moving
            )
            width = int(np.max(upper - lower)) + 1
        slow = conditional.slow_terms(graph) if conditional.stepwise else conditional.pointwise
        work = sum(_CALL_COST + graph.work(term.logp, [rv]) / conditional.size for term in slow)
        if width > _FEW_VALUES and width * work > _ENUMERATION_BUDGET:
            self.reasons[rv] = (
                f"evaluating the logp at each of its {width:,} values would cost more than "
                "Metropolis; narrow its prior, or let it enter by a comparison with fixed times only"
            )
            return False
        return True

    def _collapse_changes(self, changes: list[Variable]) -> bool:
        if self._size(changes) > MAX_COLLAPSED_CHANGES:
            return False
        parameters: list[Variable] = []
        for rv in self._neighbours(changes):
            if "float" in rv.dtype and self._attempt(
                collapsed_conditional, changes, [*parameters, rv]
            ):
                parameters.append(rv)
        path = f"{names_of(parameters)} integrated out, O(n) a change point"
        return bool(parameters) and self._take(Choice(ChangePointGibbs, changes, path, parameters))

    def _plan_continuous(self, alone: bool) -> None:
        """`alone` says that there is no discrete variable, so that NUTS could have the whole model."""
        conjugate = [
            rv for rv in self._open if self._attempt(conjugate_conditional, [rv], blame=rv)
        ]
        block = self._gaussian_block()
        gaussian = list(block.rvs) if block else []
        conjugate = [rv for rv in conjugate if rv not in gaussian]
        awkward = [rv for rv in self._open if rv not in gaussian + conjugate]

        scales = self._neighbours(gaussian)
        is_whole = alone and len(gaussian + scales) == len(self._open)
        hierarchical = self._sets_a_prior(scales, gaussian)
        is_clear = is_whole or (hierarchical and not (alone and nutpie_is_default()))
        if block and scales and is_clear and self._is_small(scales + awkward):
            path = f"{names_of(gaussian)} integrated out: {block.layout.describe()} an evaluation"
            if self._take(Choice(RatioOfUniforms, scales, path, gaussian)):
                block, gaussian, hierarchical = None, [], False
                conjugate, awkward = (
                    [rv for rv in x if rv in self._open] for x in (conjugate, awkward)
                )

        exact = gaussian + conjugate
        if (
            alone
            and self._open
            and (objection := self._objection(conjugate, awkward, hierarchical))
        ):
            self.reasons |= dict.fromkeys(exact, objection)
            return
        if awkward and not (
            self._is_small(awkward)
            and (exact or self.choices)
            and self._take(
                Choice(RatioOfUniforms, awkward, f"rejection in {self._size(awkward)} dimensions")
            )
        ):
            exact = self._apart_from_nuts(exact, gaussian, awkward) if not alone else []
        if (
            block
            and block.layout.bandwidth + block.layout.border == 0
            and self._attempt(conjugate_conditional, gaussian)
        ):
            block, conjugate = None, gaussian + conjugate  # sums by group are cheaper than a solve
        if block and gaussian[0] in exact:
            self._take(Choice(PrecisionGibbs, gaussian, block.layout.describe()))
        if conjugate := [rv for rv in conjugate if rv in exact]:
            self._take(Choice(ConjugateGibbs, conjugate, "closed form, O(n)"))

    def _objection(
        self, conjugate: list[Variable], awkward: list[Variable], hierarchical: bool
    ) -> str:
        """Why a model without discrete variables is better left whole. Empty if it is not."""
        if awkward and (nutpie_is_default() or not self._is_small(awkward)):
            return f"NUTS is needed for {names_of(awkward)}, and is fastest with the whole model"
        groups = linked_groups(self._graph, conjugate) if conjugate else []
        dependent = any(not self._attempt(conjugate_conditional, group) for group in groups)
        if hierarchical or (dependent and nutpie_is_default()):
            return "its Gibbs updates would depend on each other, and mix more slowly than NUTS"
        return ""

    def _apart_from_nuts(
        self, exact: list[Variable], gaussian: list[Variable], left: list[Variable]
    ) -> list[Variable]:
        """Those that share no term with what NUTS has; the others move better together with it."""
        tied = set(self._neighbours(left))
        tied |= set() if tied.isdisjoint(gaussian) else set(gaussian)
        reason = f"it is tied to {names_of(left)}, and NUTS moves them better together"
        self.reasons |= dict.fromkeys(tied.intersection(exact), reason)
        return [rv for rv in exact if rv not in tied]

    def _gaussian_block(self) -> GaussianConditional | None:
        """As large a jointly Gaussian block as adding variables by size finds."""
        graph, block = self._graph, None
        plain = [rv for rv in self._open if graph.model.rvs_to_transforms[rv] is None]
        for rv in sorted(plain, key=lambda rv: -self._size([rv])):
            rvs = [*block.rvs, rv] if block else [rv]
            block = self._attempt(gaussian_conditional, rvs, blame=rv) or block
        if block is None:
            return None
        passes = max(graph.work(term.logp, self._open) for term in graph.terms(block.rvs))
        cost = block.layout.cost + graph.work(block.precision, list(graph.inputs))
        if cost > _FACTOR_BUDGET * (passes + 10 * _CALL_COST):
            reason = (
                f"its precision ({block.layout.describe()}) costs more to factor than NUTS does"
            )
            self.reasons |= dict.fromkeys(block.rvs, reason)
            return None
        return block

    def _neighbours(self, rvs: Sequence[Variable]) -> list[Variable]:
        """The unassigned variables that share a term with these."""
        read = self._graph.parents([term.logp for term in self._graph.terms(rvs)])
        return [rv for rv in self._open if rv in read and rv not in rvs]

    def _sets_a_prior(self, scales: list[Variable], block: list[Variable]) -> bool:
        priors = [term.logp for term in self._graph.terms(block) if term.owner in block]
        return not set(scales).isdisjoint(self._graph.parents(priors))

    def _is_small(self, rvs: Sequence[Variable]) -> bool:
        return self._size(set(rvs)) <= MAX_REJECTION_DIMENSION

    def _size(self, rvs: Any) -> int:
        return sum(size_of(self._graph.inputs[rv]) for rv in rvs)


def _has_data_thresholds(conditional: DiscreteConditional) -> bool:
    return any(term.owner not in conditional.rvs for term in conditional.stepwise)


def _label_path(conditional: DiscreteConditional) -> str:
    if conditional.is_coupled:
        return "one element at a time, NK evaluations"
    if conditional.colouring.count > 1:
        return f"{conditional.colouring.count} colours in turn, O(NK) each"
    return "all elements at once, O(NK)"


def _change_path(graph: ModelGraph, conditional: DiscreteConditional) -> str:
    if conditional.slow_terms(graph):
        return "the logp at each candidate, O(n²)"
    if find_order(graph, conditional):
        return "ordered change points jointly, O(nK)"
    return "cumulative sums, O(n)" + (" a change point" if conditional.colouring.count > 1 else "")
