"""Automatic assignment: build the planned steps, and leave to PyMC what does not work out."""

import logging
from dataclasses import dataclass, field

import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers.auto.plan import Choice, Key
from pmx_samplers.auto.rules import make_plan
from pmx_samplers.auto.trial import tried
from pmx_samplers.compiler.settings import for_building
from pmx_samplers.errors import ImpossibleModelError
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.steps.base import ExactStep
from pmx_samplers.steps.nuts import CompiledNUTS, checked_target_accept

_log = logging.getLogger("pmx_samplers")


@dataclass
class Assignment:
    """The steps with the choices behind them, and why the other variables are left to PyMC."""

    steps: list[tuple[Choice, ExactStep]] = field(default_factory=list)
    reasons: dict[Variable, str] = field(default_factory=dict)
    impossible: ImpossibleModelError | None = None


def auto_steps(
    model: pm.Model | None = None, *, target_accept: float | None = None
) -> list[ExactStep]:
    """Give each variable its best exact step, for ``pm.sample(step=auto_steps())``.

    Blocks are integrated out where that is possible and pays. What no exact step takes goes to
    `CompiledNUTS`. Where nothing is gained the list is empty, and `pm.sample` behaves as usual.
    `explain` shows the choices and their reasons.

    Parameters
    ----------
    model
        By default the model of the enclosing ``with`` block.
    target_accept
        For `CompiledNUTS`, since that of `pm.sample` does not reach a step that is already built.

    Raises
    ------
    UnsupportedModelError
        Only if a step finds that the model has zero density everywhere.
    """
    if target_accept is not None:
        target_accept = checked_target_accept(target_accept)
    assignment = assign(pm.modelcontext(model).root)
    if assignment.impossible:
        raise assignment.impossible
    steps = [step for _, step in assignment.steps]
    for step in steps:
        if isinstance(step, CompiledNUTS) and target_accept:
            step.target_accept = target_accept
    return steps


@for_building()
def assign(model: pm.Model) -> Assignment:
    """Plan, build and try the steps. Whatever fails is planned again without it."""
    try:
        graph = ModelGraph(model)
        with graph.shared():
            return _assignment(graph)
    except ImpossibleModelError as error:
        return Assignment(reasons=dict.fromkeys(model.free_RVs, str(error)), impossible=error)
    except Exception as error:  # PyMC may well sample a model that our analysis cannot read
        _log.info("auto_steps leaves the model to PyMC: %s", error)
        return Assignment(reasons=dict.fromkeys(model.free_RVs, f"the model was not read: {error}"))


def _assignment(graph: ModelGraph) -> Assignment:
    """A failure changes only what later rules choose, so no step that was built is ever dropped."""
    failed: dict[Key, str] = {}
    built: dict[Key, ExactStep] = {}
    while True:
        plan = make_plan(graph, failed)
        try:
            for choice in plan.choices:
                built[choice.key] = built.get(choice.key) or tried(choice, graph)
        except ImpossibleModelError:
            raise
        except Exception as error:
            failed[choice.key] = f"{choice.step.__name__} failed: {error}"
        else:
            return Assignment([(c, built[c.key]) for c in plan.choices], plan.reasons)
