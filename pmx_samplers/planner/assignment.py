"""Automatic assignment: build the planned steps, and leave to PyMC what does not work out."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmx_samplers._compat import left_to_nuts
from pmx_samplers.backend.settings import for_building
from pmx_samplers.core.arguments import checked_target_accept
from pmx_samplers.core.candidate import Candidate
from pmx_samplers.core.childless import childless_among, has_point_mass
from pmx_samplers.core.marginal import without_leaves
from pmx_samplers.core.problem import Problem, is_discrete
from pmx_samplers.core.step import Step
from pmx_samplers.errors import (
    DisagreementError,
    FallbackWarning,
    ImpossibleModelError,
    UnsupportedModelError,
    ZeroDensityError,
)
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import Varying
from pmx_samplers.graph.shapes import require_fixed_shapes
from pmx_samplers.planner import policy
from pmx_samplers.planner.reasons import reason_for
from pmx_samplers.planner.selection import Plan, own_delay, select
from pmx_samplers.planner.trial import built, require_mixing
from pmx_samplers.samplers.collapsing import Collapse
from pmx_samplers.samplers.elementwise.candidates import shared_directions
from pmx_samplers.samplers.elementwise.step import ElementwiseGibbs
from pmx_samplers.samplers.nuts.candidates import nuts


@dataclass
class Assignment:
    """The steps with the candidates behind them, and why the other variables are left to PyMC."""

    model: pm.Model
    steps: list[tuple[Candidate, Step]] = field(default_factory=list)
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

    Examples
    --------
    >>> with pm.Model() as model:
    ...     k, rate = pm.DiscreteUniform("k", 1, 5), pm.Gamma("rate", 1, 0.1, shape=2)
    ...     y = pm.Poisson("y", rate[1 * (np.arange(6) >= k)], observed=[1, 0, 2, 1, 19, 23])
    ...     idata = pm.sample(step=auto_steps(), chains=1, progressbar=False)
    >>> int(idata.posterior["k"].median())
    4
    """
    assignment = assign(model, target_accept)
    if assignment.impossible:
        raise assignment.impossible
    model, steps = assignment.model, [step for _, step in assignment.steps]
    if target_accept and (rest := left_to_nuts(model, steps)):
        return [*steps, pm.NUTS(rest, target_accept=target_accept, model=model)]
    return steps


def assign(
    model: pm.Model | None, target_accept: float | None, has_reasons: bool = False
) -> Assignment:
    """Plan, build and try the steps. Whatever fails is planned again without it."""
    if target_accept is not None:
        target_accept = checked_target_accept(target_accept)
    assignment = Assignment(_self_contained(pm.modelcontext(model)))
    try:
        with for_building(), (graph := ModelGraph(assignment.model)).shared():
            require_fixed_shapes(graph)
            planner = _Planner(assignment, graph, target_accept)
            assignment.steps = planner.steps()
            assignment.reasons = planner.reasons() if has_reasons else {}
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


class _Planner:
    """The childless variables leave the graph before anyone looks, and join their steps last."""

    def __init__(
        self, assignment: Assignment, graph: ModelGraph, target_accept: float | None
    ) -> None:
        self._assignment, self._graph, self._target_accept = assignment, graph, target_accept
        self._leaves = childless_among(graph, list(graph.inputs))
        if len(self._leaves) == len(graph.inputs):  # without data, some step has to draw the roots
            self._leaves = [x for x in self._leaves if graph.parents([graph.folded(x)]) != [x]]
        self._problem = Problem(without_leaves(graph, self._leaves))
        self._failed: dict[Hashable, str] = {}
        self._built: dict[Hashable, Step] = {}

    def steps(self) -> list[tuple[Candidate, Step]]:
        """Plan, build and try them. Whatever fails is planned again without it."""
        while True:
            plan = select(self._problem, self._failed)
            chosen = self._with_directions(self._with_jumps(plan.candidates or self._our_nuts()))
            chosen = self._merged(chosen)
            steps = []
            for candidate, leaves in zip(chosen, self._leaves_of(chosen), strict=True):
                if not (step := self._step(candidate, leaves, plan)):
                    break
                steps.append((candidate, step))
            else:
                return steps

    def reasons(self) -> dict[Variable, str]:
        """For the variables without a step."""
        drawn = {x for _, step in self._assignment.steps for x in step.vars}
        left = [
            rv for rv in self._problem.variables if self._graph.model.rvs_to_values[rv] not in drawn
        ]
        reasons = {rv: reason_for(self._problem, rv, self._failed) for rv in left}
        return reasons | dict.fromkeys(self._leaves, "no step of ours draws its parents")

    def _our_nuts(self) -> list[Candidate]:
        """In place of PyMC's, which takes no option of ours, and draws no point mass."""
        problem = self._problem
        if not (problem.is_smooth and problem.variables):
            return []
        candidate = nuts(problem, problem.variables, Collapse([], 0.0))
        if self._target_accept:
            candidate = replace(candidate, path=f"{candidate.path}, so that target_accept holds")
        is_needed = self._target_accept or any(map(has_point_mass, self._leaves))
        return [candidate] if is_needed and candidate.key not in self._failed else []

    def _with_jumps(self, candidates: Sequence[Candidate]) -> list[Candidate]:
        """In each part with steps in turn, one carries the others' variables between modes."""
        problem = self._problem
        candidates = [replace(x, options={"carry": (), **x.options}) for x in candidates]
        found = list(candidates)
        parts: dict[Variable, list[Candidate]] = {}
        for x in candidates:
            parts.setdefault(problem.parts[x.rvs[0]][0], []).append(x)
        for steps in parts.values():
            hosts = sorted(
                steps,
                key=lambda x: (
                    not (is_discrete(x.rvs[0]) and x.integrate_out),
                    not x.step.evaluations,
                ),
            )
            others = [rv for x in hosts[1:] for rv in x.drawn if rv not in hosts[0].drawn]
            is_gibbs = not (hosts[0].step.evaluations or is_discrete(hosts[0].rvs[0]))
            if others and not (is_gibbs or any(x.is_global for x in steps)):
                path = f"{hosts[0].path}, carrying {names_of(dict.fromkeys(others))} between modes"
                for x in steps:
                    carry = list(dict.fromkeys(others)) if x is hosts[0] else False
                    options = {**x.options, "carry": carry}
                    found[found.index(x)] = replace(
                        x, options=options, path=path if carry else x.path
                    )
        return found

    def _with_directions(self, candidates: list[Candidate]) -> list[Candidate]:
        """Where a shift or a stretch ties the effects of several steps, one of those makes it."""
        problem, found = self._problem, list(candidates)
        reals = [x for x in candidates if not any(map(is_discrete, x.drawn))]
        for head in dict.fromkeys(problem.parts[x.rvs[0]][0] for x in reals):
            steps = [x for x in reals if problem.parts[x.rvs[0]][0] is head]
            host = min(
                steps, key=lambda x: (x.step is not ElementwiseGibbs, not x.options.get("carry"))
            )
            if len(steps) > 1 and (rvs := shared_directions(problem, [x.drawn for x in steps])):
                rvs += host.options.get("interweave", ())
                others = [rv for rv in dict.fromkeys(rvs) if rv not in host.drawn]
                path = f"{host.path}, interweaving {names_of(others)}"
                found[found.index(host)] = replace(
                    host, options={**host.options, "interweave": others}, path=path, can_merge=False
                )
        return found

    def _merged(self, candidates: list[Candidate]) -> list[Candidate]:
        """Each step costs PyMC's loop some time, so those that can be are made one."""
        kinds: dict[Hashable, list[Candidate]] = {}
        for x in candidates:
            can_merge = x.can_merge and not x.options.get("carry")
            kinds.setdefault((x.step, *x.options.items()) if can_merge else x.key, []).append(x)
        found = []
        for first, *others in kinds.values():
            whole = replace(
                first,
                rvs=[rv for x in (first, *others) for rv in x.rvs],
                integrate_out=[rv for x in (first, *others) for rv in x.integrate_out],
                arithmetic=sum(x.arithmetic for x in (first, *others)),
                path=" | ".join(dict.fromkeys(x.path for x in (first, *others))),
            )
            are_apart = len({self._problem.parts[x.rvs[0]][0] for x in (first, *others)}) > len(
                others
            )
            found += [whole] if are_apart and whole.key not in self._failed else [first, *others]
        return found

    def _leaves_of(self, chosen: list[Candidate]) -> list[list[Variable]]:
        """Each step draws all that lie below what it moves, and the last those below none."""
        below = [
            Varying([*x.drawn, *(x.options.get("carry") or ()), *x.options.get("interweave", ())])
            for x in chosen
        ]
        drawn = {rv for candidate in chosen for rv in candidate.drawn}
        above = Varying(drawn | set(self._problem.variables))
        orphans = Varying([rv for rv in self._leaves if rv not in above])
        return [
            [rv for rv in self._leaves if rv in x or (x is below[-1] and rv in orphans)]
            for x in below
        ]

    def _step(self, candidate: Candidate, leaves: list[Variable], plan: Plan) -> Step | None:
        key = candidate.key, *leaves
        try:
            if key not in self._built:
                step = built(candidate, leaves, self._graph, self._target_accept)
                if candidate.needs_trial:
                    self._break_near_tie(candidate, step, plan)
                self._built[key] = step
            return self._built[key]
        except ImpossibleModelError:
            raise
        except Exception as error:
            what = f"{candidate.step.__name__} failed for {names_of(candidate.rvs)}"
            self._failed[candidate.key] = self._assignment.note(what, error)
            if not isinstance(error, ZeroDensityError):  # a sturdier step finds no better start
                self._problem.failed.add(candidate.step)
            return None

    def _break_near_tie(self, candidate: Candidate, step: Step, plan: Plan) -> None:
        """How well an approximation fits cannot be read from the graph."""
        other = select(self._problem, {*self._failed, candidate.key})
        # The step's own delay at which the two plans are level.
        level = (other.cost / plan.cost - 1) * plan.delay + own_delay(candidate)
        if has_scales := "scales of elements" in candidate.slowed_by:
            level /= policy.DELAYS["trajectory in a funnel"]  # which the others are often spared
        if level * policy.NEAR_TIE < 1:
            margin = policy.TRIAL_MARGIN if has_scales or not other.candidates else 1.0
            least = np.clip(margin / max(level, 1), *policy.TRIAL_MIXING)
            require_mixing(step, self._graph.start, float(least))
