"""Maps, sums to zero, sparse designs and intrinsic priors, against dense algebra."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import pmx_samplers as pmxs
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.normalise import priors
from tests.dense import lattice, whitened_moment_errors
from tests.helpers import PLAIN, assert_mean, dense_gaussian, logp_function, run_steps


def neighbours(side):
    """Those of a square grid whose cells are numbered at random."""
    order = np.random.default_rng(0).permutation(side**2)
    return sparse.csr_matrix(lattice(side)[order][:, order] < 0, dtype=int)


N, W = 25, neighbours(5)
WITH_ISLAND = np.pad(W.toarray()[1:, 1:], (0, 1))
WEIGHTED = W.toarray() * np.add.outer(np.arange(N), np.arange(N)) / 9
RNG = np.random.default_rng(0)
Y = RNG.normal(size=N)
DESIGN = sparse.csr_matrix(RNG.normal(size=(N, 8)) * (RNG.random((N, 8)) < 0.3))
DIFFERENCES = {order: np.diff(np.eye(N), order, axis=0) for order in (1, 2)}


def scale():
    return pm.Gamma("s", 6, 4)


def intrinsic(order, tau):
    structure = pmxs.Banded.from_matrix(DIFFERENCES[order].T @ DIFFERENCES[order])
    return pmxs.PrecisionMvNormal("x", precision=tau * structure, nullity=order)


def correlated_rows():
    root = np.array([[1, 0], [0.5, 2]])
    return pm.MvNormal("x", np.ones(2), chol=pt.sqrt(scale()) * root, shape=(13, 2)).ravel()[:N]


def twice_summed():
    return pm.Normal("x", 0, scale() / 50, shape=N).cumsum().cumsum()


# The mean of N normal observations, and the most sub-diagonals that its block may get.
MEANS = {
    "sparse car": (lambda: pm.CAR("x", np.ones(N), W, 0.9, scale(), shape=N), 6),
    "dense car": (lambda: pm.CAR("x", np.ones(N), W.toarray(), 0.9, scale()), 6),
    "weighted car": (lambda: pm.CAR("x", np.ones(N), WEIGHTED, 0.9, scale()), 6),
    "icar": (lambda: scale() * pm.ICAR("x", W.toarray()), 8),
    "island": (lambda: scale() * pm.ICAR("x", WITH_ISLAND), 8),
    "zero sum": (lambda: pm.ZeroSumNormal("x", scale(), shape=N), 2),
    "table": (lambda: pm.ZeroSumNormal("x", scale(), shape=(5, 5), n_zerosum_axes=2).ravel(), 15),
    "design": (lambda: pytensor.sparse.dot(DESIGN, pm.Normal("x", 0, scale(), shape=8)), 7),
    "scaled root": (correlated_rows, 1),
    "increments": (lambda: scale() * pm.Normal("x", shape=N).cumsum(), 1),
    "twice summed": (twice_summed, 2),
    "first order": (lambda: intrinsic(1, scale()), 1),
    "second order": (lambda: intrinsic(2, scale()), 2),
}


def normal_model(name):
    with pm.Model() as model:
        pm.Normal("y", MEANS[name][0](), 0.7, observed=Y)
    return model, model.rvs_to_values[model["x"]].name


@pytest.mark.parametrize("name", MEANS)
@pytest.mark.long_after(5)
def test_precision_gibbs_is_narrow_and_exact(name):
    model, value = normal_model(name)
    step = pmxs.PrecisionGibbs("x", model=model)
    assert step._chain.moves[0]._layout.bandwidth <= MEANS[name][1]
    precision, location, _ = dense_gaussian(model, [value])
    draws = run_steps([step], model, 4000)[value].reshape(4000, -1)
    assert whitened_moment_errors(draws, np.linalg.solve(precision, location), precision).max() < 5


@pytest.mark.parametrize("name", ["sparse car", "island", "zero sum", "design", "second order"])
@pytest.mark.long
def test_the_scale_has_its_marginal(name):
    model, value = normal_model(name)
    grid, logs = np.linspace(-3.5, 2, 23), []
    for log_s in grid:
        precision, location, origin = dense_gaussian(model, [value], {"s_log__": log_s})
        fit = location @ np.linalg.solve(precision, location) - np.linalg.slogdet(precision)[1]
        logs.append(origin + fit / 2)
    for step in (
        pmxs.LatentGaussian("x", hyperparameters="s", model=model),
        pmxs.RatioOfUniforms("s", integrate_out="x", model=model),
    ):
        draws = run_steps([step], model, 4000, tune=200)["s_log__"]
        assert_mean(np.c_[draws, draws**2], special.softmax(logs) @ np.c_[grid, grid**2])


@pytest.mark.parametrize("by_eigenvalues", [True, False])
@pytest.mark.parametrize("name", ["car", "weighted", "icar", "zero sum"])
def test_our_sparse_logps_are_those_of_pymc(name, by_eigenvalues, monkeypatch):
    monkeypatch.setattr(priors, "_EIGENVALUES", np.inf if by_eigenvalues else 0)
    with pm.Model() as model:
        if name in ("car", "weighted"):
            pm.CAR(
                "x",
                Y,
                W.toarray() if name == "car" else WEIGHTED,
                pm.Uniform("alpha", -1, 1),
                scale(),
            )
        elif name == "icar":
            pm.ICAR("x", WITH_ISLAND, sigma=scale(), zero_sum_stdev=0.01)
        else:
            pm.ZeroSumNormal("x", scale(), shape=(2, 3, 4), n_zerosum_axes=2)
    graph, rng = ModelGraph(model), np.random.default_rng(1)
    logp = model.compile_logp(model["x"], mode="FAST_COMPILE")
    for _ in range(3):
        point = {key: rng.normal(size=x.shape) for key, x in model.initial_point().items()}
        [ours] = graph.evaluate([graph.folded(model["x"])], point)
        np.testing.assert_allclose(ours.sum(), logp(point), 1e-9)


# A block whose prior has the precision τ·structure, that structure's rank, and the square in it.
RANKS = {
    "car": (
        lambda tau: pm.CAR("x", np.ones(N), W, 0.9, tau, shape=N),
        lambda x: (N, (x - 1) @ (np.diag(W.toarray().sum(0)) - 0.9 * W.toarray()) @ (x - 1)),
    ),
    "zero sum": (
        lambda tau: pm.ZeroSumNormal("x", tau**-0.5, shape=N + 1),
        lambda x: (N, x @ x),
    ),
    "scaled root": (
        lambda tau: pm.MvNormal("x", np.zeros(N), chol=pt.sqrt(1 / tau) * np.tri(N)),
        lambda x: (N, np.sum(np.diff(x, prepend=0) ** 2)),
    ),
    "first order": (lambda tau: intrinsic(1, tau), lambda x: (N - 1, np.sum(np.diff(x) ** 2))),
    "second order": (lambda tau: intrinsic(2, tau), lambda x: (N - 2, np.sum(np.diff(x, 2) ** 2))),
}


@pytest.mark.parametrize(
    ("name", "step"),
    [*((x, pmxs.ConjugateGibbs) for x in RANKS), ("second order", pmxs.CompiledNUTS)],
)
def test_a_gamma_precision_gains_half_the_rank(name, step):
    with pm.Model() as model:
        value = model.rvs_to_values[RANKS[name][0](pm.Gamma("tau", 2, 3))].name
        step = step("tau")
    start, (rank, square) = model.initial_point() | {value: Y}, RANKS[name][1](Y)
    tau = np.exp(run_steps([step], model, 10_000, start=start, tune=200)["tau_log__"])
    assert_mean(tau, (2 + rank / 2) / (3 + square / 2))


def test_a_disease_map_with_an_island_under_auto_steps():
    counts, expected = np.array([9, 2, 4, 0, 7, 5]), np.array([4.0, 3, 5, 2, 4, 3])
    edges = np.pad(np.eye(5, k=1) + np.eye(5, k=-1), (0, 1)).astype(int)
    with pm.Model() as model:
        s, v = pm.Gamma("s", 3, 6), pm.Gamma("v", 3, 10)
        risk = s * pm.ICAR("x", edges) + v * pm.Normal("own", shape=6) + pm.Normal("b", 0, 0.5)
        pm.Poisson("y", expected * pt.exp(risk), observed=counts)
    [step] = pmxs.auto_steps(model)
    assert isinstance(step, pmxs.LatentGaussian)
    d = run_steps([step], model, 6000, tune=500)
    s, v = np.exp(d["s_log__"]), np.exp(d["v_log__"])
    risk = s[:, None] * d["x"] + v[:, None] * d["own"] + d["b"][:, None]
    ours = np.c_[risk, risk**2, s, v]

    # The island is free but for the sum, so its prior is flat. Draw it from a wide normal.
    rng, count = np.random.default_rng(0), 1_000_000
    s, v = rng.gamma(3, 1 / 6, count), rng.gamma(3, 1 / 10, count)
    island = rng.normal(0, 3, count)
    x = rng.normal(size=(count, 5)).cumsum(axis=1)
    x += (rng.normal(0, 0.006, count) - island - x.sum(axis=1))[:, None] / 5
    risk = s[:, None] * np.c_[x, island] + v[:, None] * rng.normal(size=(count, 6))
    risk += rng.normal(0, 0.5, (count, 1))
    logs = (counts * risk - expected * np.exp(risk)).sum(axis=1) - stats.norm.logpdf(island, 0, 3)
    weights, values = special.softmax(logs), np.c_[risk, risk**2, s, v]
    assert_mean(ours, weights @ values, np.sqrt(weights**2 @ (values - weights @ values) ** 2))


@pytest.mark.parametrize(
    ("edges", "factor", "is_told"),
    [(WITH_ISLAND, scale, True), (WITH_ISLAND, lambda: 2.0, False), (W.toarray(), scale, False)],
)
def test_the_flat_level_of_an_island_is_mentioned(edges, factor, is_told, caplog):
    with pm.Model():
        pm.Normal("y", factor() * pm.ICAR("x", edges), observed=Y)
        pmxs.PrecisionGibbs("x", compile_kwargs=PLAIN)
    assert ("cut off from the others" in caplog.text) == is_told


@pytest.mark.long
def test_a_large_map_is_never_dense():
    size = 70**2
    with pm.Model() as model:
        x = pm.CAR("x", np.zeros(size), neighbours(70), pm.Uniform("alpha"), scale(), shape=size)
        pm.Poisson("y", pt.exp(x), observed=np.arange(size) % 3)
        pmxs.LatentGaussian("x", hyperparameters=["alpha", "s"])  # compiling is slow when traced
        start = {"x": np.zeros(size), "alpha_interval__": np.array(0.0), "s_log__": np.array(0.0)}
        tracemalloc.start()
        pmxs.LatentGaussian("x", hyperparameters=["alpha", "s"], initial_point=start, model=model)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * size**2 / 2


@pytest.mark.parametrize("order", [1, 2])
def test_an_intrinsic_logp_and_its_gradient(order):
    differences = DIFFERENCES[order]
    with pm.Model() as model:
        weights = pm.Gamma("w", 2, 2, shape=2)  # no common factor, so the matrix is factored anew
        parts = np.array_split(differences, 2)
        bands = [w * pmxs.Banded.from_matrix(d.T @ d) for w, d in zip(weights, parts, strict=False)]
        pmxs.PrecisionMvNormal("x", 1.0, precision=bands[0] + bands[1], nullity=order)

    def truth(v):
        precision = sum(np.exp(w) * d.T @ d for w, d in zip(v[:2], parts, strict=True))
        logs = np.log(np.linalg.eigvalsh(precision)[order:] / (2 * np.pi))
        prior = stats.gamma.logpdf(np.exp(v[:2]), 2, scale=0.5) + v[:2]
        return prior.sum() + (logs.sum() - (v[2:] - 1) @ precision @ (v[2:] - 1)) / 2

    v = np.r_[0.3, -1.0, Y]
    point, slopes = (
        {"w_log__": v[:2], "x": Y},
        [truth(v + h) - truth(v - h) for h in 1e-4 * np.eye(27)],
    )
    np.testing.assert_allclose(logp_function(model)(point), truth(v), 1e-9)
    gradient = model.compile_dlogp(**PLAIN)(point)
    np.testing.assert_allclose(gradient, np.array(slopes) / 2e-4, 1e-5, 1e-5)


@pytest.mark.parametrize(
    ("nullity", "message"), [(1, "nullity"), (3, "dimension 2"), (-1, "whole"), (1.0, "whole")]
)
def test_a_wrong_nullity_is_refused(nullity, message):
    with pytest.raises(ValueError, match=message):
        pmxs.PrecisionMvNormal.dist(precision=DIFFERENCES[2].T @ DIFFERENCES[2], nullity=nullity)


def test_a_singular_precision_points_to_nullity_and_an_intrinsic_one_has_no_draws():
    singular = DIFFERENCES[1].T @ DIFFERENCES[1]
    with pytest.raises(ValueError, match="nullity"), pm.Model():
        pm.Normal(
            "y",
            pmxs.PrecisionMvNormal("x", precision=scale() * pmxs.Banded.from_matrix(singular)),
            observed=Y,
        )
        pmxs.RatioOfUniforms("s", integrate_out="x", compile_kwargs=PLAIN)
    with pytest.raises(NotImplementedError, match="improper"):
        pm.draw(pmxs.PrecisionMvNormal.dist(precision=singular, nullity=1), **PLAIN)
