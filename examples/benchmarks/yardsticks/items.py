"""Item response with two parameters an item: 2,000 persons, 40 items, simulated.

All persons move at once, then all items, each accepted on its own terms. Then come the shift and
the stretch of the scale, which the likelihood cannot see. A sweep is two passes of the likelihood.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from scipy.special import expit, logit

from yardsticks.crossed_logit import likelihood

ITEM_PRIOR = np.array([4, 0.25])  # the precisions of log a and b


def data(persons: int = 2000, items: int = 40) -> np.ndarray:
    r = np.random.default_rng(0)
    ability, a, b = r.normal(size=(persons, 1)), r.lognormal(0, 0.4, items), r.normal(size=items)
    return 1.0 * (r.random((persons, items)) < expit(a * (ability - b)))


def model(*sizes: int) -> pm.Model:
    y = data(*sizes)
    with pm.Model() as m:
        ability = pm.Normal("ability", shape=len(y))
        a, b = pm.LogNormal("a", 0, 0.5, shape=y.shape[1]), pm.Normal("b", 0, 2, shape=y.shape[1])
        pm.Bernoulli("y", logit_p=a * (ability[:, None] - b), observed=y)
    return m


def watched(draws: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    return [draws["a"], draws["b"]]


def item_gradient(slope: np.ndarray, ability: np.ndarray, item: np.ndarray) -> np.ndarray:
    a, total = np.exp(item[:, 0]), slope.sum(0)
    return np.c_[a * (ability @ slope - item[:, 1] * total), -a * total] - ITEM_PRIOR * item


def by_hand(sweeps: int, seed: int) -> dict[str, np.ndarray]:
    y, rng = data(), np.random.default_rng(seed)

    def evaluate(ability: np.ndarray, item: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return likelihood(y, np.exp(item[:, 0]) * (ability[:, None] - item[:, 1]))

    ability, kept = (y.sum(1) - y.sum(1).mean()) / y.sum(1).std(), []
    item = np.c_[np.zeros(y.shape[1]), -logit(y.mean(0))]
    logp, slope = evaluate(ability, item)
    for t in range(sweeps):
        a = np.exp(item[:, 0])
        if t < 250:  # learn the curvatures
            w, d = np.abs(slope) * (1 - np.abs(slope)) * a**2, ability[:, None] - item[:, 1]
            curvature, cross = 1 + w.sum(1), -(w * d).sum(0)
            H = np.c_[(w * d * d).sum(0), cross, cross, w.sum(0)].reshape(-1, 2, 2) + np.diag(
                ITEM_PRIOR
            )
            S = np.linalg.inv(H)
            root = np.linalg.cholesky(S)

        z = rng.normal(size=len(y))
        step = (slope @ a - ability) / curvature + z / np.sqrt(curvature)
        new_logp, new_slope = evaluate(ability + step, item)
        back = step + (new_slope @ a - ability - step) / curvature
        gain = (
            (new_logp - logp).sum(1)
            - step * (ability + step / 2)
            + (z**2 - curvature * back**2) / 2
        )
        ok = np.log(rng.random(len(y))) < gain
        ability, logp[ok], slope[ok] = ability + ok * step, new_logp[ok], new_slope[ok]

        z = rng.normal(size=item.shape)
        h = 0.2 if t < 30 or t % 4 == 0 else 1  # a full Newton step sticks in the tails
        step = h * np.matvec(S, item_gradient(slope, ability, item)) + np.sqrt(
            h * (2 - h)
        ) * np.matvec(root, z)
        new_logp, new_slope = evaluate(ability, item + step)
        back = step + h * np.matvec(S, item_gradient(new_slope, ability, item + step))
        gain = (z**2 - back * np.matvec(H, back) / (h * (2 - h))).sum(1) / 2
        gain -= (step * (item + step / 2)) @ ITEM_PRIOR
        ok = (np.log(rng.random(len(item))) < gain + (new_logp - logp).sum(0)) | (t < 30)
        item = item + ok[:, None] * step
        logp, slope = np.where(ok, new_logp, logp), np.where(ok, new_slope, slope)

        weight = len(y) + len(item) / 4
        shift = rng.normal(-(ability.sum() + item[:, 1].sum() / 4) / weight, weight**-0.5)
        ability, item[:, 1] = ability + shift, item[:, 1] + shift
        square, stretch, now = ability @ ability + item[:, 1] @ item[:, 1] / 4, 0.0, -np.inf
        for jump in [0, *rng.normal(0, 1.7 / np.sqrt(len(y)), 8)]:
            s = stretch + jump
            new = (
                (len(y) + len(item)) * s
                - square * np.exp(2 * s) / 2
                - 2 * ((item[:, 0] - s) ** 2).sum()
            )
            if np.log(rng.random()) < new - now:
                stretch, now = s, new
        ability, item = ability * np.exp(stretch), item * [1, np.exp(stretch)] - [stretch, 0]
        kept.append(item)
    return {"a": np.exp(np.array(kept)[..., 0]), "b": np.array(kept)[..., 1]}
