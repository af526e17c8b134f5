"""The step for many small conditionals at once."""

from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.core.monitor import Monitor
from pmx_samplers.core.move import Cycle, Move, flattened
from pmx_samplers.core.views import Through
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.ops import NoRule, size_of
from pmx_samplers.multimodal.move import may_search
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.elementwise.analysis import Conditional, centred_conditionals, terms_of
from pmx_samplers.samplers.elementwise.directions import directions
from pmx_samplers.samplers.elementwise.evaluation import Observations
from pmx_samplers.samplers.elementwise.move import GroupMove, Outcome
from pmx_samplers.samplers.elementwise.predictors import Kept, predictors_of

_WORTH_KEEPING = 1000  # addends
_REPEATS = 3  # of the slices of local scales, which take no pass over the data


class ElementwiseGibbs(ExactStep):
    """Move all elements that are independent given the rest at once, each on its own terms.

    It suits thousands of effects under any likelihood, persons and items, local scales, and latent
    normals. Elements that the same observations read, such as an item's slope and difficulty, move
    as a group. Smooth conditionals get Newton proposals, and all others get slices [1]_. Each sweep
    ends with moves along the shifts and stretches [2]_ that it finds among the variables.

    Parameters
    ----------
    vars
        Continuous variables or their names, with any priors.
    **options
        `integrate_out` and `carry` as for `CompiledNUTS`; `interweave`, for variables of other
        steps that its shifts and stretches may move; and PyMC's usual `model`, `rng`,
        `initial_point`, `compile_kwargs` and `blocked`.

    Raises
    ------
    UnsupportedModelError
        If each element of a large variable shares an addend of the logp with many others.

    Notes
    -----
    The sampler stat ``ess_per_draw`` is a running estimate for the slowest element, and
    ``failed_evaluations`` counts the proposals whose arithmetic failed.

    References
    ----------
    .. [1] Neal (2003), Slice sampling, Annals of Statistics 31, 705–767.
    .. [2] Liu and Sabatti (2000), Generalised Gibbs sampler and multigrid Monte Carlo for Bayesian
       computation, Biometrika 87, 353–369.

    Examples
    --------
    >>> with pm.Model():
    ...     mean, effect = pm.Normal("mean", 0, 3), pm.Normal("effect", 0, 0.3, shape=4)
    ...     y = pm.Poisson("y", pm.math.exp(mean + effect), observed=[18, 25, 15, 22])
    ...     step = ElementwiseGibbs([mean, effect])
    ...     idata = pm.sample(step=step, chains=1, progressbar=False)
    >>> round(float(idata.posterior["mean"].mean()))
    3
    """

    name = "elementwise_gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "failed_evaluations": (np.int64, []),
        "ess_per_draw": (np.float64, []),
    }
    _takes_marginals = _needs_gradient = True
    evaluations, _tunes_in_one_mode = 10, True

    def _build(self, graph: ModelGraph) -> list[Move]:
        views, found = centred_conditionals(graph, self._rvs, tuple(self._interwoven))
        graph, kept = [graph, *views][-1], []
        for term in terms_of(graph, self._rvs):
            predictors = predictors_of(term.logp, graph.varying(self._rvs))
            if (
                predictors
                and term.owner not in graph.inputs
                and size_of(term.logp) >= _WORTH_KEEPING
            ):
                with suppress(NoRule):
                    kept.append(Kept(graph, term, predictors))
        observations = Observations(graph, kept) if kept and len(found) > 1 else None
        own = {GroupMove(graph, x, self._random, observations): x for x in found}
        moves: list[Move] = []
        for move in sorted(own, key=lambda move: not move.keeps_observations):
            is_cheap = all(term.owner in graph.inputs for term in own[move].terms)
            is_repeated = is_cheap and len(own[move].elements) > 1 and not move.is_exact
            moves.append(Cycle([move], _REPEATS) if is_repeated else move)
        for view in reversed(views):
            moves = [Through(view, moves)]
        return [Monitor(Block(graph, self._rvs)), *moves]

    def _directions(self, graph: ModelGraph, rvs: list[Variable]) -> list[Conditional]:
        return directions(graph, rvs)

    def _may_search(self, graph: ModelGraph, integrated: list[Variable]) -> bool:
        """In many elements the wide slices have to do."""
        return super()._may_search(graph, integrated) and may_search(graph, self._rvs)

    def _stats(self, infos: list[Any]) -> dict[str, Any]:
        failures = sum(x.failures for x in flattened(infos) if isinstance(x, Outcome))
        return {"failed_evaluations": failures, "ess_per_draw": infos[0]}
