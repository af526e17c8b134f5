"""The parts of the move between modes, each against a truth of its own."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from pmx_samplers.multimodal.kernels import laplace
from pmx_samplers.multimodal.move import JumpMove
from tests.helpers import Redraw, assert_frequencies, assert_mean, dense_gaussian, run_steps
from tests.multimodal.hidden_modes import HIDDEN, two_peaks

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 4)) + 2 * RNG.normal(size=(12, 1))
Y = RNG.normal(0.5 * X[:, 0])


def jumps_of(step):
    pairs = zip(step._chain.moves, step._chain.states, strict=True)
    return [(move, state) for move, state in pairs if isinstance(move, JumpMove)][-1]


def a_path_with_an_intercept():
    x = pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=12)
    pm.Normal("y", x + pm.Normal("a") * pm.Bernoulli("z", 0.5, initval=1), observed=Y)


def some_switched_off():
    z = pm.Bernoulli("z", 0.5, shape=4, initval=[1, 0, 1, 0])
    pm.Normal("y", pm.Normal("a") + X @ (z * pm.Normal("x", 1, [1, 2, 3, 4])), observed=Y)


@pytest.mark.parametrize("build", [a_path_with_an_intercept, some_switched_off])
def test_the_approximation_of_a_normal_is_that_normal(build):
    with pm.Model() as model:
        build()
        move, _ = jumps_of(pmxs.CategoricalGibbs("z", carry=["x", "a"]))
    precision, location, _ = dense_gaussian(model, ["x", "a"])
    move._target.load(point := model.initial_point())
    start = move._target.read(point)
    fit, size = laplace.fit_from(move._model, start, np.ones(start.size)), location.size
    assert fit.is_mode
    np.testing.assert_allclose(fit.centre[:size], np.linalg.solve(precision, location), atol=1e-5)
    assert fit.log_volume == pytest.approx(-np.linalg.slogdet(precision)[1] / 2, abs=1e-5)


def assert_kept(move, state, points, check):
    """From independent draws of the posterior, since jumps alone do not reach all of it."""
    moved = [dict(point) for point in points]
    for point, sweep in itertools.product(moved, range(3)):
        move.step(point, state, 4 * sweep)
    check({name: np.array([point[name] for point in moved]) for name in moved[0]})
    return moved


def test_flips_keep_the_posterior_of_a_selection():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=4)
        pm.Normal("y", X @ (z * pm.Normal("b", shape=4)), observed=Y)
        steps = [pmxs.CategoricalGibbs(z, carry="b"), pmxs.PrecisionGibbs("b")]
    run_steps(steps, model, 1, tune=200)
    states, rng = np.array(list(np.ndindex(2, 2, 2, 2))), np.random.default_rng(1)
    logs = [stats.multivariate_normal.logpdf(Y, cov=X * s @ X.T + np.eye(12)) for s in states]
    truth = special.softmax(logs + special.logit(0.4) * states.sum(axis=1))

    def whitening(z):
        factor = np.linalg.cholesky(np.eye(4) + (X * z).T @ (X * z))
        return factor.T, np.linalg.solve(factor, Y @ (X * z))

    def check(draws):
        assert_frequencies(draws["z"], states, truth)
        pairs = zip(map(whitening, draws["z"]), draws["b"], strict=True)
        u = np.array([factor @ b - mean for (factor, mean), b in pairs])
        assert_mean(np.c_[u, u**2 - 1], 0.0)

    points = []
    for z in rng.choice(states, 10_000, p=truth):
        factor, mean = whitening(z)
        points.append({"z": z, "b": np.linalg.solve(factor, mean + rng.normal(size=4))})
    moved = assert_kept(*jumps_of(steps[0]), points, check)
    assert np.mean([(a["z"] != b["z"]).any() for a, b in zip(points, moved, strict=True)]) > 0.3


def test_redraws_and_rotations_keep_the_posterior_of_ordered_knots():
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 7, shape=3, initval=[1, 3, 5])
        pm.Potential("order", pt.switch(pt.all(k[:-1] < k[1:]), 0, -np.inf))
        pm.Potential("target", pt.sin(k @ np.array([1.0, 2.3, 0.7])))
        step = pmxs.CategoricalGibbs(k, windows=True)  # else it draws them whole, and never jumps
    run_steps([step], model, 1, tune=200)
    states = np.array(list(itertools.combinations(range(8), 3)))
    truth, (move, state) = special.softmax(np.sin(states @ [1.0, 2.3, 0.7])), jumps_of(step)
    state["redraws"]["rate"] = 8.0
    points = [{"k": k} for k in np.random.default_rng(1).choice(states, 20_000, p=truth)]
    moved = assert_kept(move, state, points, lambda x: assert_frequencies(x["k"], states, truth))
    assert np.mean([(a["k"] != b["k"]).any() for a, b in zip(points, moved, strict=True)]) > 0.5


def test_the_map_by_quantiles_keeps_the_posterior_of_switched_effects():
    y, grid = np.linspace(-1.6, 2.2, 12), np.linspace(-12, 12, 24_001)
    with pm.Model() as model:
        z, e = pm.Bernoulli("z", 0.5), pm.Laplace("e", 0, 1, shape=12)
        pm.Normal("y", z * e, observed=y)
        steps = [pmxs.CategoricalGibbs(z, carry=e), pmxs.CompiledNUTS(e, carry=False)]
    run_steps(steps, model, 1, tune=100)
    (move, state), rng = jumps_of(steps[0]), np.random.default_rng(1)
    state["by_quantiles"] = True
    logs = stats.norm.logpdf(y[:, None], np.outer([0, 1], grid)[:, None]) - np.abs(grid)
    truth = special.softmax(special.logsumexp(logs, axis=2).sum(axis=1))
    levels = special.softmax(logs, axis=2).cumsum(axis=2)

    def check(draws):
        assert_frequencies(draws["z"], [[0], [1]], truth)
        ranks = levels[draws["z"][:, None], np.arange(12), grid.searchsorted(draws["e"])]
        assert_mean(np.c_[ranks.mean(axis=1), abs(ranks - 0.5).mean(axis=1)], [0.5, 0.25])

    points = [
        {"z": z, "e": np.array([np.interp(rng.random(), row, grid) for row in levels[z]])}
        for z in rng.choice(2, 5000, p=truth)
    ]
    moved = assert_kept(move, state, points, check)
    assert np.mean([a["z"] != b["z"] for a, b in zip(points, moved, strict=True)]) > 0.2


def test_geweke():
    """With new data in each sweep the modes are never where the search found them."""
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", 0.4, shape=4), pm.Normal("b", 0, 0.4, shape=4)
        pm.Poisson("y", pt.exp(X[:3] @ (z * b)), observed=pm.Data("data", np.array([1, 4, 0])))
        steps = [pmxs.CategoricalGibbs(z, carry=b), pmxs.CompiledNUTS(b, carry=False)]
    del steps[0]._chain.moves[:-1]  # so that only the jumps move z

    def new_data(point, rng):
        model["data"].set_value(rng.poisson(np.exp(X[:3] @ (point["z"] * point["b"]))).astype("i"))
        return point["b"]

    draws = run_steps([*steps, Redraw("b", new_data)], model, 6000, tune=200)
    assert_mean(np.c_[draws["z"], draws["b"], draws["b"] ** 2], np.repeat([0.4, 0, 0.16], 4))
    assert np.mean(np.diff(draws["z"], axis=0) != 0) > 0.1


def test_variables_that_no_step_moves_are_not_carried_unasked():
    with pm.Model() as model:
        x, w = pm.Normal("x", 0, 3), pm.Normal("w", 0, 3, initval=0.5)
        two_peaks(pt.stack([x, w]), [[-1, -2], [3, 3]], [0.2, 0.3], 3)
        unasked, asked = pmxs.RatioOfUniforms(x), pmxs.RatioOfUniforms(x, carry=w)
    assert np.all(run_steps([unasked], model, 200, tune=200)["w"] == 0.5)
    assert np.ptp(run_steps([asked], model, 200, tune=200)["w"]) > 4


def test_modes_that_no_jump_reaches_are_told(monkeypatch):
    with pm.Model() as model:
        *_, step = HIDDEN["NUTS off every axis"]()
    sweep = (move := jumps_of(step)[0])._sweep
    monkeypatch.setattr(move, "_sweep", lambda *x: (False, sweep(*x[:4], 1, 0, x[-1])[1]))
    with pytest.warns(UserWarning, match=r"\d+% of the posterior of 'x' seems to lie in other"):
        run_steps([step], model, 300, tune=100)
