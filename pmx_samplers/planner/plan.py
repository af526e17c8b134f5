"""What the rules fill in: the step for each variable, or the reason why it gets none."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pytensor.graph.basic import Variable

from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import Varying
from pmx_samplers.multimodal.analysis import are_few
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.categorical.analysis import CALL_COST
from pmx_samplers.samplers.conjugate.choice import closed_form
from pmx_samplers.samplers.gaussian.analysis import (
    GaussianConditional,
    gaussian_conditional,
    is_linear,
)

MAX_REJECTION_DIMENSION = 4

# A factorisation's arithmetic, in passes over the logp's largest array. NUTS is slow on most bands.
_FACTOR_BUDGET, _IF_DENSE = 400, 100

Key = tuple[type, frozenset[Variable]]


@dataclass(frozen=True)
class Choice:
    """A step to build, and its path and cost in words. It integrates out its `leaves` too.

    With a `least_mixing`, it stands only if a trial shows that many effective draws per draw.
    """

    step: type[ExactStep]
    rvs: Sequence[Variable]
    path: str
    integrate_out: Sequence[Variable] = ()
    leaves: Sequence[Variable] = ()
    hyperparameters: Sequence[Variable] = ()
    least_mixing: float = 0.0
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def owned(self) -> list[Variable]:
        """What the step draws, but for the leaves."""
        return [*self.rvs, *self.hyperparameters, *self.integrate_out]

    @property
    def key(self) -> Key:
        """What identifies the choice, should it fail."""
        return self.step, frozenset(self.owned)


class Plan:
    """The `choices` for a model, and for each variable left to PyMC one of the `reasons`.

    `failed` has the choices that could not be built or run, each with its error. The variables
    that no rule has settled are `open`; each continuous one of them is `gaussian`, `conjugate` or
    `awkward`. `excess` is set where only the size of a block keeps it from rejection. The
    `leaves` are no longer in the `graph`: each step above one draws it.
    """

    def __init__(self, graph: ModelGraph, failed: Mapping[Key, str]) -> None:
        self.graph, self._failed = graph, failed
        self.choices: list[Choice] = []
        self.reasons: dict[Variable, str] = {}
        self.excess = ""
        self.leaves: list[Variable] = []
        self.open = [rv for rv in graph.inputs if graph.size([rv])]
        self.is_smooth = not self.discrete  # so that NUTS could have the whole model

    def take(self, choice: Choice) -> None:
        """Settle the choice's variables, unless it has failed before."""
        below = Varying(choice.owned)
        leaves = [*choice.leaves, *(rv for rv in self.leaves if rv in below)]
        if choice.key in self._failed:
            self.blame(choice.owned, self._failed[choice.key])
        else:
            self.choices.append(replace(choice, leaves=leaves))
            self.close([*choice.owned, *leaves])

    def blame(self, rvs: Iterable[Variable], reason: str) -> None:
        """Say why variables get no step, should they get none. The first reason stands."""
        self.reasons = dict.fromkeys(rvs, reason) | self.reasons

    def close(self, rvs: Iterable[Variable]) -> None:
        """Keep these variables from all later rules."""
        closed = set(rvs)
        self.open = [rv for rv in self.open if rv not in closed]

    def attempt(
        self, analysis: Callable[..., Any], *arguments: Any, blame: Sequence[Variable] = ()
    ) -> Any:
        """The result of an analysis, or None. A refusal is kept as the reason for `blame`."""
        try:
            return analysis(self.graph, *arguments)
        except UnsupportedModelError as refusal:
            self.blame(blame, str(refusal))
            return None

    @property
    def discrete(self) -> list[Variable]:
        """The open discrete variables."""
        return [rv for rv in self.open if "float" not in rv.dtype]

    @property
    def gaussian(self) -> list[Variable]:
        """The variables of the `block`, while that is open."""
        return [rv for rv in self.block.rvs if rv in self.open] if self.block else []

    @property
    def conjugate(self) -> list[Variable]:
        """The other open variables that have a closed form."""
        others = [rv for rv in self.open if rv not in self.gaussian + self.discrete]
        return [rv for rv in others if self.attempt(closed_form, [rv])]

    @property
    def awkward(self) -> list[Variable]:
        """The open continuous variables that no Gibbs step takes."""
        others = self.gaussian + self.conjugate + self.discrete
        return [rv for rv in self.open if rv not in others]

    @cached_property
    def block(self) -> GaussianConditional | None:
        """As large a jointly Gaussian block as adding open variables by size finds."""
        graph = self.graph
        plain = [rv for rv in self.open if is_linear(graph, rv)]
        plain.sort(key=lambda rv: -self.graph.size([rv]))
        block = self.attempt(gaussian_conditional, plain) if plain else None  # the usual case
        for rv in [] if block else plain:
            rvs = [*block.rvs, rv] if block else [rv]
            block = self.attempt(gaussian_conditional, rvs) or block
        if block is None:
            return None
        passes = max(graph.work(term.logp, self.open) for term in graph.terms(block.rvs))
        cost = block.layout.cost + graph.work(block.precision, list(graph.inputs))
        budget = _IF_DENSE if block.layout.is_dense and self.is_smooth else _FACTOR_BUDGET
        if cost > budget * (passes + 10 * CALL_COST):
            layout = block.layout.describe()
            self.blame(block.rvs, f"its precision ({layout}) costs more to factor than NUTS does")
            return None
        return block

    @property
    def is_hierarchical(self) -> bool:
        """Whether an open variable sets the prior of the Gaussian block."""
        graph, block = self.graph, self.gaussian
        priors = [term.logp for term in graph.terms(block) if term.owner in block]
        return not set(self.neighbours(block)).isdisjoint(graph.parents(priors))

    def neighbours(self, rvs: Sequence[Variable]) -> list[Variable]:
        """The open variables that share a term with these."""
        read = self.graph.parents([term.logp for term in self.graph.terms(rvs)])
        return [rv for rv in self.open if rv in read and rv not in rvs]

    def carrying(self, choice: Choice, at_any_size: bool = False) -> Choice:
        """With the neighbours that it leaves to other steps, if all are few enough to jump."""
        near = self.neighbours(choice.rvs)
        if not are_few(self.graph, choice.rvs, near):
            near = [rv for rv in near if "float" in rv.dtype]
        carried = [rv for rv in near if rv not in choice.integrate_out]
        if not (carried and (at_any_size or are_few(self.graph, choice.rvs, near))):
            return choice
        path = f"{choice.path}, carrying {names_of(carried)} between modes"
        return replace(choice, path=path, options={**choice.options, "carry": carried})

    def fits(self, rvs: Sequence[Variable]) -> bool:
        """Whether rejection can have these variables. Ask last, since a no becomes the reason."""
        block = [rv for rv in self.open if rv in rvs]
        if (size := self.graph.size(block)) > MAX_REJECTION_DIMENSION:
            self.excess = (
                f"rejection is limited to {MAX_REJECTION_DIMENSION} values, and would have to take "
                f"{size} ({names_of(block)})"
            )
        return size <= MAX_REJECTION_DIMENSION
