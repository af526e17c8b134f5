"""The factors of `crossed` under a Bernoulli: is the rating above 3?

All levels of a factor make a Newton proposal at once, and each is accepted on its own terms. The
shift between the factor and the intercept, which the likelihood cannot see, is drawn exactly.
A sweep is one pass of the likelihood for each factor.
"""

import numba
import numpy as np
import pymc as pm

from yardsticks import crossed

watched = crossed.watched


def model(is_centred: bool = True) -> pm.Model:
    y, levels = crossed.data()
    with pm.Model() as logit:
        pm.Bernoulli("y", logit_p=crossed.predictor(levels, is_centred), observed=y > 3)
    return logit


@numba.njit(fastmath=True)
def likelihood(y: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's log likelihood, and its derivative."""
    odds = np.exp(eta)
    return y * eta - np.log(1 + odds), y - odds / (1 + odds)


@numba.njit(fastmath=True)
def sweep(
    rows: tuple[np.ndarray, ...],
    levels: np.ndarray,
    counts: tuple[np.ndarray, ...],
    effects: tuple[np.ndarray, ...],
    sd: np.ndarray,
    mu: float,
    is_climbing: bool,
    rng: np.random.Generator,
) -> float:
    y, eta, logp, slope = rows
    for k, level in enumerate(levels):
        effect, prior = effects[k], sd[k] ** -2
        precision, gradient = 0.2 * counts[k] + prior, -prior * effect
        for i in range(y.size):
            gradient[level[i]] += slope[i]
        z = rng.standard_normal(effect.size)
        step = gradient / precision + z / np.sqrt(precision)
        new_eta = eta + step[level]
        new_logp, new_slope = likelihood(y, new_eta)
        gradient, gain = -prior * (effect + step), -prior * step * (effect + step / 2)
        for i in range(y.size):
            gradient[level[i]] += new_slope[i]
            gain[level[i]] += new_logp[i] - logp[i]
        gain += 0.5 * (z**2 - precision * (step + gradient / precision) ** 2)
        accepted = (np.log(rng.random(effect.size)) < gain) | is_climbing
        effect += step * accepted
        for i in range(y.size):
            if accepted[level[i]]:
                eta[i], logp[i], slope[i] = new_eta[i], new_logp[i], new_slope[i]
        weight = effect.size * prior + 1 / 25
        shift = (effect.sum() * prior - mu / 25) / weight + rng.normal() / np.sqrt(weight)
        mu += shift
        effect -= shift
        proposal = np.sqrt(effect @ effect / rng.chisquare(effect.size - 1))
        if np.log(rng.random()) < 0.5 * (sd[k] ** 2 - proposal**2):
            sd[k] = proposal
    return mu


def by_hand(sweeps: int, seed: int) -> dict[str, np.ndarray]:
    (y, levels), rng = crossed.data(), np.random.default_rng(seed)
    counts, y = tuple(np.bincount(level) * 1.0 for level in levels), 1.0 * (y > 3)
    effects, sd = tuple(0 * count for count in counts), np.full(len(levels), 0.5)
    rows, mu, kept = (y, 0 * y, *likelihood(y, 0 * y)), 0.0, []
    for t in range(sweeps):
        mu = sweep(rows, levels, counts, effects, sd, mu, t < 20, rng)
        kept.append((mu, sd.copy(), effects[1].copy()))
    return dict(zip(["mu", "sd", "effect1"], map(np.array, zip(*kept, strict=True)), strict=True))
