"""Draws from a multivariate normal with a banded or sparse precision: the simulation smoother."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmx_samplers.distributions.bands import finite
from pmx_samplers.distributions.ordering import operands
from pmx_samplers.distributions.precision import stored_form
from pmx_samplers.jit.arrays import read_only, real_array
from pmx_samplers.linalg import sparse_batches
from pmx_samplers.linalg.banded import correlate
from pmx_samplers.linalg.banded_batches import checked_factor, solve_factored
from pmx_samplers.random.batches import Size, shape_of_draws


def precision_normal(
    precision: Any,
    location: ArrayLike | None = None,
    *,
    mu: ArrayLike | None = None,
    size: Size = None,
    rng: np.random.Generator | int | None = None,
) -> np.ndarray:
    """Draw from N(Ω⁻¹α, Ω⁻¹), or from N(μ, Ω⁻¹).

    Factors Ω = LDL′, in O(Tb²) for b sub-diagonals. Each draw is then μ + L′⁻¹D^(−½)ε with ε
    standard normal, in O(Tb) [1]_. A sparse Ω is factored in a fill-reducing order if that costs
    less. A seed gives the same draws, up to rounding, for any form of Ω.

    Parameters
    ----------
    precision : Tridiagonal, Banded, array_like or SciPy sparse matrix
        Ω, symmetric and positive definite. A matrix is read by `Banded.from_matrix`.
    location : array_like of shape (..., T) or scalar, optional
        The canonical parameter α = Ωμ.
    mu : array_like of shape (..., T) or scalar, optional
        The mean, in place of `location`. Zero if neither is given.
    size : int or tuple of int, optional
        The leading shape of the result, to which that of `location` or `mu` must broadcast.
    rng : numpy.random.Generator or seed, optional
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    numpy.ndarray of shape (*size, T)

    Raises
    ------
    numpy.linalg.LinAlgError
        If Ω is not positive definite. The message gives the row at which that shows.

    References
    ----------
    .. [1] Chan and Jeliazkov (2009), Efficient simulation and integrated likelihood estimation in
       state space models, International Journal of Mathematical Modelling and Numerical
       Optimisation 1, 101–120.

    Examples
    --------
    >>> precision_normal(Tridiagonal(np.full(500, 2.1), -1.0), np.ones(500), size=10).shape
    (10, 500)
    """
    if mu is not None and location is not None:
        raise ValueError("Pass either mu (the mean) or location (precision @ mean), not both.")
    stored = stored_form(precision)
    *pattern, entries = operands(stored)
    if not isinstance(entries, np.ndarray):
        raise TypeError(
            "The precision is symbolic, and precision_normal takes numbers. "
            "Use pm.draw(PrecisionMvNormal.dist(precision=...))."
        )
    length, entries = stored.shape[1], read_only(entries)
    if location is None:
        centre = _vectors(0.0 if mu is None else mu, length, "mu")
    else:
        centre = _vectors(location, length, "location")
    shape = shape_of_draws(size, centre.shape[:-1])

    draws = np.random.default_rng(rng).standard_normal((*shape, length))
    if pattern:
        draws = sparse_batches.correlate(pattern[0], entries, read_only(draws))
        if location is not None:
            centre = sparse_batches.solve(pattern[0], entries, read_only(centre))
    else:
        correlate(factor := checked_factor(entries), draws.reshape(-1, length))
        if location is not None:
            centre = solve_factored(factor, read_only(centre))
    draws += centre
    return draws


def _vectors(values: ArrayLike, length: int, name: str) -> np.ndarray:
    """`values` as an array of shape (..., T)."""
    vectors = finite(real_array(values, name), name)
    if vectors.shape[-1:] == (length,):
        return vectors
    if vectors.shape[-1:] in ((), (1,)):
        return np.broadcast_to(vectors, (*vectors.shape[:-1], length))
    raise ValueError(
        f"The precision has length {length}, but the last axis of {name} has length "
        f"{vectors.shape[-1]}. They must be equal."
    )
