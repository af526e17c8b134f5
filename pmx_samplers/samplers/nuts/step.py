"""NUTS as a step of a sweep, on compiled code."""

import numbers
import time
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pmx_samplers.core.arguments import Variables, checked_target_accept
from pmx_samplers.core.move import Move
from pmx_samplers.core.requirements import require_continuous, require_elements
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.nuts.kernels.tree import DEEPEST, DIVERGED
from pmx_samplers.samplers.nuts.logp import LogpMove
from pmx_samplers.samplers.nuts.move import NUTSMove

_DEEPEST = 30


class CompiledNUTS(ExactStep):
    """The No-U-Turn sampler [1]_ [2]_ for a part of a model, with each trajectory in compiled code.

    nutpie takes a whole model or none of it, and PyMC's own NUTS builds its tree in Python. This
    one joins a sweep with other steps, and can sum discrete variables out of its own target.

    Tuning learns the step size, and a metric from draws and gradients together [3]_, with
    correlations for up to 64 values. A trajectory ends at an edge of the support without diverging.

    Parameters
    ----------
    vars
        Continuous free variables, or their names.
    integrate_out : variables or their names, optional
        Discrete variables that are independent or form chains, conjugate variables, and variables
        that nothing reads. The step draws `vars` with these integrated out, and then draws these.
    target_accept : float, default 0.8
        The mean acceptance that tuning aims at. Raise it against divergences.
    max_treedepth : int, default 10
        A trajectory has fewer than ``2**max_treedepth`` steps.
    **options
        `carry`, for jumps between modes; and PyMC's usual `model`, `rng`, `initial_point`,
        `compile_kwargs` and `blocked`.

    Notes
    -----
    The sampler stats are those of PyMC's NUTS. ``energy`` counts the logps that read `vars`, less
    what is integrated out. There is an ``lp`` only if the step draws the whole model.

    References
    ----------
    .. [1] Hoffman and Gelman (2014), The No-U-Turn sampler, JMLR 15, 1593–1623.
    .. [2] Betancourt (2017), A conceptual introduction to Hamiltonian Monte Carlo.
    .. [3] Seyboldt, Carlson and Carpenter (2026), Preconditioning Hamiltonian Monte Carlo by
       minimizing Fisher divergence.

    Examples
    --------
    >>> with pm.Model():
    ...     shift, z = pm.HalfNormal("shift", 10), pm.Bernoulli("z", 0.5, shape=4)
    ...     y = pm.Normal("y", shift * z, observed=[0.2, 8.1, -0.7, 7.9])
    ...     step = CompiledNUTS(shift, integrate_out=z)
    ...     idata = pm.sample(step=step, chains=1, progressbar=False)
    >>> round(float(idata.posterior["shift"].mean()))
    8
    """

    name = "compiled_nuts"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        name: kind
        for name, kind in pm.NUTS.stats_dtypes_shapes.items()
        if name not in ("tune", "warning", "largest_eigval", "smallest_eigval")
    }
    _progressbar_config = staticmethod(pm.NUTS._progressbar_config)
    _make_progressbar_update_functions = staticmethod(pm.NUTS._make_progressbar_update_functions)
    _takes_marginals = _needs_gradient = True
    evaluations = 10
    _has_logp: bool | None = None
    max_treedepth: int

    def __init__(
        self,
        vars: Variables,
        *,
        integrate_out: Variables | None = None,
        target_accept: float = 0.8,
        max_treedepth: int = 10,
        **options: Any,
    ) -> None:
        self.target_accept = checked_target_accept(target_accept)
        if not (isinstance(max_treedepth, numbers.Integral) and 1 <= max_treedepth <= _DEEPEST):
            raise ValueError(
                f"max_treedepth must be a whole number from 1 to {_DEEPEST}, not {max_treedepth!r}."
            )
        self.max_treedepth = int(max_treedepth)
        super().__init__(vars, integrate_out=integrate_out, **options)

    def _build(self, graph: ModelGraph) -> list[Move]:
        require_continuous(self._rvs, "CompiledNUTS")
        require_elements(graph, self._rvs)
        return [NUTSMove(graph, self._rvs, self._random, self.target_accept, self.max_treedepth)]

    def _build_moves(self, graph: ModelGraph) -> list[Move]:
        if self._has_logp is None:  # once, since PyMC lists the stats before it sets up a chain
            self._has_logp = len(self.vars) == len(graph.inputs)
        stats = type(self).stats_dtypes_shapes.items()
        kept = {name: kind for name, kind in stats if self._has_logp or name != "model_logp"}
        dtypes = {name: dtype for name, (dtype, _) in kept.items()}
        self.__dict__.update(stats_dtypes_shapes=kept, stats_dtypes=[dtypes])
        return super()._build_moves(graph) + ([LogpMove(graph)] if self._has_logp else [])

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Draw this step's variables given the rest of the point, which is left unchanged."""
        started, used = time.perf_counter(), time.process_time()
        point, [stats] = super().step(point)
        stats["perf_counter_start"] = started
        stats["perf_counter_diff"] = time.perf_counter() - started
        stats["process_time_diff"] = time.process_time() - used
        return point, [stats]

    def _stats(self, infos: list[Any]) -> dict[str, Any]:
        (ending, depth, steps, index, accept, energy, error, worst), step = infos[0]
        state = self._chain.states[0]
        state["divergences"] += ending == DIVERGED and not self.tune
        stats = {
            "depth": depth,
            "tree_size": steps,
            "index_in_trajectory": index,
            "reached_max_treedepth": ending == DEEPEST and not self.tune,
            "diverging": ending == DIVERGED,
            "divergences": state["divergences"],
            "step_size": step.now,
            "step_size_bar": step.settled,
            "mean_tree_accept": accept,
            "energy": energy,
            "energy_error": error,
            "max_energy_error": worst,
        }
        return _Stats(stats, model_logp=infos[-1]) if self._has_logp else stats


class _Stats(dict[str, Any]):
    """PyMC pops the logp of a step that another follows, and would then record 0."""

    def pop(self, name: str, default: Any = None) -> Any:  # type: ignore[override]
        value, self[name] = self[name], np.nan
        return value
