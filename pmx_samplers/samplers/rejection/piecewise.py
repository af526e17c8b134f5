"""Draws of scalars of any shape of density, by rejection under a step function."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.core.arguments import Variables
from pmx_samplers.core.kernels.density import checked_bounds
from pmx_samplers.core.move import Move
from pmx_samplers.core.requirements import require_continuous
from pmx_samplers.core.scales import CIRCULAR, Scale, scale_of
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.rejection.analysis import ElementwiseTarget
from pmx_samplers.samplers.rejection.kernels.bin_method import BinMethod
from pmx_samplers.samplers.rejection.kernels.piecewise import checked_bins
from pmx_samplers.samplers.rejection.move import RejectionMove
from pmx_samplers.samplers.rejection.step import RejectionStep

_MAX_CELLS = 20_000_000  # elements × bins of a variable: under 2 GB in all
_EXTRA_BINS = 400  # an element's tuning history, and the bins that learning and refinement add
_SCAN_NODES_PER_BIN = 20
_SCAN_NODES_IN_ALL = 500_000  # shared by the elements of a long vector


class PiecewiseRejection(RejectionStep):
    """Draw continuous variables element by element, whatever the shape of their conditionals.

    The envelope is a step function on PyMC's unconstrained scale, whose worst bins are halved,
    with two infinite bins that fall like 1/x², so that no tail is cut off. A Metropolis–Hastings
    correction follows each draw: a bin that is too low costs mixing and never correctness.
    Elements that are independent given the rest share each evaluation of the logp.

    If a conditional reads no other variable, its envelope is built once from a fine grid search.
    Otherwise it is rebuilt in each sweep, from nodes that are frozen after tuning. Slice moves,
    which need no bins, reach what a grid search has missed.

    Parameters
    ----------
    vars
        Continuous free variables, or their names.
    bins : int, default 100
        The number of equal bins to start from.
    bounds : (lower, upper), optional
        Where to lay them, on the variables' own scale. By default the support if that is finite,
        and otherwise the range seen in tuning. Values outside are still drawn.
    **options
        `carry`, for jumps between modes; and PyMC's usual `model`, `rng`, `initial_point`,
        `compile_kwargs` and `blocked`.

    See Also
    --------
    RatioOfUniforms : For the sampler stats, the correction and the slice moves.

    Examples
    --------
    >>> with pm.Model():
    ...     x = pm.Uniform("x", 0, 10)
    ...     comb = pm.Potential("comb", 20 * pm.math.cos(2 * np.pi * x))
    ...     idata = pm.sample(step=PiecewiseRejection(x), chains=1, progressbar=False)
    >>> np.unique(idata.posterior["x"].round()).size  # all modes, from 0 to 10
    11
    """

    name = "piecewise_rejection"
    default_blocked = True
    _advice = "Raise bins, or set bounds around the region that matters."

    def __init__(
        self,
        vars: Variables,
        *,
        bins: int = 100,
        bounds: tuple[float | None, float | None] | None = None,
        **options: Any,
    ) -> None:
        self._bins = checked_bins(bins)
        self._bounds = None if bounds is None else checked_bounds(bounds, 1)
        super().__init__(vars, **options)

    def _build(self, graph: ModelGraph) -> list[Move]:
        require_continuous(self._rvs, "PiecewiseRejection")
        moves: list[Move] = []
        for rv in self._rvs:
            size = graph.size([rv])
            if size * (self._bins + _EXTRA_BINS) > _MAX_CELLS:
                raise UnsupportedModelError(
                    f"'{rv.name}' has {size:,} elements, and PiecewiseRejection is limited to "
                    f"elements × (bins + {_EXTRA_BINS}) ≤ {_MAX_CELLS:,}; lower bins, or use "
                    "CompiledNUTS"
                )
            if size:
                moves += self._by_colour(graph, rv, size)
        return moves

    def _by_colour(self, graph: ModelGraph, rv: Variable, size: int) -> Iterator[Move]:
        scale = scale_of(graph, rv)
        even, bounded = self._even_nodes(rv, scale)
        target = ElementwiseTarget(graph, rv)
        moving = target.program.is_moving or len(target.batches) > 1
        count = max(min(_SCAN_NODES_PER_BIN * self._bins, _SCAN_NODES_IN_ALL // size), 100)
        fine = (20.0 if scale.logarithmic else 1e8, count)
        for own, density in target.batches:
            method = BinMethod(density, moving, even[own], bounded[own], *fine)
            yield RejectionMove(target, method, own, self._random, "PiecewiseRejection")

    def _even_nodes(self, rv: Variable, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """For each element the edges of equal bins, unconstrained, and whether it has any."""
        lower, upper = scale.lower, scale.upper
        if self._bounds is not None:
            if scale.transform not in (None, CIRCULAR) and not scale.logarithmic:
                raise UnsupportedModelError(
                    f"bounds cannot be carried through the {scale.transform} transform of "
                    f"'{rv.name}'; leave them out"
                )
            lower, upper = np.maximum(lower, self._bounds[0]), np.minimum(upper, self._bounds[1])
            if np.any(lower >= upper):
                raise ValueError(f"bounds lie outside the support of '{rv.name}'")
        inside = 0.01 / self._bins
        fractions = np.clip(np.linspace(0.0, 1.0, self._bins + 1), inside, 1.0 - inside)
        bounded = np.isfinite(upper - lower)
        with np.errstate(all="ignore"):
            nodes = scale.unconstrained(lower[:, None] + np.outer(upper - lower, fractions))
        return np.where(bounded[:, None], nodes, 0.0), bounded
