"""The steps on a PrecisionMvNormal over a map whose areas are numbered at random."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import sparse, special, stats
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

import pmx_samplers as pmxs
from pmx_samplers.core.layout import SparseLayout
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.normalise.rounding import with_failures
from pmx_samplers.samplers.gaussian.analysis import gaussian_conditional
from tests.dense import delaunay_map
from tests.helpers import assert_mean, run_steps

SIZES = [300, pytest.param(3000, marks=pytest.mark.long)]
KINDS = ["leroux", "intrinsic"]


@cache
def region(size):
    """The Laplacian of three islands, its spectrum, and a noisy field."""
    structure, rng = laplacian(delaunay_map(size - 21, 20, 1)), np.random.default_rng(1)
    roots, axes = np.linalg.eigh(structure.toarray())
    roots[:3] = 0
    field = axes @ (rng.normal(size=size) / np.sqrt(0.5 * roots + 0.1))
    return structure, roots, axes, rng.normal(field, 0.5)


def prior(kind, structure):
    identity = pmxs.Tridiagonal(np.ones(structure.shape[0]), 0)
    tau, structure = pm.Gamma("tau", 2, 2), pmxs.Banded.from_matrix(structure)
    if kind == "intrinsic":
        return pmxs.PrecisionMvNormal("x", precision=tau * structure, nullity=3)
    rho = pm.Uniform("rho")
    return pmxs.PrecisionMvNormal("x", precision=tau * (rho * structure + (1 - rho) * identity))


def normal_model(kind, size):
    structure, *_, y = region(size)
    with pm.Model() as model:
        pm.Normal("y", prior(kind, structure), 0.5, observed=y)
    return model


def posterior_moments(kind, size):
    """Of log τ and, for Leroux's prior, logit ρ: by quadrature in the eigenvectors of the map."""
    _, roots, axes, y = region(size)
    logits = np.linspace(-3, 9, 100) if kind == "leroux" else [np.inf]
    grid = np.reshape(np.meshgrid(np.linspace(-2, 1, 150), logits), (2, -1)).T
    z, logs = axes.T @ y, []
    for log_tau, logit in grid:
        rho = special.expit(logit)
        precisions = np.exp(log_tau) * (rho * roots + (1 - rho))
        variances = 1 / precisions[precisions > 0] + 0.25
        fit = -np.sum(z[precisions > 0] ** 2 / variances + np.log(variances)) / 2
        logs.append(fit + 2 * log_tau - 2 * np.exp(log_tau) + np.log(rho * (1 - rho) or 1))
    grid = grid[:, : 1 + (kind == "leroux")]
    return special.softmax(logs) @ np.c_[grid, grid**2]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", SIZES)
def test_precision_gibbs_is_sparse_and_exact(kind, size):
    model, (_, roots, axes, y) = normal_model(kind, size), region(size)
    layout = gaussian_conditional(ModelGraph(model), [model["x"]]).layout
    assert isinstance(layout, SparseLayout)
    assert layout.pattern.nnz < 7 * size
    draws = run_steps([pmxs.PrecisionGibbs("x", model=model)], model, 1000)["x"]
    precisions = (roots if kind == "intrinsic" else (roots + 1) / 2) + 4
    white = (draws @ axes - 4 * y @ axes / precisions) * np.sqrt(precisions)
    assert np.abs(white.mean(axis=0)).max() < 5 / np.sqrt(1000)
    assert np.abs(white.var(axis=0) - 1).max() < 5 * np.sqrt(2 / 1000)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_a_gamma_precision_gains_half_the_rank(kind):
    model, (structure, *_, y) = normal_model(kind, 300), region(300)
    rank, square = 297, y @ structure @ y
    if kind == "leroux":
        rank, square = 300, (square + y @ y) / 2
    step, start = pmxs.ConjugateGibbs("tau", model=model), model.initial_point() | {"x": y}
    tau = np.exp(run_steps([step], model, 10_000, start=start)["tau_log__"])
    assert_mean(tau, (2 + rank / 2) / (2 + square / 2))


STEPS = {
    "integrate_out": lambda names: [pmxs.RatioOfUniforms(names, integrate_out="x")],
    "latent": lambda names: [pmxs.LatentGaussian("x", hyperparameters=names)],
    "auto": lambda names: pmxs.auto_steps(),
}


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("steps", STEPS)
@pytest.mark.long_after(1)
def test_the_hyperparameters_have_their_marginal(steps, kind, size):
    with normal_model(kind, size) as model:
        steps = STEPS[steps]([rv.name for rv in model.free_RVs[:-1]])
    assert {x for step in steps for x in step.vars} == set(model.value_vars)
    draws = run_steps(steps, model, 1500, tune=300)
    draws = np.column_stack([draws[x.name] for x in model.value_vars[:-1]])
    assert_mean(np.c_[draws, draws**2], posterior_moments(kind, size))


def test_what_rounding_has_spoilt_is_a_failure_and_not_zero_density():
    structure = pmxs.Banded.from_matrix(region(300)[0])
    with pm.Model() as model:
        precision = pm.Flat("a") * structure + pmxs.Tridiagonal(pm.Flat("b") * np.ones(300), 0)
        pmxs.PrecisionMvNormal("x", precision=precision)
    graph = ModelGraph(model)
    logp = with_failures(graph.folded(model["x"]), graph.varying(model.free_RVs), graph.fold)

    def at(a, b, x):
        return graph.evaluate([logp], {"a": a, "b": b, "x": np.full(300, x)})[0]

    assert np.isfinite(at(1, 1e-6, 1))
    assert at(1, -1e-3, 1) == -np.inf
    assert np.isnan(at(1, 1e-20, 1))  # the determinant

    with pm.Model() as model:
        pmxs.PrecisionMvNormal("x", precision=pm.Flat("a") * structure, nullity=3)
    graph = ModelGraph(model, {"a": 1.0, "x": np.zeros(300)})
    logp = with_failures(graph.folded(model["x"]), graph.varying(model.free_RVs), graph.fold)
    assert np.isfinite(at(1e10, None, 1))
    assert np.isnan(at(1e16, None, 1))  # the sum of squares


def test_a_large_car_has_the_determinant_of_a_sparse_factor():
    edges, x = sparse.csr_matrix(delaunay_map(30_000)), np.random.default_rng(0).normal(size=30_000)
    with pm.Model() as model:
        pm.CAR("x", np.zeros(x.size), edges, pm.Flat("alpha"), 2.0, shape=x.size)
    graph = ModelGraph(model, {"alpha": 0.9, "x": x})
    degrees = np.ravel(edges.sum(axis=0))
    precision = sparse.csc_array(2 * (sparse.diags_array(degrees) - 0.9 * edges))
    log_det = np.log(splu(precision).U.diagonal() / degrees).sum()  # PyMC leaves out det D
    [ours] = graph.evaluate([graph.folded(model["x"])], graph.point)
    assert ours == pytest.approx((log_det - x @ precision @ x) / 2, rel=1e-10)


@pytest.mark.long
def test_chains_that_start_by_spawn():
    model = normal_model("leroux", 300)
    options = {"chains": 2, "draws": 20, "tune": 20, "random_seed": 1, "model": model}
    options |= {"progressbar": False, "compute_convergence_checks": False}
    here, spawned = (
        pm.sample(step=pmxs.auto_steps(model), **options, **more).posterior["x"].values
        for more in ({"cores": 1}, {"cores": 2, "mp_ctx": "spawn"})
    )
    np.testing.assert_allclose(spawned, here)
