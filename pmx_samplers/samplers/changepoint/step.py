"""The step for change points."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from pytensor.graph.basic import Variable

from pmx_samplers.core.arguments import Variables
from pmx_samplers.core.marginal import redraws
from pmx_samplers.core.move import Move
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.dependence.colouring import linked_groups
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.categorical.moves.tables import ColourMove
from pmx_samplers.samplers.changepoint.analysis import (
    MoveChoice,
    choose_moves,
    kinds_of_changes,
)
from pmx_samplers.samplers.changepoint.moves.segments import segment_moves
from pmx_samplers.samplers.conjugate.analysis import conjugate_conditional
from pmx_samplers.samplers.conjugate.move import ConjugateMove
from pmx_samplers.samplers.gaussian.analysis import gaussian_conditional
from pmx_samplers.samplers.gaussian.move import GaussianMove

_log = logging.getLogger("pmx_samplers")


class ChangePointGibbs(ExactStep):
    """Draw change points from their exact conditionals: a fixed number, or an unknown one.

    Where k enters the likelihood only through comparisons with fixed times,

        log p(k | ·) = log prior(k) + Σ_{i ≤ k} ℓ_before(i) + Σ_{i > k} ℓ_after(i) + const

    costs O(n) for all k together. Any other use of an integer k is evaluated at each candidate,
    which is as exact and is logged. The changes of one series are drawn jointly, by a recursion
    over its segments.

    Parameters
    ----------
    vars
        Variables of any shape, or their names: integers of finite support; real times that are
        only compared with fixed ones; or indicators whose running count picks the segment. With
        indicators, the step also renumbers what other steps draw for each segment.
    integrate_out
        Conjugate parameters, means with their variances, coefficients, or a Gaussian block. The
        change points are drawn with as many of these integrated out as go together, and then the
        step draws all of them.
    carry
        The parameters of the segments that do not integrate out. Other steps draw them. This one
        also jumps with them between modes, which it does unasked with indicators.
    **options
        PyMC's usual `model`, `rng`, `initial_point`, `compile_kwargs` and `blocked`.

    References
    ----------
    Carlin, Gelfand and Smith (1992), Hierarchical Bayesian analysis of changepoint problems.
    Fearnhead (2006), Exact and efficient Bayesian inference for multiple changepoint problems.

    Examples
    --------
    >>> with pm.Model():
    ...     k, rate = pm.DiscreteUniform("k", 1, 5), pm.Gamma("rate", 1, 0.1, shape=2)
    ...     y = pm.Poisson("y", rate[1 * (np.arange(6) >= k)], observed=[1, 0, 2, 1, 19, 23])
    ...     step = ChangePointGibbs(k, integrate_out=rate)
    ...     idata = pm.sample(step=step, chains=1, progressbar=False)
    >>> int(idata.posterior["k"].median())
    4
    """

    name = "changepoint_gibbs"

    def __init__(
        self,
        vars: Variables,
        *,
        integrate_out: Variables | None = None,
        **options: Any,
    ) -> None:
        self._logged: set[str] = set()
        super().__init__(vars, integrate_out=integrate_out, **options)

    def _build_without(
        self, graph: ModelGraph, integrated: list[Variable]
    ) -> tuple[list[Move], list[Move]]:
        built: list[Move] = []
        for moves in self._choices(graph, integrated):
            # First, so that their refusals are heard.
            last = [self._in_turn(graph, rv) for rv in integrated if rv not in moves.out]
            built += self._built(graph, moves) + last
        return built, []

    def _choices(self, graph: ModelGraph, integrated: list[Variable]) -> Iterator[MoveChoice]:
        for kind in kinds_of_changes(graph, self._rvs):
            for rvs in [kind] if integrated else linked_groups(graph, kind):
                yield choose_moves(graph, rvs, integrated)

    def _may_miss_modes(self, graph: ModelGraph, integrated: list[Variable]) -> bool:
        return any(moves.are_in_turn for moves in self._choices(graph, integrated))

    def _renumbered(self, graph: ModelGraph, integrated: list[Variable]) -> list[Variable]:
        joints = [x for moves in self._choices(graph, integrated) for x in moves.joint]
        return [rv for joint in joints for rv in joint.parameters]

    def _built(self, graph: ModelGraph, moves: MoveChoice) -> list[Move]:
        built = [move for joint in moves.joint for move in segment_moves(joint, self._random)]
        if single := moves.single:
            self._log_slow_terms(graph, single.slow_terms(moves.marginal), single.rvs)
            built.append(ColourMove(moves.marginal, single, self._random))
        return built + redraws(moves.marginal, self._random)

    def _in_turn(self, graph: ModelGraph, rv: Variable) -> Move:
        """The draw of a variable that does not integrate out together with the others."""
        with suppress(UnsupportedModelError):
            return GaussianMove(graph, gaussian_conditional(graph, [rv]), self._random)
        try:
            return ConjugateMove(graph, conjugate_conditional(graph, [rv]), self._random)
        except UnsupportedModelError as obstacle:
            refusal = f"'{rv.name}' cannot be integrated out of {names_of(self._rvs)}"
            raise UnsupportedModelError(f"{refusal}: {obstacle}") from None

    def _log_slow_terms(
        self, graph: ModelGraph, terms: list[Term], rvs: Sequence[Variable]
    ) -> None:
        owners = [x for x in graph.owners_reading(rvs) if any(x is term.owner for term in terms)]
        message = (
            f"ChangePointGibbs takes its slower path for {names_of(rvs)}: the logp of "
            f"{names_of(owners)} reads it other than by comparisons with fixed times, and is "
            "evaluated at each candidate. The draws are still exact."
        )
        if owners and message not in self._logged:
            self._logged.add(message)
            _log.warning(message)
