"""A spike and slab over 1,000 correlated columns and 200 rows, simulated.

The coefficients are integrated out. With the factor of the k included columns at hand, the odds of
one more cost O(k²), whatever the number of rows.
"""

from collections.abc import Mapping

import numba
import numpy as np
import pymc as pm


def data(rows: int = 200, columns: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    for j in range(1, columns):
        x[:, j] = 0.6 * x[:, j - 1] + 0.8 * x[:, j]
    signal = x[:, 5 :: columns // 8] @ [2, -1.5, 1, -1, 0.7, -0.5, 0.4, 0.3]
    return x, signal + rng.normal(size=rows)


X, Y = data()


def model(x: np.ndarray = X, y: np.ndarray = Y) -> pm.Model:
    with pm.Model() as found:
        included = pm.Bernoulli("included", pm.Beta("share", 1, 50), shape=x.shape[1])
        beta = pm.Deterministic("beta", included * pm.Normal("slab", shape=x.shape[1]))
        pm.Normal("y", x @ beta, pm.InverseGamma("noise", 1, 1) ** 0.5, observed=y)
    return found


def watched(draws: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """With the coefficients that are truly in."""
    return [draws["noise"], draws["share"], draws["beta"][..., 5 :: X.shape[1] // 8]]


@numba.njit(fastmath=True)
def extend(
    products: tuple[np.ndarray, ...], factor: tuple[np.ndarray, ...], k: int, j: int, noise: float
) -> float:
    """Write column j as row k of the factor, and return its log Bayes factor."""
    (gram, xy), (active, root, w) = products, factor
    pivot, rest = gram[j, j] + noise, xy[j]
    for i in range(k):
        entry = gram[active[i], j]
        for m in range(i):
            entry -= root[i, m] * root[k, m]
        root[k, i] = entry / root[i, i]
        pivot -= root[k, i] ** 2
        rest -= root[k, i] * w[i]
    active[k], root[k, k], w[k] = j, np.sqrt(pivot), rest / np.sqrt(pivot)
    return 0.5 * (np.log(noise / pivot) + w[k] ** 2 / noise)


@numba.njit(fastmath=True)
def chain(x: np.ndarray, y: np.ndarray, sweeps: int, rng: np.random.Generator) -> np.ndarray:
    (n, p), products = x.shape, (x.T @ x, x.T @ y)
    factor = active, root, w = np.zeros(p + 1, np.int64), np.zeros((p + 1, p + 1)), np.zeros(p + 1)
    k, included, noise, share = 0, np.zeros(p, np.bool_), y.var(), 0.01
    kept = np.zeros((sweeps, p + 2))
    for row in kept:
        odds = np.log(share / (1 - share))
        for j in range(p):
            if included[j] or j == 0:
                k = 0
                for other in np.flatnonzero(included):
                    if other != j:
                        extend(products, factor, k, other, noise)
                        k += 1
            included[j] = rng.logistic() < odds + extend(products, factor, k, j, noise)
            k += included[j]
        residual = y.copy()
        for i in range(k - 1, -1, -1):
            value = w[i] + np.sqrt(noise) * rng.standard_normal()
            for m in range(i + 1, k):
                value -= root[m, i] * row[active[m]]
            row[active[i]] = value / root[i, i]
            residual -= row[active[i]] * x[:, active[i]]
        row[p] = noise = (residual @ residual + 2) / rng.chisquare(n + 2)
        row[p + 1] = share = rng.beta(1 + k, 50 + p - k)
    return kept


def by_hand(sweeps: int, seed: int) -> dict[str, np.ndarray]:
    kept = chain(X, Y, sweeps, np.random.default_rng(seed))
    return {"beta": kept[:, :-2], "noise": kept[:, -2], "share": kept[:, -1]}
