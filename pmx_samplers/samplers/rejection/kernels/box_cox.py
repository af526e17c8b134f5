"""Powers that make a density nearly normal (Box and Cox 1964)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmx_samplers.core.kernels.density import POWER, Density, EnvelopeError, from_original
from pmx_samplers.samplers.rejection.kernels.box_search import trial_draws
from pmx_samplers.samplers.rejection.kernels.ratio_of_uniforms import Envelope

_PILOT = (4000, 100_000)  # draws and proposals
_POWERS = (-2.0, 2.0)


def set_powers(axes: np.ndarray, box_cox: Any, kinds: np.ndarray) -> None:
    """Write a user's `box_cox` to `axes`, with 0 for "auto".

    `kinds` has the kind that each axis gets with a power; PLAIN if it has no lower bound.
    """
    positive = kinds >= POWER
    if isinstance(box_cox, str) and box_cox == "auto":
        box_cox = [0.0 if x else None for x in positive]
    try:
        powers = np.broadcast_to(np.array(box_cox, dtype=float), positive.shape)
    except (TypeError, ValueError):
        powers = np.full(positive.shape, np.inf)
    if np.isinf(powers).any():
        raise ValueError(
            f'box_cox must be "auto", a finite power, or a power or None for each of the '
            f"{positive.size} coordinates, not {box_cox!r}."
        )
    given = ~np.isnan(powers)  # NumPy reads None as NaN
    if (wrong := np.flatnonzero(given & ~positive)).size:
        raise ValueError(
            f"box_cox needs a lower bound, and coordinate {wrong[0]} has none. "
            'Give it the power None, or pass box_cox="auto".'
        )
    axes["kind"][given], axes["power"][given] = kinds[given], powers[given]


def choose_powers(density: Density, start: np.ndarray, search: Callable[..., Envelope]) -> Envelope:
    """Replace each power in ``density.axes`` by a good one. Returns the envelope.

    The powers maximise the likelihood that a pilot sample, drawn on the log scale, is normal once
    transformed. They are kept if their envelope is smaller than that of the logs. `start` is on
    the original scale, and ``search(density, starts)`` finds an envelope.
    """
    from scipy import optimize

    axes = density.axes
    axes["power"] = 0.0
    chosen = axes["kind"] >= POWER
    of_logs = search(density, [from_original(axes, start)])
    pilot = np.vstack([of_logs.center, trial_draws(density, of_logs, *_PILOT)[0]])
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


def _log_spread(powers: np.ndarray, centered: np.ndarray, chosen: np.ndarray) -> float:
    """Minus the profile log likelihood. With the logs centered, the Jacobian's term is zero."""
    from scipy import special

    logs, transformed = centered[:, chosen], centered.copy()
    transformed[:, chosen] = logs * special.exprel(powers * logs)
    spread = np.linalg.slogdet(np.atleast_2d(np.cov(transformed.T))).logabsdet
    return float(spread) if np.isfinite(spread) else 1e300
