"""A horseshoe on the data of `selection.py`.

The global scale is drawn with the coefficients and the noise integrated out (Johndrow, Orenstein
and Bhattacharya 2020), the coefficients through a rows × rows system (Bhattacharya, Chakraborty and
Mallick 2016), and all local scales at once by slicing. A sweep costs O(rows² × columns).
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from scipy.linalg import cho_solve, cholesky, solve_triangular

from yardsticks.selection import data


def model() -> pm.Model:
    X, y = data()
    with pm.Model() as m:
        sigma, tau = pm.InverseGamma("noise", 1, 1) ** 0.5, pm.HalfCauchy("tau", 1)
        beta = pm.Normal("beta", 0, sigma * tau * pm.HalfCauchy("local", 1, shape=X.shape[1]))
        pm.Normal("y", X @ beta, sigma, observed=y)
    return m


def watched(draws: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    step = draws["beta"].shape[-1] // 8
    return [draws["noise"], np.log(draws["tau"]), draws["beta"][..., 5::step]]


def marginal(
    kernel: np.ndarray, y: np.ndarray, tau: float
) -> tuple[float, float, np.ndarray, float]:
    L = cholesky(np.eye(len(y)) + tau**2 * kernel, lower=True, check_finite=False)
    square = 2 + (solve_triangular(L, y, lower=True, check_finite=False) ** 2).sum()
    logp = (
        np.log(tau / (1 + tau**2)) - np.log(L.diagonal()).sum() - (len(y) / 2 + 1) * np.log(square)
    )
    return logp, tau, L, square


def by_hand(sweeps: int, seed: int) -> dict[str, np.ndarray]:
    (X, y), rng = data(), np.random.default_rng(seed)
    (n, p), tau, kept = X.shape, 0.01, []
    local = np.ones(p)
    for _ in range(sweeps):
        scaled = X * local
        kernel = scaled @ scaled.T
        now = marginal(kernel, y, tau)
        for _ in range(2):
            new = marginal(kernel, y, now[1] * rng.lognormal(0, 0.6))
            now = new if np.log(rng.random()) < new[0] - now[0] else now
        _, tau, L, square = now
        sigma, scale = np.sqrt(square / rng.chisquare(n + 2)), tau * local
        prior = scale * rng.normal(size=p)
        misfit = cho_solve(
            (L, True), y / sigma - X @ prior - rng.normal(size=n), check_finite=False
        )
        beta = sigma * (prior + scale**2 * (misfit @ X))
        rate, precision = (beta / sigma / tau) ** 2 / 2, local**-2
        for _ in range(3):
            bound = (1 + precision) / rng.random(p) - 1
            precision = -np.log1p(rng.random(p) * np.expm1(-rate * bound)) / rate
        local = precision**-0.5
        kept.append((sigma**2, tau, beta))
    return dict(zip(["noise", "tau", "beta"], map(np.array, zip(*kept, strict=True)), strict=True))
