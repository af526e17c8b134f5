"""Draws of scalars of any shape of density, by rejection under a step function."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.density import require_continuous
from pmx_samplers.conditionals.model import ModelGraph
from pmx_samplers.conditionals.scales import Scale, scale_of
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.kernels.density import checked_bounds
from pmx_samplers.kernels.piecewise import checked_bins
from pmx_samplers.steps.arguments import Variables
from pmx_samplers.steps.base import Update
from pmx_samplers.steps.bin_updates import ElementUpdate
from pmx_samplers.steps.rejection import RejectionStep

_MAX_CELLS = 20_000_000  # elements × bins of a variable: under 2 GB in all
_EXTRA_BINS = 400  # an element's tuning history, and the bins that learning and refinement add


class PiecewiseRejection(RejectionStep):
    """Draw continuous variables element by element, whatever the shape of their conditionals.

    The envelope is a step function on PyMC's unconstrained scale, whose worst bins are halved,
    with two infinite bins that fall like 1/x², so that no tail is cut off. A Metropolis–Hastings
    correction [1]_ follows each draw: a bin that is too low costs mixing and never correctness.
    Elements that are independent given the rest share each evaluation of the logp.

    If a conditional reads no other variable, its envelope is built once from a fine scan.
    Otherwise it is rebuilt in each sweep, from nodes that are frozen after tuning.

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
        PyMC's usual `model`, `rng`, `initial_point`, `compile_kwargs` and `blocked`.

    Notes
    -----
    The sampler stats are ``proposals``, ``envelope_exceeded`` and ``stalled``.

    References
    ----------
    .. [1] Tierney (1994), Markov chains for exploring posterior distributions, Annals of
       Statistics 22, 1701–1728, section 2.3.4.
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

    def _build(self, graph: ModelGraph) -> list[Update]:
        require_continuous(self._rvs, "PiecewiseRejection")
        updates: list[Update] = []
        for rv in self._rvs:
            size = graph.point[graph.inputs[rv].name].size
            if size * (self._bins + _EXTRA_BINS) > _MAX_CELLS:
                raise UnsupportedModelError(
                    f"'{rv.name}' has {size:,} elements, and PiecewiseRejection is limited to "
                    f"elements × (bins + {_EXTRA_BINS}) ≤ {_MAX_CELLS:,}; lower bins, or use NUTS"
                )
            if size:
                scale = scale_of(graph, rv)
                interval = self._interval(rv, scale)
                updates.append(
                    ElementUpdate(self, graph, rv, scale, interval, self._bins, self._stream)
                )
        return updates

    def _interval(self, rv: Variable, scale: Scale) -> np.ndarray:
        """A row for each element: the ends of its equal bins, or NaN where one is infinite."""
        lower, upper = scale.lower, scale.upper
        if self._bounds is not None:
            if scale.transform and not scale.logarithmic:
                raise UnsupportedModelError(
                    f"bounds cannot be carried through the {scale.transform} transform of "
                    f"'{rv.name}'; leave them out"
                )
            lower, upper = np.maximum(lower, self._bounds[0]), np.minimum(upper, self._bounds[1])
            if np.any(lower >= upper):
                raise ValueError(f"bounds lie outside the support of '{rv.name}'")
        return np.where(np.isfinite(upper - lower), [lower, upper], np.nan).T
