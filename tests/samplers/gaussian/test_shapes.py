"""Each solver as the steps choose and feed it, against dense algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import interpolate, sparse, spatial, special, stats

import pmx_samplers as pmxs
from pmx_samplers.core import layout
from pmx_samplers.graph.algebra.distinct import distinct
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.linalg import symbolic
from pmx_samplers.samplers.gaussian import assembly, tables
from tests.helpers import (
    assert_mean,
    assert_moments,
    dense_gaussian,
    dense_precision,
    run_steps,
    standard_error,
)

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(4, 40)), RNG.normal(size=(30, 8))
PERSON, ITEM = np.nonzero(RNG.random(Y.shape) < 0.7)


@pytest.fixture
def any_size(monkeypatch):
    """Small blocks get the solvers of large ones."""
    for module in (layout, assembly):
        monkeypatch.setattr(module, "NEGLIGIBLE_WORK", 0)
    monkeypatch.setattr(layout, "_COLUMN", 3)
    monkeypatch.setattr(layout, "_ENTRY", 0)
    monkeypatch.setattr(tables, "_FEWEST_ROWS", 0)


def neighbours(areas):
    triangles = spatial.Delaunay(np.random.default_rng(1).random((areas, 2)))
    starts, others = triangles.vertex_neighbor_vertices
    return sparse.csr_array((np.ones(others.size, int), others, starts)).toarray()


def scale():
    return pm.LogNormal("s", 0, 0.7)


def on_a_map():
    pm.Normal("y", scale() * pm.ICAR("x", neighbours(30)), observed=Y[:, 0])


def wide():
    pm.Normal("y", X @ pm.Normal("x", 0, scale(), shape=40), 0.5, observed=Y[0, :4])


def wide_with_a_flat_intercept():
    x = pm.Flat("x", shape=40)
    pm.Potential("prior", pm.logp(pm.Normal.dist(0, scale()), x[1:]))
    pm.Normal("y", x[0] + X[:, 1:] @ x[1:], 0.5, observed=Y[0, :4])


def labelled_map():
    """Where each observation lies is drawn, so the cells of the precision vary."""
    area = pm.Categorical("area", np.ones(30) / 30, shape=5, initval=np.arange(5) * 3)
    x = pm.CAR("x", np.zeros(30), neighbours(30), 0.9, scale())
    pm.Normal("y", x[area] + np.float64(0.1), observed=Y[:5, 0])


def factor_model(spelling):
    x, loadings = (
        pm.Normal("x", 0, scale(), shape=(30, 3)),
        pm.Normal("loadings", shape=(8, 3), initval=X.T[:8, :3]),
    )
    noise = pm.HalfNormal("noise", shape=8, initval=1 + np.arange(8) / 8)
    if spelling == "wide":
        pm.Normal("y", x @ loadings.T, noise, observed=Y)
    elif spelling == "masked":
        logp = pm.logp(pm.Normal.dist(x @ loadings.T, noise), Y)
        pm.Potential("y", logp[PERSON, ITEM])
    else:
        person, item = (np.tile(i, 1 + (spelling == "repeated")) for i in (PERSON, ITEM))
        pm.Normal("y", (x[person] * loadings[item]).sum(-1), noise[item], observed=Y[person, item])


# The model, and what `explain` calls its structure.
MODELS = {
    "map": (on_a_map, "1 dense row"),
    "wide": (wide, "40 columns through 4 rows"),
    "flat intercept": (wide_with_a_flat_intercept, "40 columns through 4 rows"),
    "labelled map": (labelled_map, "sparse factor"),
    "scores": (lambda: factor_model("wide"), "30 independent rows of 3"),
    "scores with gaps": (lambda: factor_model("long"), "30 independent rows of 3"),
    "masked scores": (lambda: factor_model("masked"), "30 independent rows of 3"),
    "repeated scores": (lambda: factor_model("repeated"), "30 independent rows of 3"),
}


def built(name):
    with pm.Model() as model:
        MODELS[name][0]()
    return model


@pytest.mark.parametrize("name", MODELS)
def test_the_precision_and_the_draws_are_exact(name, any_size):
    model = built(name)
    [move] = (step := pmxs.PrecisionGibbs("x", model=model))._chain.moves
    assert MODELS[name][1] in move._layout.describe()
    assert getattr(move._layout, "is_shared", False) == (name == "scores")
    precision, location, _ = dense_gaussian(model, ["x"])
    ours = dense_precision(move._layout, *move.program(model.initial_point())[:2])
    np.testing.assert_allclose(ours[0], precision, atol=1e-8)
    np.testing.assert_allclose(ours[1], location, atol=1e-8)
    draws = run_steps([step], model, 3000)["x"].reshape(3000, -1)
    white = (draws - np.linalg.solve(precision, location)) @ np.linalg.cholesky(precision)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-4
    assert abs(white.T @ white / 3000 - np.eye(len(location))).max() < 0.12


@pytest.mark.parametrize(
    ("name", "step"),
    [("map", "LatentGaussian"), ("wide", "RatioOfUniforms"), ("scores", "LatentGaussian")],
)
@pytest.mark.long_after(1)
def test_the_scale_has_its_marginal(name, step, any_size):
    model = built(name)
    grid, logs = np.linspace(-4, 2.5, 12), []
    for log_s in grid:
        precision, location, origin = dense_gaussian(model, ["x"], {"s_log__": log_s})
        fit = location @ np.linalg.solve(precision, location) - np.linalg.slogdet(precision)[1]
        logs.append(origin + fit / 2)
    fine = np.linspace(grid[0], grid[-1], 500)
    chances = special.softmax(interpolate.CubicSpline(grid, logs)(fine))
    if step == "RatioOfUniforms":
        step = pmxs.RatioOfUniforms("s", integrate_out="x", carry=False, model=model)
    else:
        step = pmxs.LatentGaussian("x", hyperparameters="s", carry=False, model=model)
    mean = chances @ fine
    assert_moments(
        run_steps([step], model, 4000, tune=200)["s_log__"], mean, chances @ (fine - mean) ** 2
    )


@pytest.mark.long
def test_counts_on_a_map_have_one_posterior_by_either_solver(monkeypatch, request):
    def draws():
        with pm.Model() as model:
            risk = pm.Normal("mean") + scale() * pm.ICAR("x", neighbours(30))
            pm.Poisson("y", pt.exp(risk), observed=np.round(np.exp(1 + Y[:, 0])))
            step = pmxs.LatentGaussian(["x", "mean"], hyperparameters="s")
        found = run_steps([step], model, 5000, tune=300)
        return type(step._chain.moves[0]._target.model.solver), np.c_[found["s_log__"], found["x"]]

    band, by_band = draws()
    request.getfixturevalue("any_size")
    other, by_factor = draws()
    assert band is not other
    for power in (1, 2):
        assert_mean(by_factor**power, (by_band**power).mean(0), standard_error(by_band**power))


def test_a_map_of_real_size_gets_a_sparse_factor():
    one, other = np.nonzero(np.tril(neighbours(2000)))
    with pm.Model() as model:
        x = pm.Normal("x", shape=2000)
        pm.Potential("smooth", -((x[one] - x[other]) ** 2).sum() - x.sum() ** 2)
    found = pmxs.PrecisionGibbs(x, model=model)._chain.moves[0]._layout
    assert found.dense_rows == 1 and found.lengths.sum() < 25 * 2000


@pytest.mark.long
def test_a_factor_past_the_limit_is_refused_from_a_part_of_its_pattern(monkeypatch):
    sizes, order = [], symbolic._minimum_degree
    monkeypatch.setattr(symbolic, "_minimum_degree", lambda x: sizes.append(x.shape[0]) or order(x))
    one, other = RNG.integers(100_000, size=(2, 4_000_000))
    with pm.Model():
        x = pm.Flat("x", shape=100_000)
        pm.Potential("expander", -((x[one] - x[other]) ** 2).sum() - (x**2).sum())
        with pytest.raises(pmxs.UnsupportedModelError, match=r"'x' is too large.*CompiledNUTS"):
            pmxs.PrecisionGibbs(x)
    assert max(sizes) < 20_000


def test_equal_elements_are_computed_once():
    with pm.Model() as model:
        a, b = pm.Normal("a", shape=8), pm.Normal("b", shape=30)
    graph = ModelGraph(model)
    array = pt.concatenate([pt.exp(a[ITEM] * (PERSON % 2)), b[PERSON] + a[ITEM], b.cumsum()])
    [array] = graph.expressions([array])
    values, places = distinct(array, graph.fold)
    point = {"a": X[0, :8], "b": X[1, :30]}
    values, truth = graph.evaluate([values, array], point)
    np.testing.assert_array_equal(values[places], truth)
    assert values.size == 16 + ITEM.size + 30
