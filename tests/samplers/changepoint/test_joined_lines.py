"""Change points that shape a Gaussian block, which is integrated out."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pmx_samplers as pmxs
from tests.helpers import assert_frequencies, assert_mean, run_steps
from tests.segments import normal_evidence, ordered

T = np.arange(30)
Y = (
    0.2 * T
    - 0.5 * (T - 10).clip(0)
    + 0.5 * (T - 21).clip(0)
    + np.random.default_rng(0).normal(0, 0.5, 30)
)


@pytest.mark.parametrize("knots", [1, 2])
@pytest.mark.long_after(1)
def test_joined_lines_match_the_marginal_at_each_knot(knots):
    with pm.Model() as model:
        k = ordered(pm.DiscreteUniform("k", 1, 28, shape=knots))
        line, bends = pm.Normal("line", 0, 2, shape=2), pm.Normal("bends", 0, 2, shape=knots)
        mean = line[0] + line[1] * T + pt.maximum(T[:, None] - k, 0) @ bends
        pm.Normal("y", mean, 0.5, observed=Y)
    states = np.array(list(itertools.combinations(range(1, 29), knots)))
    designs = [np.c_[np.ones(30), T, (T[:, None] - k).clip(0)] for k in states]
    truth = special.softmax([normal_evidence(Y, x, 4 * np.eye(2 + knots), 0.5) for x in designs])
    draws = run_steps(pmxs.auto_steps(model), model, 8000, tune=50)
    assert_frequencies(draws["k"][::4], states, truth)
    means = [np.linalg.solve(x.T @ x + np.eye(2 + knots) / 16, x.T @ Y) for x in designs]
    assert_mean(np.c_[draws["line"], draws["bends"]], truth @ means)
    assert az.ess(draws["k"][None, :, 0]) > 0.4 * 8000


@pytest.mark.long
def test_a_knot_leaves_a_mode_without_mass():
    """Lines that meet at an uneven time, under vague priors. Given them, k would stay put."""
    x = np.sort(np.random.default_rng(1).uniform(-1.4, 1.2, 29))
    y = (
        0.5
        - np.where(x < x[12], 0.4, 1.0) * (x - x[12])
        + np.random.default_rng(2).normal(0, 0.02, 29)
    )
    with pm.Model() as model:
        k, tau = pm.DiscreteUniform("k", 0, 28, initval=20), pm.Gamma("tau", 0.001, 0.001)
        alpha, beta = pm.Normal("alpha", 0, 1000), pm.Normal("beta", 0, 1000, shape=2)
        slope = beta[(np.arange(29) > k) * 1]
        pm.Normal("y", alpha + slope * (x - pt.as_tensor(x)[k]), tau=tau, observed=y)

    def marginal(k):
        design = np.c_[np.ones(29), (x - x[k]).clip(None, 0), (x - x[k]).clip(0)]
        tau, each = np.geomspace(1, 1e5, 200), []
        for t in tau:
            precision = t * design.T @ design + 1e-6 * np.eye(3)
            fit = np.linalg.solve(precision, t * design.T @ y)
            squares = t * ((y - design @ fit) ** 2).sum() + 1e-6 * fit @ fit
            each.append(
                14.501 * np.log(t) - 0.001 * t - (np.linalg.slogdet(precision)[1] + squares) / 2
            )
        return special.logsumexp(each)

    truth = special.softmax(list(map(marginal, range(29))))
    explicit = pmxs.ChangePointGibbs(k, integrate_out=[alpha, beta, tau], model=model)
    for steps in ([explicit], pmxs.auto_steps(model)):
        draws = run_steps(steps, model, 20_000, tune=50)["k"]
        assert_frequencies(draws, np.arange(29)[:, None], truth)


def test_a_jump_in_a_random_walk():
    t, y = np.arange(80), np.random.default_rng(3).normal(1.5 * (np.arange(80) > 50), 0.7)
    with pm.Model() as model:
        k, jump = pm.DiscreteUniform("k", 0, 78), pm.Normal("jump", 0, 2)
        walk = pm.GaussianRandomWalk("walk", sigma=0.3, init_dist=pm.Normal.dist(0, 0.3), steps=79)
        pm.Normal("y", walk + jump * (t > k), 0.7, observed=y)
    cov = np.diag(np.r_[np.full(80, 0.09), 4])
    truth = special.softmax(
        [normal_evidence(y, np.c_[np.tri(80), t > k], cov, 0.7) for k in t[:-1]]
    )
    assert_frequencies(run_steps(pmxs.auto_steps(model), model, 10_000)["k"], t[:-1, None], truth)


@pytest.mark.long
def test_two_knots_leave_a_poor_mode_together():
    t = np.arange(150)
    mean = 8 * np.clip((t - 120) / 5, 0, 1) + 4 * np.maximum(30 - t, 0) / 30
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 1, 148, shape=2, initval=[33, 108])
        pm.Potential("order", pt.switch(k[0] < k[1], 0, -np.inf))
        b = pm.Normal("b", 0, 5, shape=4)
        line = b[0] + b[1] * t + pt.maximum(t[:, None] - k, 0) @ b[2:]
        pm.Normal("y", line, 0.5, observed=np.random.default_rng(3).normal(mean, 0.5))
    draws = run_steps(pmxs.auto_steps(model), model, 30, tune=5)["k"]
    assert np.abs(draws - [120, 125]).max() < 4
