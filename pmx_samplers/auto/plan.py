"""Decide which step each variable gets, without compiling. docs/automatic.md has the reasons."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers._compat import nutpie_is_default
from pmx_samplers.conditionals.conjugate.conditional import conjugate_conditional, find_prior
from pmx_samplers.conditionals.discrete.collapsed import collapsed_conditional
from pmx_samplers.conditionals.discrete.conditional import (
    DiscreteConditional,
    changepoint_conditional,
    label_conditional,
    linked_groups,
)
from pmx_samplers.conditionals.discrete.order import find_order
from pmx_samplers.conditionals.gaussian.conditional import (
    GaussianConditional,
    gaussian_conditional,
    is_gaussian,
)
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph, kind_of, names_of
from pmx_samplers.graph.ops import size_of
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

_SCALES = (pm.HalfNormal, pm.HalfCauchy, pm.HalfStudentT)
_SCALE_REWRITE = "As a normal's scale, an InverseGamma variance or Gamma precision is conjugate"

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
        self._excess = ""  # set where only the size of a block keeps it from rejection
        self._open = [rv for rv in graph.inputs if size_of(graph.inputs[rv])]
        discrete = [rv for rv in self._open if "float" not in rv.dtype]
        self._plan_discrete(discrete)
        self._open = [rv for rv in self._open if rv not in discrete]
        if self._open:
            self._plan_continuous(alone=not discrete)

    def _take(self, choice: Choice) -> bool:
        owned = [*choice.rvs, *choice.integrate_out]
        if choice.key in self._failed:
            self._leave(owned, self._failed[choice.key])
            return False
        self.choices.append(choice)
        self._open = [rv for rv in self._open if rv not in owned]
        return True

    def _leave(self, rvs: Iterable[Variable], reason: str) -> None:
        """Say why variables are left to PyMC, unless an earlier decision has done so."""
        self.reasons = dict.fromkeys(rvs, reason) | self.reasons

    def _attempt(
        self, analysis: Callable[..., Any], *arguments: Any, blame: Sequence[Variable] = ()
    ) -> Any:
        """The result of an analysis, or None. A refusal is kept as the reason for `blame`."""
        try:
            return analysis(self._graph, *arguments)
        except UnsupportedModelError as refusal:
            self._leave(blame, str(refusal))
            return None

    def _plan_discrete(self, rvs: list[Variable]) -> None:
        changes = []
        for rv in rvs:
            found = self._attempt(changepoint_conditional, [rv])
            if found and found.candidates.width > 2 and found.has_data_thresholds:
                if self._is_affordable(found):
                    changes.append(rv)
                continue
            found = self._attempt(label_conditional, rv, blame=[rv])
            if found and self._is_affordable(found):
                self._take(Choice(CategoricalGibbs, [rv], _label_path(found)))
        if changes and not self._collapse_changes(changes):
            for group in linked_groups(self._graph, changes):
                if found := self._attempt(changepoint_conditional, group, blame=group):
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
                "Metropolis; narrow its prior, or use it only in a comparison with fixed times"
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
        """`alone` says that there is no discrete variable, so NUTS could have the whole model."""
        closed = [rv for rv in self._open if self._attempt(conjugate_conditional, [rv])]
        block = self._gaussian_block()
        gaussian = list(block.rvs) if block else []
        awkward = [rv for rv in self._open if rv not in gaussian + closed]
        if block and self._collapse_block(block, awkward, alone):
            block, gaussian = None, []
        conjugate = [rv for rv in self._open if rv in closed and rv not in gaussian]
        awkward = [rv for rv in self._open if rv in awkward]

        exact = gaussian + conjugate
        if alone and (objection := self._objection(gaussian, conjugate, awkward)):
            self._leave_awkward(awkward, gaussian)
            self._leave(exact, _joined(objection, self._excess))
            return
        if awkward and not self._reject(awkward, is_beside_others=bool(exact)):
            self._leave_awkward(awkward, gaussian)
            if alone:
                self._leave(exact, _whole_model(awkward))
                return
            self._leave_what_is_tied(awkward, gaussian)
        if block and gaussian[0] in self._open:
            if self._attempt(conjugate_conditional, gaussian):  # sums by group beat a solve
                conjugate = gaussian + conjugate
            else:
                self._take(Choice(PrecisionGibbs, gaussian, block.layout.describe()))
        if conjugate := [rv for rv in conjugate if rv in self._open]:
            self._take(Choice(ConjugateGibbs, conjugate, "closed form, O(n)"))

    def _collapse_block(
        self, block: GaussianConditional, awkward: list[Variable], alone: bool
    ) -> bool:
        """Integrate the block out where that makes draws independent, or removes a funnel."""
        scales = self._neighbours(block.rvs)
        is_whole = alone and len(block.rvs) + len(scales) == len(self._open)
        is_funnel = self._is_hierarchical(block.rvs) and not (alone and nutpie_is_default())
        if not (scales and (is_whole or is_funnel) and self._fits(scales + awkward)):
            return False
        path = f"{names_of(block.rvs)} integrated out; each evaluation: {block.layout.describe()}"
        return self._take(Choice(RatioOfUniforms, scales, path, block.rvs))

    def _objection(
        self, gaussian: list[Variable], conjugate: list[Variable], awkward: list[Variable]
    ) -> str:
        """Why a model without discrete variables is better left whole. Empty if it is not."""
        if awkward and (nutpie_is_default() or not gaussian + conjugate or not self._fits(awkward)):
            return _whole_model(awkward)
        groups = linked_groups(self._graph, conjugate) if conjugate else []
        dependent = any(not self._attempt(conjugate_conditional, group) for group in groups)
        if self._is_hierarchical(gaussian) or (dependent and nutpie_is_default()):
            return "the model's Gibbs updates would depend on each other, and mix slower than NUTS"
        return ""

    def _reject(self, rvs: list[Variable], is_beside_others: bool) -> bool:
        """Take a few awkward values, if that spares an otherwise exact sweep the cost of NUTS."""
        if not ((is_beside_others or self.choices) and self._fits(rvs)):
            return False
        return self._take(Choice(RatioOfUniforms, rvs, f"rejection, d = {self._size(rvs)}"))

    def _leave_awkward(self, rvs: list[Variable], gaussian: list[Variable]) -> None:
        """Say why each has no Gibbs step, and why rejection does not take it either."""
        is_small = self._size(rvs) <= MAX_REJECTION_DIMENSION
        verdict = self._excess or ("NUTS suits the model better than rejection" if is_small else "")
        for rv in rvs:
            prior = "it" if self._excess else f"its {kind_of(rv)} prior"
            obstacle = self._obstacle(rv, gaussian) or f"no Gibbs step takes {prior}"
            hint = f". {_SCALE_REWRITE}" if self._is_normal_scale(rv) else ""
            self._leave([rv], _joined(obstacle, verdict) + hint)

    def _obstacle(self, rv: Variable, gaussian: list[Variable]) -> str:
        """What keeps a variable from the Gibbs step of its prior. Empty if there is none."""
        is_plain = self._graph.model.rvs_to_transforms[rv] is None
        try:
            if is_plain and (is_gaussian(rv) or isinstance(rv.owner.op, pm.Flat)):
                gaussian_conditional(self._graph, [rv])
                gaussian_conditional(self._graph, [*gaussian, rv])
            elif self._attempt(find_prior, rv):
                conjugate_conditional(self._graph, [rv])
        except UnsupportedModelError as refusal:
            return str(refusal)
        return ""

    def _is_normal_scale(self, rv: Variable) -> bool:
        children = [owner for owner in self._graph.owners_reading([rv]) if owner is not rv]
        return isinstance(rv.owner.op, _SCALES) and all(
            child not in self._graph.model.potentials and is_gaussian(child) for child in children
        )

    def _leave_what_is_tied(self, left: list[Variable], gaussian: list[Variable]) -> None:
        """What shares a term with the variables of NUTS moves better together with them."""
        tied = set(self._neighbours(left))
        tied |= set() if tied.isdisjoint(gaussian) else set(gaussian)
        reason = f"it is tied to {names_of(left)}, and NUTS moves them better together"
        self._leave(tied, reason)
        self._open = [rv for rv in self._open if rv not in tied]

    def _gaussian_block(self) -> GaussianConditional | None:
        """As large a jointly Gaussian block as adding variables by size finds."""
        graph, block = self._graph, None
        plain = [rv for rv in self._open if graph.model.rvs_to_transforms[rv] is None]
        for rv in sorted(plain, key=lambda rv: -self._size([rv])):
            rvs = [*block.rvs, rv] if block else [rv]
            block = self._attempt(gaussian_conditional, rvs) or block
        if block is None:
            return None
        passes = max(graph.work(term.logp, self._open) for term in graph.terms(block.rvs))
        cost = block.layout.cost + graph.work(block.precision, list(graph.inputs))
        if cost > _FACTOR_BUDGET * (passes + 10 * _CALL_COST):
            reason = (
                f"its precision ({block.layout.describe()}) costs more to factor than NUTS does"
            )
            self._leave(block.rvs, reason)
            return None
        return block

    def _neighbours(self, rvs: Sequence[Variable]) -> list[Variable]:
        """The unassigned variables that share a term with these."""
        read = self._graph.parents([term.logp for term in self._graph.terms(rvs)])
        return [rv for rv in self._open if rv in read and rv not in rvs]

    def _is_hierarchical(self, block: Sequence[Variable]) -> bool:
        """Whether an unassigned variable sets the block's prior."""
        priors = [term.logp for term in self._graph.terms(block) if term.owner in block]
        return not set(self._neighbours(block)).isdisjoint(self._graph.parents(priors))

    def _fits(self, rvs: Sequence[Variable]) -> bool:
        """Whether rejection can have these variables. Ask last, since a no becomes the reason."""
        block = [rv for rv in self._open if rv in rvs]
        if (size := self._size(block)) > MAX_REJECTION_DIMENSION:
            self._excess = (
                f"rejection is limited to {MAX_REJECTION_DIMENSION} values, and would have to take "
                f"{size} ({names_of(block)})"
            )
        return size <= MAX_REJECTION_DIMENSION

    def _size(self, rvs: Any) -> int:
        return sum(size_of(self._graph.inputs[rv]) for rv in rvs)


def _joined(*reasons: str) -> str:
    return "; ".join(filter(None, reasons))


def _whole_model(awkward: list[Variable]) -> str:
    return f"no Gibbs step takes {names_of(awkward)}, and NUTS is fastest with the whole model"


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
