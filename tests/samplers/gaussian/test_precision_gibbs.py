"""PrecisionGibbs against dense algebra on the model's own logp."""

import logging
import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse

import pmx_samplers as pmxs
from tests.helpers import (
    PLAIN,
    assert_geweke,
    assert_mean,
    dense_gaussian,
    dense_precision,
    run_steps,
)

N = 12
RNG = np.random.default_rng(0)
Y, U, X = RNG.normal(size=N), RNG.uniform(0.5, 2, N), RNG.normal(size=(N, 6))
START = pm.Normal.dist(1, 2)
SEEN = np.array([0, 1, 1, 4, 7, 7, 7, 11])


def walk(name="x", **options):
    return pm.GaussianRandomWalk(
        name, 0.1, pm.Gamma(f"s_{name}", 3, 4), init_dist=START, shape=N, **options
    )


def gaps_and_repeats():
    pm.Normal("y", walk()[SEEN], U[:8], observed=Y[:8])


def imputed():
    pm.Normal("y", walk(), 0.5, observed=np.where(U > 1.5, np.nan, Y))


def masked_potential():
    y = np.where(U > 1.5, np.nan, Y)
    pm.Potential("y", pt.switch(np.isnan(y), 0, pm.logp(pm.Normal.dist(walk() * y), y)))


def autoregression():
    x = pm.AR("x", [0.3, 0.5, -0.2], 0.7, constant=True, init_dist=START, shape=N)
    pm.Normal("y", 1 + U * x, observed=Y)


def five_bands():
    bands = pmxs.Banded(np.array([np.full(N, 6.0), np.full(N, -3.0), np.ones(N)]))
    precision = pm.Gamma("tau", 2, 1) * bands + pmxs.Tridiagonal(pm.Gamma("kappa", 2, 1) * U, 0)
    pm.Normal("y", pmxs.PrecisionMvNormal("x", location=U, precision=precision), observed=[Y, U])


def banded_child():
    precision = pm.Gamma("tau", 2, 1) * pmxs.Tridiagonal(2 + U, -0.7)
    pmxs.PrecisionMvNormal("y", pm.Normal("x", shape=N) * U, precision=precision, observed=[Y, U])


def time_varying_coefficients():
    pm.Normal("y", walk() + walk("b") * U, observed=Y)


def path_and_regression():
    pm.Normal("y", walk() + X[:, :2] @ pm.Flat("b", shape=2), observed=Y)


def regression():
    x = pm.MvNormal("x", np.ones(6), cov=np.eye(6) + 0.5)
    pm.Normal("y", pt.dot(X, x), pm.HalfNormal("s") * U, observed=Y)


def precision_prior_and_multivariate_child():
    x = pm.MvNormal("x", np.zeros(2), tau=pm.Gamma("tau", 2, 1) * (np.eye(2) + 0.5))
    pm.MvNormal("y", x, chol=np.array([[1, 0], [0.5, 2]]), observed=Y.reshape(6, 2))


def stationary():
    phi, inner = pm.Beta("phi", 5, 2), np.r_[0, np.ones(N - 2), 0]
    precision = pmxs.Tridiagonal(1 + phi**2 * inner, -phi) / pm.Gamma("s", 3, 4)
    pm.Normal("y", pmxs.PrecisionMvNormal("x", pm.Normal("b", 1), precision=precision), observed=Y)


def hierarchy():
    x = pm.Normal("x", pm.Flat("b"), pm.HalfNormal("tau"), shape=N)
    pm.Normal("y", x[SEEN], observed=Y[:8])


def random_index():
    z = pm.Categorical("z", np.ones(3) / 3, shape=N, initval=np.arange(N) % 3)
    pm.Normal("y", pm.Normal("x", shape=3)[z] + pm.Normal("b") * U, observed=Y)


def two_scales():
    z = pm.Bernoulli("z", 0.5, shape=6, initval=[1, 0, 1, 0, 0, 1])
    pm.Normal("y", X @ pm.Normal("x", 0, pt.switch(z, np.int8(20), 0.1)), observed=Y)


def non_centred():
    pm.Normal("y", 0.5 * pm.Normal("x", shape=N).cumsum(), observed=Y)


def increments_of_unknown_sizes():
    sizes = pm.Laplace("sizes", 0, 1, shape=N, initval=1 + U**2)
    pm.Normal("y", (sizes * pm.Normal("x", shape=N)).cumsum(), observed=Y)


def correlated_increments():
    factor = pm.HalfNormal("factor", shape=(2, 2), initval=[[1, 0.3], [0.5, 2]])
    pm.Normal("y", (pm.Normal("x", shape=(3, 2)) @ factor).cumsum(0), observed=Y[:6].reshape(3, 2))


def shifted_in_places():
    pm.Normal("y", pt.zeros(N)[[1, 4]].inc(pm.Normal("x", shape=2)) + pm.Normal("b"), observed=Y)


def penalty():
    x = pm.Flat("x", shape=N)
    pm.Potential("smooth", -2 * pt.sum(pt.diff(x, n=2) ** 2) + pt.dot(U, x))
    pm.Normal("y", x, observed=Y)


def autoregressive_coefficients():
    pm.AR("y", pm.Normal("x", shape=3), constant=True, init_dist=START, observed=Y)


# The model, and the sub-diagonals and border that it should get.
MODELS = [
    (gaps_and_repeats, (1, 0)),
    (imputed, (1, 0)),
    (masked_potential, (1, 0)),
    (autoregression, (2, 0)),
    (five_bands, (2, 0)),
    (banded_child, (1, 0)),
    (time_varying_coefficients, (2, 0)),
    (path_and_regression, (1, 2)),
    (regression, (5, 0)),
    (precision_prior_and_multivariate_child, (1, 0)),
    (stationary, (1, 1)),
    (hierarchy, (0, 1)),
    (random_index, (3, 0)),
    (two_scales, (5, 0)),
    (non_centred, (N - 1, 0)),
    (increments_of_unknown_sizes, (N - 1, 0)),
    (correlated_increments, (5, 0)),
    (shifted_in_places, (1, 0)),
    (penalty, (2, 0)),
    (autoregressive_coefficients, (2, 0)),
]
pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def block_of(model):
    return [model[name] for name in ("x", "b") if name in model.named_vars]


def dense_truth(model):
    return dense_gaussian(model, [rv.name for rv in block_of(model)])[:2]


@pytest.mark.parametrize(("build", "structure"), MODELS)
@pytest.mark.long_after(8)
def test_precision_and_location(build, structure):
    with pm.Model() as model:
        build()
        [update] = pmxs.PrecisionGibbs(block_of(model), compile_kwargs=PLAIN)._chain.moves
    layout, parts = update._layout, update.program(model.initial_point())[:2]
    assert (layout.bandwidth, layout.border) == structure
    for ours, truth in zip(dense_precision(layout, *parts), dense_truth(model), strict=True):
        np.testing.assert_allclose(ours, truth, atol=1e-5)


@pytest.mark.parametrize(
    "build", [imputed, time_varying_coefficients, path_and_regression, regression, random_index]
)
def test_mean_and_whole_covariance_of_the_draws(build):
    with pm.Model() as model:
        build()
        step = pmxs.PrecisionGibbs(block_of(model))
    draws = run_steps([step], model, 5000)
    x = np.column_stack([draws[rv.name].reshape(5000, -1) for rv in block_of(model)])
    precision, location = dense_truth(model)
    white = (x - np.linalg.solve(precision, location)) @ np.linalg.cholesky(precision)
    assert_mean(white, 0.0)
    identity = np.eye(location.size)
    assert np.all(np.abs(white.T @ white / 5000 - identity) < 4.5 * np.sqrt((1 + identity) / 5000))


def test_a_sparse_lattice_is_never_dense():
    line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(80, 80))
    lattice = sparse.kronsum(line, line).tocsr()
    y = np.sin(np.arange(6400) / 50)
    with pm.Model() as model:
        precision = pm.Gamma("tau", 2, 2) * pmxs.Banded.from_matrix(lattice)
        pm.Normal("y", pmxs.PrecisionMvNormal("x", precision=precision), observed=y)
        pmxs.PrecisionGibbs("x")  # compiles, which is very slow when traced
        tracemalloc.start()
        step = pmxs.PrecisionGibbs("x")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * 6400**2 / 2
    posterior = (lattice + sparse.eye_array(6400)).tocsc()
    residuals = run_steps([step], model, 20)["x"] - sparse.linalg.spsolve(posterior, y)
    squares = np.einsum("ij,ji->i", residuals, posterior @ residuals.T)
    assert abs(squares.mean() - 6400) < 4.5 * np.sqrt(2 * 6400 / 20)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Poisson("y", pt.exp(walk()), observed=np.ones(N)), r"'y' \(Poisson\)"),
        (lambda: pm.StudentT("y", 4, mu=walk(), observed=Y), r"'y' \(StudentT\)"),
        (lambda: pm.Normal("y", walk() ** 2, observed=Y), r"'y' \(Normal\)"),
        (lambda: pm.Normal("y", 0, pt.exp(walk()), observed=Y), r"'y' \(Normal\)"),
        (lambda: pm.Normal("y", walk() * walk("b"), observed=Y), r"'y' \(Normal\)"),
        (lambda: pm.Potential("cap", pt.switch(walk() < 90, 0, -np.inf)), r"'cap' \(Potential\)"),
        (lambda: pm.Laplace("x", 0, 1), r"'x' \(Laplace\)"),
        (lambda: pm.TruncatedNormal("x", lower=0), "transform"),
    ],
)
def test_what_is_not_gaussian_is_refused_by_name(build, message):
    with pm.Model() as model, pytest.raises(pmxs.UnsupportedModelError, match=message):
        build()
        pmxs.PrecisionGibbs(block_of(model))


def test_a_scaled_precision_is_compiled_without_a_word(caplog):
    with pm.Model():
        precision = pm.Gamma("tau", 2, 1) * pmxs.Tridiagonal(np.full(N, 2.0), -0.8)
        pm.Normal("y", pmxs.PrecisionMvNormal("x", precision=precision), observed=Y)
        logging.getLogger("pytensor").addHandler(caplog.handler)
        try:
            pmxs.PrecisionGibbs("x", compile_kwargs=PLAIN)
        finally:
            logging.getLogger("pytensor").removeHandler(caplog.handler)
    assert not caplog.text


NEIGHBOURS = np.eye(N, k=1) + np.eye(N, k=-1)


@pytest.mark.parametrize("tau", [lambda: 2.0, lambda: pm.Gamma("tau", 2, 1)], ids=["fixed", "free"])
def test_a_conditional_autoregression(tau):
    with pm.Model() as model:
        pm.Normal("y", pm.CAR("x", np.zeros(N), NEIGHBOURS, 0.9, tau()), observed=Y)
        step = pmxs.PrecisionGibbs("x", compile_kwargs=PLAIN)
    precision = 2 * (np.diag(NEIGHBOURS.sum(0)) - 0.9 * NEIGHBOURS) + np.eye(N)
    gaps = run_steps([step], model, 1000)["x"] - np.linalg.solve(precision, Y)
    assert_mean(gaps, 0)
    assert_mean((gaps @ precision * gaps).sum(axis=1), N)


def test_an_improper_block_names_the_row():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x", shape=3)[:2], observed=Y[:2])
        step = pmxs.PrecisionGibbs("x", compile_kwargs=PLAIN)
    with pytest.raises(np.linalg.LinAlgError, match=r"x\[2\]"):
        run_steps([step], model, 1)


def test_geweke():
    with pm.Model() as model:
        tau = pm.Gamma("tau", 6, 5)
        x = pm.GaussianRandomWalk("x", sigma=tau**-0.5, init_dist=pm.Normal.dist(), shape=4)
        pm.Normal("y", x, 2, observed=pm.Data("data", np.zeros(4)))
    assert_geweke(
        model,
        lambda: [pmxs.PrecisionGibbs(x), pmxs.ConjugateGibbs(tau)],
        lambda point, rng: rng.normal(point["x"], 2),
        lambda d: [(d["x"], 0), (d["x"] ** 2, [1, 2, 3, 4]), (np.exp(d["tau_log__"]), 1.2)],
    )
