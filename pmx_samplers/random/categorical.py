"""Categorical draws from unnormalised weights or log weights."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmx_samplers.jit.arrays import read_only, real_array
from pmx_samplers.jit.native import stream_of
from pmx_samplers.random.batches import Size, shape_of_draws
from pmx_samplers.random.kernels.categorical_rows import draw_rows


def categorical(
    p: ArrayLike | None = None,
    *,
    log_p: ArrayLike | None = None,
    size: Size = None,
    rng: np.random.Generator | int | None = None,
) -> Any:
    """Draw zero-based indices, k with probability pₖ / Σⱼ pⱼ.

    A few draws from a vector invert its cumulative sum; many share one alias table [1]_ [2]_.

    Parameters
    ----------
    p : array_like of shape (..., K), optional
        Weights, which need not sum to 1. A weight of 0 is never drawn.
    log_p : array_like of shape (..., K), optional
        Log weights, in place of `p`. Only their differences matter, and −inf is never drawn.
    size : int or tuple of int, optional
        The shape of the result, to which the weights' leading axes must broadcast. By default,
        one draw for each vector of weights.
    rng : numpy.random.Generator or seed, optional
        Anything that `numpy.random.default_rng` accepts.

    Returns
    -------
    numpy.ndarray of int64
        The indices; a scalar for one vector of weights and no `size`.

    Raises
    ------
    ValueError
        If a weight is negative, NaN or +inf, or all the weights of a vector are zero.

    References
    ----------
    .. [1] Walker (1977), An efficient method for generating discrete random variables with general
       distributions, ACM Transactions on Mathematical Software 3, 253–256.
    .. [2] Vose (1991), A linear algorithm for generating random numbers with a given distribution,
       IEEE Transactions on Software Engineering 17, 972–975.

    Examples
    --------
    >>> categorical(log_p=[[-1e4, -np.inf], [-np.inf, 3.0]])
    array([0, 1])
    """
    if (p is None) == (log_p is None):
        raise TypeError("Pass exactly one of p (weights) and log_p (log weights).")
    in_logs = p is None
    name = "log_p" if in_logs else "p"
    weights = real_array(log_p if in_logs else p, name)
    if weights.ndim == 0 or weights.shape[-1] == 0:
        raise ValueError(
            f"{name} needs at least one weight on its last axis, but has shape {weights.shape}."
        )
    shape = shape_of_draws(size, weights.shape[:-1])
    weights = _without_repeats(weights)
    batch = weights.shape[:-1]

    # Draw with the axes along which the weights change first, so that each vector is set up once.
    padded = (1,) * (len(shape) - len(batch)) + batch
    order = sorted(range(len(shape)), key=lambda axis: padded[axis] == 1)
    repeats = math.prod(length for length, own in zip(shape, padded, strict=True) if own == 1)
    table = read_only(weights.reshape(-1, weights.shape[-1]))
    draws = np.empty((len(table), repeats), dtype=np.int64)
    rng = np.random.default_rng(rng)
    with rng.bit_generator.lock:
        invalid = draw_rows(table, in_logs, draws, stream_of(rng))
    if invalid >= 0:
        raise ValueError(_complaint(name, table[invalid], np.unravel_index(invalid, batch)))

    draws = draws.reshape([shape[axis] for axis in order])
    draws = draws.transpose([order.index(axis) for axis in range(len(shape))])
    return draws[()] if size is None and not shape else np.asarray(draws, order="C")


def _without_repeats(weights: np.ndarray) -> np.ndarray:
    """Shrink to length 1 each leading axis that `numpy.broadcast_to` has stretched."""
    return weights[tuple(slice(None if stride else 1) for stride in weights.strides[:-1])]


def _complaint(name: str, row: np.ndarray, position: tuple[Any, ...]) -> str:
    """Why `row`, found at `position` in the batch, defines no distribution."""
    if name == "log_p":
        lowest, rule = -np.inf, "Log weights must be finite or −inf."
    else:
        lowest, rule = 0.0, "Weights must be finite and not negative; pass log weights as log_p."
    invalid = np.flatnonzero(~((row >= lowest) & (row < np.inf)))
    leading = "".join(f"{index}, " for index in position)
    if invalid.size:
        return f"{name}[{leading}{invalid[0]}] is {row[invalid[0]]}. {rule}"
    return (
        f"Every entry of {name}[{leading}:] is {lowest:g}, so there is nothing to draw. "
        "If the weights underflowed, compute them in logs and pass log_p."
    )
