"""The step for a Gaussian block under any smooth likelihood."""

import warnings
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.core.arguments import Variables, checked_target_accept, free_variables
from pmx_samplers.core.marginal import MarginalGraph
from pmx_samplers.core.monitor import Monitor
from pmx_samplers.core.move import Move, flattened
from pmx_samplers.core.requirements import require_continuous, require_elements
from pmx_samplers.errors import UnsupportedModelError, attempt
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.gaussian.analysis import gaussian_assembly
from pmx_samplers.samplers.gaussian.integral import gaussian_integral
from pmx_samplers.samplers.gaussian.turns import Turn, moves_in
from pmx_samplers.samplers.latent_gaussian.analysis import (
    MAX_HYPERPARAMETERS,
    latent_conditional,
    latent_sweep,
)
from pmx_samplers.samplers.latent_gaussian.move import LatentMove, Outcome

_POOR, _EVIDENCE = 0.05, 200  # effective draws per draw; the draws before a warning
_EXACT = Outcome(1.0, 1, 0.0, 0, False, 1.0, 0)


class LatentGaussian(ExactStep):
    """Draw a block with a Gaussian prior under any smooth likelihood, with its hyperparameters.

    Tuning fits a Gaussian approximation to the likelihood. With the prior it maps a nearly
    standard normal u to the block [1]_, at the cost of `PrecisionGibbs`. A few Hamiltonian steps
    move u [2]_, and the hyperparameters move with the block carried along. The model's own logp
    accepts each move, so the approximation affects speed only. A block that is Gaussian given the
    hyperparameters is integrated out. Crossed effects, and a level and its volatility, take turns.

    Parameters
    ----------
    vars
        Variables or their names, such as paths, effects and coefficients. Their priors are Gaussian
        or flat.
    hyperparameters : variables or their names, optional
        Up to 30 continuous values of the prior or the likelihood, with any priors. Those that are
        left to another step are drawn given the block, which is often slow.
    target_accept : float, default 0.85
        The mean acceptance of u that tuning aims at.
    **options
        `integrate_out` and `carry` as for `CompiledNUTS`, and PyMC's usual `model`, `rng`,
        `initial_point`, `compile_kwargs` and `blocked`.

    Notes
    -----
    The sampler stat ``ess_per_draw`` is a running estimate for the slowest element, and the step
    warns if it is under 0.05. ``accept`` and ``n_steps`` are those of u, and ``hyper_accept`` is
    that of the hyperparameters. ``failed_evaluations`` counts proposals whose arithmetic failed,
    and ``diverging`` says that it did so where the density is not negligible.

    References
    ----------
    .. [1] Osmundsen, Kleppe and Liesenfeld (2021), Importance sampling-based transport map
       Hamiltonian Monte Carlo for Bayesian hierarchical models, JCGS 30, 906–919.
    .. [2] Casas, Sanz-Serna and Shaw (2022), Split Hamiltonian Monte Carlo revisited, Statistics
       and Computing 32, 86.

    Examples
    --------
    >>> with pm.Model():
    ...     drift, start = pm.HalfNormal("drift", 0.5), pm.Normal.dist(2, 1)
    ...     level = pm.GaussianRandomWalk("level", sigma=drift, init_dist=start, shape=6)
    ...     y = pm.Poisson("y", pm.math.exp(level), observed=[6, 9, 7, 15, 21, 20])
    ...     step = LatentGaussian(level, hyperparameters=drift)
    ...     idata = pm.sample(step=step, chains=1, progressbar=False)
    >>> round(float(idata.posterior["level"].values[..., -1].mean()))
    3
    """

    name = "latent_gaussian"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "accept": (np.float64, []),
        "n_steps": (np.int64, []),
        "hyper_accept": (np.float64, []),
        "failed_evaluations": (np.int64, []),
        "diverging": (bool, []),
        "ess_per_draw": (np.float64, []),
    }
    _takes_marginals = _needs_gradient = True
    evaluations, _tunes_in_one_mode = 10, True
    _warned = False

    def __init__(
        self,
        vars: Variables,
        *,
        hyperparameters: Variables | None = None,
        target_accept: float = 0.85,
        **options: Any,
    ) -> None:
        self.target_accept = checked_target_accept(target_accept)
        model = pm.modelcontext(options.get("model"))
        self._block = free_variables(vars, model)
        hyper = [] if hyperparameters is None else free_variables(hyperparameters, model)
        if both := [rv for rv in hyper if rv in self._block]:
            raise UnsupportedModelError(f"{names_of(both)} is in both `vars` and `hyperparameters`")
        super().__init__(self._block + hyper, **options)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._warned = False

    def _build(self, graph: ModelGraph) -> list[Move]:
        hyper = self._rvs[len(self._block) :]
        require_elements(graph, self._block)
        if (size := graph.size(hyper)) > MAX_HYPERPARAMETERS:
            raise UnsupportedModelError(
                f"the hyperparameters {names_of(hyper)} have {size} values, and the limit is "
                f"{MAX_HYPERPARAMETERS}; move those with Gaussian priors to `vars`, or give some "
                "to CompiledNUTS"
            )
        require_continuous([*self._block, *hyper], "LatentGaussian")
        views, turns, self._times, self._has_sub_blocks = latent_sweep(graph, self._block, hyper)
        self._takes_turns = len(turns) > 1
        moves = moves_in(views, turns, self._moves_of, self._times)
        return [*moves, Monitor(Block(graph, self._block))] if self._takes_turns else moves

    def _may_search(self, graph: ModelGraph, integrated: list[Variable]) -> bool:
        """A climb needs a joint factor, and a joint mode: a level fits its data without noise."""
        return super()._may_search(graph, integrated) and not self._takes_turns

    def _moves_of(self, turn: Turn) -> list[Move]:
        """A Gaussian block needs no approximation: it is integrated out, and then drawn."""
        graph, block, last = turn.graph, turn.block, []
        if attempt(gaussian_assembly, graph, block):
            integral = gaussian_integral(graph, block)
            graph, block, last = MarginalGraph(graph, integral), [], [integral.move(self._random)]
        if not (block or turn.hyperparameters):
            return last
        conditional = latent_conditional(graph, block, turn.hyperparameters)
        return [LatentMove(graph, conditional, self._random, self.target_accept), *last]

    def _warn_of(self, mixing: float, diverging: bool) -> None:
        if diverging:
            trouble = (
                "the logp loses its digits where the density is not negligible, so the draws miss "
                "a part of the posterior. If a scale comes near 0, write the block as that scale "
                "times a standard one, or give it a prior that vanishes at 0."
            )
        elif mixing < _POOR:
            trouble = (
                f"about {mixing:.2g} effective draws per draw. No Gaussian may be near the block's "
                "conditional, as with few binary observations for each effect or a likelihood with "
                "several modes; or another step holds it back; or the posterior is improper. Check "
                "ESS and R-hat; take more draws, or use NUTS."
            )
        else:
            return
        self._warned = True
        message = f"LatentGaussian mixes badly for {names_of(self._rvs)}: {trouble}"
        warnings.warn(message, stacklevel=3)

    def _stats(self, infos: list[Any]) -> dict[str, Any]:
        outcomes = [x for x in flattened(infos) if isinstance(x, Outcome)]
        worst = min(outcomes, key=lambda x: x.mixing, default=_EXACT)
        diverging, mixing = any(x.diverging for x in outcomes), min(worst.mixing * self._times, 1.0)
        mixing = min([mixing, *(x for x in infos if isinstance(x, float))])  # of blocks in turn
        if not (self.tune or self._warned) and worst.sweeps > _EVIDENCE:
            self._warn_of(mixing, diverging)
        return {
            "accept": worst.accept,
            "n_steps": worst.steps,
            "hyper_accept": worst.hyper_accept,
            "failed_evaluations": sum(x.failures for x in outcomes),
            "diverging": diverging,
            "ess_per_draw": mixing,
        }
