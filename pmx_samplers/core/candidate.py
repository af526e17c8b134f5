"""What a sampler offers the planner."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pytensor.graph.basic import Variable


@dataclass(frozen=True, eq=False)
class Candidate:
    """A step that could be built. It need not be feasible: one that is refused is planned without.

    Attributes
    ----------
    step, rvs, integrate_out, options
        Its class and its arguments.
    path
        How it draws, in the words of `explain`.
    arithmetic
        Of one sweep, in the unit of `core.cost`.
    slowed_by
        What keeps its draws from being independent, as keys of `planner.policy.DELAYS`. What it
        leaves to other steps is found from the model.
    in_turn
        Whether it draws `rvs` one after the other, so that they hold each other back.
    is_generic
        Whether it uses no structure of the model that NUTS could not do without.
    can_merge
        Whether it may be one step with its like in an independent part of the model.
    burden
        What its arithmetic goes into, if that is worth saying.
    is_global
        Whether its draws reach all modes, whatever the other steps of the model hold.
    needs_trial
        Whether the graph cannot tell how well it mixes. Its step has the stat ``ess_per_draw``.
    """

    step: Any
    rvs: Sequence[Variable]
    path: str
    arithmetic: float
    integrate_out: Sequence[Variable] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    slowed_by: Sequence[str] = ()
    in_turn: bool = False
    is_generic: bool = False
    can_merge: bool = False
    burden: str = ""
    is_global: bool = False
    needs_trial: bool = False

    @property
    def drawn(self) -> list[Variable]:
        """All variables of the step."""
        return [*self.rvs, *self.options.get("hyperparameters", ()), *self.integrate_out]

    @property
    def key(self) -> Hashable:
        """What identifies it, should it fail."""
        return self.step, frozenset(self.rvs), frozenset(self.drawn), self.options.get("windows")
