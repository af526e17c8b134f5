"""What an expert makes of a model for nutpie: discrete variables summed out, funnels undone.

Each function takes the model as a user wrote it, for its data.
"""

from collections.abc import Callable
from typing import Any

import gallery
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

ORDERED = pm.distributions.transforms.ordered


def data(model: pm.Model, name: str = "y") -> np.ndarray:
    """Observations, or a `pm.Data`."""
    return np.asarray(model.rvs_to_values.get(model[name], model[name]).eval())


def change_point(model: pm.Model) -> None:
    early, late = pm.Gamma("early", 4, 1), pm.Gamma("late", 1, 2)
    total = data(model).cumsum()
    count = np.arange(1, total.size + 1)
    before = total * pt.log(early) - count * early
    after = (total[-1] - total) * pt.log(late) - (count[-1] - count) * late
    pm.Potential("y", pt.logsumexp(before + after))


def robust_change(model: pm.Model) -> None:
    a, b = pm.Normal("a", 0, 3, shape=2), pm.Normal("b", 0, 3, shape=2)
    sigma, nu = pm.HalfNormal("sigma", 2, shape=2), pm.Gamma("nu", 2, 0.1)
    mean = a[:, None] + b[:, None] * data(model, "x")
    sides = pm.logp(pm.StudentT.dist(nu, mu=mean, sigma=sigma[:, None]), data(model))
    pm.Potential("y", sides[1].sum() + pt.logsumexp((sides[0] - sides[1]).cumsum()[9:-10]))


def mixture(model: pm.Model) -> None:
    w, mu = pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", [-4, 0, 4], 1)
    pm.NormalMixture("y", w, mu, tau=pm.Gamma("tau", 2, 1, shape=3), observed=data(model))


def _two_components(w: list[Any], means: list[int], size: int | None) -> tuple[Any, Any, Any]:
    w, mu = pm.Dirichlet("w", w), pm.Normal("mu", 0, 3, shape=2, transform=ORDERED, initval=means)
    return w, mu, pm.HalfNormal("sigma", 2, shape=size)


def overlap_as_written(n: int = 500) -> pm.Model:
    rng = np.random.default_rng(3)
    y = rng.normal(np.where(rng.random(n) < 0.4, -1.3, 1.3), 1.0)
    with pm.Model() as model:
        w, mu, sigma = _two_components([2, 2], [-1, 1], 2)
        z = pm.Categorical("z", w, shape=n)
        pm.Normal("y", mu[z], sigma[z], observed=y)
    return model


def overlap(model: pm.Model) -> None:
    pm.NormalMixture("y", *_two_components([2, 2], [-1, 1], 2), observed=data(model))


def sticky_chain_as_written(n: int = 1000) -> pm.Model:
    rng = np.random.default_rng(6)
    y = rng.normal(1.2 * (np.cumsum(rng.random(n) < 0.02) % 2), 1.0)
    with pm.Model() as model:
        transition, mu, sigma = _two_components([[9, 1], [1, 9]], [0, 1], None)
        z = pm.Categorical("z", [0.5, 0.5], shape=n)
        pm.Potential("chain", pt.log(transition[z[:-1], z[1:]]).sum())
        pm.Normal("y", mu[z], sigma, observed=y)
    return model


def sticky_chain(model: pm.Model) -> None:
    transition, mu, sigma = _two_components([[9, 1], [1, 9]], [0, 1], None)
    emitted = pt.exp(pm.logp(pm.Normal.dist(mu, sigma), data(model)[:, None]))

    def forward(now: Any, before: Any, moves: Any) -> Any:
        return now * ((before / before.sum())[:, None] * moves).sum(axis=0)

    rows = pytensor.scan(forward, emitted[1:], emitted[0], transition, return_updates=False)
    pm.Potential("y", pt.log(emitted[0].sum()) + pt.log(rows.sum(axis=1)).sum())


def occupancy(model: pm.Model) -> None:
    y, x, w = (data(model, name) for name in "yxw")
    beta, alpha = pm.Normal("beta", 0, 2, shape=3), pm.Normal("alpha", 0, 2, shape=3)
    psi, p = pm.math.invlogit(x @ beta), pm.math.invlogit((w * alpha).sum(axis=-1))
    seen = pt.log(psi) + pm.logp(pm.Bernoulli.dist(p), y).sum(axis=1)
    pm.Potential("y", pt.where(y.any(axis=1), seen, pt.logaddexp(seen, pt.log1p(-psi))))


def zero_inflation(model: pm.Model) -> None:
    beta, gamma = pm.Normal("beta", 0, 2, shape=3), pm.Normal("gamma", 0, 2, shape=3)
    x = data(model, "x")
    pm.ZeroInflatedPoisson("y", pm.math.invlogit(x @ gamma), pt.exp(x @ beta), observed=data(model))


def abundance(model: pm.Model) -> None:
    rate, p = pt.exp(data(model, "x") @ pm.Normal("beta", 0, 2, shape=4)), pm.Beta("p", 2, 2)
    n = data(model).max(axis=1) + np.arange(40)[:, None]  # cut off where it no longer matters
    counts = pm.logp(pm.Binomial.dist(n[..., None], p), data(model)).sum(axis=-1)
    pm.Potential("y", pt.logsumexp(pm.logp(pm.Poisson.dist(rate), n) + counts, axis=0))


def counts_on_a_walk(model: pm.Model) -> None:
    steps = pm.HalfNormal("drift", 0.5) * pm.Normal("z", shape=data(model).size - 1)
    level = pt.concatenate([pm.Normal("first", 0, 3, shape=1), steps]).cumsum()
    pm.Poisson("y", pt.exp(pm.Deterministic("level", level)), observed=data(model))


def seeds(model: pm.Model) -> None:
    a, tau = pm.Normal("a", 0, 1000, shape=4), pm.Gamma("tau", 0.001, 0.001)
    b = pm.Deterministic("b", pm.Normal("z", shape=21) / pt.sqrt(tau))
    eta = data(model, "x") @ a + b
    pm.Binomial("y", data(model, "trials"), logit_p=eta, observed=data(model))


AS_WRITTEN: dict[str, Callable[..., pm.Model]] = gallery.MODELS | {
    "overlap": overlap_as_written,
    "sticky_chain": sticky_chain_as_written,
}
REWRITES = {
    rewrite.__name__: rewrite
    for rewrite in (
        *(change_point, robust_change, mixture, overlap, sticky_chain),
        *(occupancy, zero_inflation, abundance, counts_on_a_walk, seeds),
    )
}


def rewritten(name: str, model: pm.Model) -> pm.Model:
    """The expert's form of the model of this name."""
    with pm.Model(model=None) as new:
        REWRITES[name](model)
    return new
