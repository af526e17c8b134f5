"""Automatic assignment: build the planned steps, and leave to PyMC what does not work out."""

import warnings
from dataclasses import dataclass, field

import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmx_samplers._compat import left_to_nuts
from pmx_samplers.backend.settings import for_building
from pmx_samplers.core.arguments import checked_target_accept
from pmx_samplers.errors import (
    DisagreementError,
    FallbackWarning,
    ImpossibleModelError,
    UnsupportedModelError,
)
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.shapes import require_fixed_shapes
from pmx_samplers.planner.awkward import keep_from_pymc
from pmx_samplers.planner.plan import Choice, Key
from pmx_samplers.planner.rules import make_plan
from pmx_samplers.planner.trial import tried
from pmx_samplers.samplers.base import ExactStep


@dataclass
class Assignment:
    """The steps with the choices behind them, and why the other variables are left to PyMC."""

    model: pm.Model
    steps: list[tuple[Choice, ExactStep]] = field(default_factory=list)
    reasons: dict[Variable, str] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    impossible: ImpossibleModelError | None = None

    def note(self, what: str, error: Exception) -> str:
        """The error as a reason. Unless it is a refusal, it is kept among the `failures`."""
        if isinstance(error, UnsupportedModelError) and not isinstance(error, DisagreementError):
            return f"{what}: {error}"
        # The steps are tried before `pm.sample` is given anything.
        cause = str(error).replace("`initvals`", "values as the variables' `initval`")
        self.failures.append(f"{what}: {type(error).__name__}: {cause}")
        return self.failures[-1]


def auto_steps(
    model: pm.Model | None = None, *, target_accept: float | None = None
) -> list[BlockedStep]:
    """Give each variable its best exact step, for ``pm.sample(step=auto_steps())``.

    Blocks are integrated out where that is possible and pays. What no exact step takes goes to
    `CompiledNUTS`. Where nothing is gained the list is empty, and `pm.sample` behaves as usual.
    `explain` shows the choices and their reasons. A step that fails for another cause than a
    refusal is left out too, with a warning.

    Parameters
    ----------
    model
        The one to be sampled: by default that of the enclosing ``with`` block.
    target_accept
        For the steps that follow gradients, since that of `pm.sample` does not reach a step that
        is already built. With it, nothing is left to the NUTS that `pm.sample` would choose.

    Raises
    ------
    UnsupportedModelError
        Only if nothing can sample the model: it has zero density everywhere, or a random shape.
    """
    assignment = assign(model, target_accept)
    if assignment.impossible:
        raise assignment.impossible
    model, steps = assignment.model, [step for _, step in assignment.steps]
    if target_accept and (rest := left_to_nuts(model, steps)):
        return [*steps, pm.NUTS(rest, target_accept=target_accept, model=model)]
    return steps


def assign(model: pm.Model | None, target_accept: float | None) -> Assignment:
    """Plan, build and try the steps. Whatever fails is planned again without it."""
    if target_accept is not None:
        target_accept = checked_target_accept(target_accept)
    assignment = Assignment(_self_contained(pm.modelcontext(model)))
    try:
        with for_building(), (graph := ModelGraph(assignment.model)).shared():
            require_fixed_shapes(graph)
            _fill(assignment, graph, target_accept)
    except ImpossibleModelError as error:
        assignment.impossible = error
        assignment.reasons = dict.fromkeys(assignment.model.free_RVs, str(error))
    except Exception as error:  # PyMC may well sample a model that our analysis cannot read
        reason = assignment.note("the model was not read", error)
        assignment.reasons = dict.fromkeys(assignment.model.free_RVs, reason)
    for failure in assignment.failures:
        warnings.warn(f"auto_steps falls back, since {failure}", FallbackWarning, stacklevel=3)
    return assignment


def _self_contained(model: pm.Model) -> pm.Model:
    """The model, or if it reads variables of one around it, that one."""
    outside = set(model.root.basic_RVs) - set(model.basic_RVs)
    is_whole = outside.isdisjoint(ancestors(model.basic_RVs + model.potentials))
    return model if is_whole else _self_contained(model.parent)


def _fill(assignment: Assignment, graph: ModelGraph, target_accept: float | None) -> None:
    """A failure changes only what later rules choose, so no step that was built is ever dropped."""
    failed: dict[Key, str] = {}
    built: dict[Key, ExactStep] = {}
    while True:
        plan = make_plan(graph, failed)
        if target_accept:
            keep_from_pymc(plan)
        try:
            for choice in plan.choices:
                built[choice.key] = built.get(choice.key) or tried(choice, graph, target_accept)
        except ImpossibleModelError:
            raise
        except Exception as error:
            what = f"{choice.step.__name__} failed for {names_of(choice.rvs)}"
            failed[choice.key] = assignment.note(what, error)
        else:
            assignment.steps = [(choice, built[choice.key]) for choice in plan.choices]
            assignment.reasons = plan.reasons
            return
