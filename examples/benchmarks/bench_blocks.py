"""Gaussian blocks of real size: crossed effects, factors, structural series and maps."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse, spatial


def neighbours(areas: int) -> tuple[sparse.csr_array, np.ndarray]:
    """By the Delaunay triangulation of random points, and those points."""
    points = np.random.default_rng(0).random((areas, 2))
    starts, others = spatial.Delaunay(points).vertex_neighbor_vertices
    return sparse.csr_array((np.ones(others.size, np.int8), others, starts)), points


def bym2(areas: int = 3000, by_edges: bool = False) -> pm.Model:
    """Riebler, Sørbye, Simpson and Rue (2016). PyMC's ICAR holds a dense matrix; edges do not."""
    (W, points), rng = neighbours(areas), np.random.default_rng(1)
    expected = rng.uniform(5, 30, areas)
    risk = 0.4 * np.sin(7 * points).prod(axis=1) + rng.normal(0, 0.15, areas)
    with pm.Model() as model:
        sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5)
        if by_edges:
            phi, (one, other) = pm.Flat("phi", shape=areas), sparse.tril(W).nonzero()
            pm.Potential("icar", -0.5 * ((phi[one] - phi[other]) ** 2).sum())
            pm.Potential("centre", pm.logp(pm.Normal.dist(0, 0.001 * areas), phi.sum()))
        else:
            phi = pm.ICAR("phi", W.toarray())
        mixed = pt.sqrt(1 - rho) * pm.Normal("theta", shape=areas) + pt.sqrt(rho / 0.5) * phi
        mean = expected * pt.exp(pm.Normal("beta0") + sigma * mixed)
        pm.Poisson("y", mean, observed=rng.poisson(expected * np.exp(risk)))
    return model


def structural(y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        sd, n = pm.HalfNormal("sd", [0.1, 0.01, 0.05, 0.2], shape=4), y.size
        level = pm.GaussianRandomWalk("level", 0, sd[0], init_dist=pm.Normal.dist(7, 2), shape=n)
        slope = pm.GaussianRandomWalk("slope", 0, sd[1], init_dist=pm.Normal.dist(0, 0.1), shape=n)
        start = pm.Normal.dist(0, 0.5, shape=11)
        season = pm.AR("season", -np.ones(11), sd[2], init_dist=start, shape=n)
        pm.Normal("y", level + slope.cumsum() + season, sd[3], observed=y)
    return model


def volatile_level(is_centred: bool, has_volatile_steps: bool, length: int = 250) -> pm.Model:
    """The noise of a level has a volatility; in Stock and Watson (2007) so have its steps."""
    rng, start = np.random.default_rng(0), pm.Normal.dist(0, 2)
    g, h = rng.normal(0, 0.2, (2, length)).cumsum(axis=1) - [[2], [0]]
    y = rng.normal(
        rng.normal(0, np.exp(g / 2) if has_volatile_steps else 0.3, length).cumsum(), np.exp(h / 2)
    )

    def walk(name: str) -> pt.TensorVariable:
        sd = pm.HalfNormal(f"sd_{name}", 0.3)
        if is_centred:
            return pm.GaussianRandomWalk(name, 0, sd, init_dist=start, shape=length)
        steps = pt.concatenate([[2.0], pt.full(length - 1, sd)]) * pm.Normal(
            f"z_{name}", shape=length
        )
        return pm.Deterministic(name, steps.cumsum())

    with pm.Model() as model:
        if has_volatile_steps:
            steps = pt.exp(walk("g") / 2) * pm.Normal("e", shape=length)
            level = pm.Deterministic("level", pm.Normal("first", 0, 2) + steps.cumsum())
        else:
            level = walk("level")
        pm.Normal("y", level, pt.exp(walk("h") / 2), observed=y)
    return model
