"""Powers that make a density nearly normal (Box and Cox 1964)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmx_samplers.kernels.density import EXCEEDED, Density, EnvelopeError, from_original
from pmx_samplers.kernels.native import stream_of
from pmx_samplers.kernels.ratio_of_uniforms import Envelope, draw_points

_PILOT_DRAWS = 4000
_PILOT_PROPOSALS = 100_000
_POWERS = (-2.0, 2.0)


def requested_powers(box_cox: Any, positive: np.ndarray) -> np.ndarray:
    """A user's `box_cox` as a power for each coordinate: NaN for none, and 0 for "auto"."""
    if isinstance(box_cox, str) and box_cox == "auto":
        return np.where(positive, 0.0, np.nan)
    try:
        powers = np.broadcast_to(np.array(box_cox, dtype=float), positive.shape)
    except (TypeError, ValueError):
        powers = np.full(positive.shape, np.inf)
    if np.isinf(powers).any():
        raise ValueError(
            f'box_cox must be "auto", a finite power, or a power or None for each of the '
            f"{positive.size} coordinates, not {box_cox!r}."
        )
    if (wrong := np.flatnonzero(~positive & ~np.isnan(powers))).size:
        raise ValueError(
            f"box_cox needs a lower bound, and coordinate {wrong[0]} has none. "
            'Give it the power None, or pass box_cox="auto".'
        )
    return powers


def choose_powers(density: Density, start: np.ndarray, search: Callable[..., Envelope]) -> Envelope:
    """Replace each power in ``density.axes``, 0 on entry, by a better one. Returns the envelope.

    The powers maximise the likelihood that a pilot sample, drawn on the log scale, is normal once
    transformed. They are kept if their envelope is smaller than that of the logs. `start` is on
    the original scale, and ``search(density, starts)`` finds an envelope.
    """
    from scipy import optimize

    axes = density.axes
    chosen = ~np.isnan(axes["power"])
    of_logs = search(density, [from_original(axes, start)])
    pilot = _pilot(density, of_logs)
    if not chosen.any() or len(pilot) < 10 * start.size:
        return of_logs

    zeros = np.zeros(chosen.sum())
    centered = pilot - pilot.mean(axis=0)
    with np.errstate(all="ignore"):
        best = optimize.minimize(
            _log_spread, zeros, (centered, chosen), "Powell", bounds=[_POWERS] * zeros.size
        )
    axes["power"][chosen] = np.round(best.x, 3)
    try:
        of_powers = search(density, [from_original(axes, start)])
        if of_powers.log_volume < of_logs.log_volume:
            return of_powers
    except EnvelopeError:
        pass  # a power that suits the body may leave a pole, which the log never does
    axes["power"][chosen] = 0.0
    return of_logs


def _pilot(density: Density, envelope: Envelope) -> np.ndarray:
    rng = np.random.default_rng(0)
    z = np.empty(envelope.center.size)
    draws = np.empty((_PILOT_DRAWS, z.size))
    count, budget, outcome = 0, _PILOT_PROPOSALS, EXCEEDED
    while outcome == EXCEEDED and count < len(draws):  # a rough sample will do
        outcome, good, used, _ = draw_points(
            density, envelope, draws[count:], z, budget, stream_of(rng)
        )
        count, budget = count + good + (outcome == EXCEEDED), budget - used
    return draws[:count]


def _log_spread(powers: np.ndarray, centered: np.ndarray, chosen: np.ndarray) -> float:
    """Minus the profile log likelihood. With the logs centered, the Jacobian's term is zero."""
    from scipy import special

    logs, transformed = centered[:, chosen], centered.copy()
    transformed[:, chosen] = logs * special.exprel(powers * logs)
    spread = np.linalg.slogdet(np.atleast_2d(np.cov(transformed.T))).logabsdet
    return float(spread) if np.isfinite(spread) else 1e300
