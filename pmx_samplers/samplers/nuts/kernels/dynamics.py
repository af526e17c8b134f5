"""Hamiltonian dynamics, with momenta on the scale where the metric is the identity.

With A the metric's factor, a position q moves by Ap, and a momentum p by the force A′∇ log f.

Neal (2011), MCMC using Hamiltonian dynamics, in the Handbook of Markov Chain Monte Carlo.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.callback import attempt
from pmx_samplers.jit.native import leaf_kernel
from pmx_samplers.linalg.vectors import dot

POSITION, MOMENTUM, FORCE = range(3)
"""The rows of a point in phase space."""


class Differentiable(NamedTuple):
    """The callback behind `handle` maps `position` to `logp` and `gradient`. All are scratch."""

    handle: np.ndarray
    position: np.ndarray
    logp: np.ndarray
    gradient: np.ndarray


class Metric(NamedTuple):
    """A = diag(scales) · root, with AA′ near the covariance. `root` is symmetric, or is empty."""

    scales: np.ndarray
    root: np.ndarray


@leaf_kernel
def log_density(target: Differentiable) -> float:
    """At ``target.position``. NaN if it could not be computed."""
    return target.logp[0] if attempt(target.handle) else np.nan


@leaf_kernel
def force_of(metric: Metric, gradient: np.ndarray, force: np.ndarray) -> None:
    """Write A′∇ log f. A slope that has overflowed counts as 0, since any field is exact."""
    scales, root = metric
    for i in range(force.size):
        gradient[i] = gradient[i] if abs(gradient[i]) < np.inf else 0.0
        force[i] = 0.0 if root.size else scales[i] * gradient[i]
    for j in range(len(root)):
        weight = scales[j] * gradient[j]
        for i in range(force.size):
            force[i] += weight * root[j, i]


@leaf_kernel
def leapfrog(
    target: Differentiable, metric: Metric, phase: np.ndarray, step: float
) -> tuple[float, float]:
    """Advance `phase`. Return the log density there, and the kinetic energy on the way."""
    (scales, root), moved = metric, target.position
    position, momentum, force = phase[POSITION], phase[MOMENTUM], phase[FORCE]
    for i in range(position.size):
        momentum[i] += 0.5 * step * force[i]
        moved[i] = 0.0 if root.size else momentum[i]
    for j in range(len(root)):
        weight = momentum[j]
        for i in range(position.size):
            moved[i] += weight * root[j, i]
    for i in range(position.size):
        moved[i] = position[i] = position[i] + step * scales[i] * moved[i]
    logp = log_density(target)
    on_the_way = 0.5 * dot(momentum, momentum) if logp == -np.inf else 0.0
    force_of(metric, target.gradient, force)
    for i in range(position.size):
        momentum[i] += 0.5 * step * force[i]
    return logp, on_the_way
