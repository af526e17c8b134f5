"""The map y = Ω⁻¹α + L′⁻¹D^(−½)u, which carries a standard normal u to N(Ω⁻¹α, Ω⁻¹)."""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.native import kernel
from pmx_samplers.linalg.banded import POSITIVE_DEFINITE
from pmx_samplers.linalg.gaussian import Factor, Solver, pivot_tolerance, root_pivots


class Frame(NamedTuple):
    """The factor of Ω, L⁻¹α and √D. Where Ω has no factor, its `log_determinant` is NaN."""

    factor: Factor
    shift: np.ndarray
    roots: np.ndarray
    log_determinant: float


@kernel
def frame_of(solver: Solver, storage: np.ndarray, location: np.ndarray) -> Frame:
    """From Ω and α."""
    shift, tolerance = location.copy(), pivot_tolerance(location.size, False)
    factor, log_determinant, failure = solver.eliminate(storage, shift, tolerance)
    if failure != POSITIVE_DEFINITE or not abs(log_determinant) < np.inf:
        return Frame(factor, shift, shift, np.nan)
    return Frame(factor, shift, root_pivots(factor), log_determinant)


@kernel
def carried(frame: Frame, u: np.ndarray) -> np.ndarray:
    """y, given u."""
    y, (factor, shift, roots, _) = np.empty(u.size), frame
    for t in range(u.size):
        y[t] = shift[t] + roots[t] * u[t]
    factor.back_substitute(y)
    return y


@kernel
def standardised(frame: Frame, y: np.ndarray) -> np.ndarray:
    """u, given y."""
    u, (_, shift, roots, _) = frame.factor.times_upper(y), frame
    for t in range(u.size):
        u[t] = (u[t] - shift[t]) / roots[t]
    return u


@kernel
def pull_back(frame: Frame, gradient: np.ndarray) -> None:
    """Turn a gradient in y into that in u."""
    factor, _, roots, _ = frame
    factor.forward_substitute(gradient)
    for t in range(gradient.size):
        gradient[t] /= roots[t]
