"""Wishart precisions, against the moments of their closed form."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmx_samplers as pmxs
from tests.helpers import PLAIN, assert_geweke, assert_mean, run_steps

pytestmark = pytest.mark.skipif(pm.__version__ < "6", reason="PyMC 5 cannot sample a Wishart")

RNG = np.random.default_rng(0)
V = np.array([[1.0, 0.3, 0], [0.3, 2, -0.5], [0, -0.5, 0.7]])
Y, C, GROUP = RNG.normal(1, 2, (7, 3)), RNG.uniform(0.5, 2, 7), np.array([0, 1, 1, 0, 1, 1, 1])


def matrices(packed):
    """From PyMC's unconstrained values: the rows of a Cholesky factor, with a log diagonal."""
    size = int(np.sqrt(2 * packed.shape[-1]))
    root, diagonal = np.zeros((*packed.shape[:-1], size, size)), np.arange(size)
    root[..., *np.tril_indices(size)] = packed
    root[..., diagonal, diagonal] = np.exp(root[..., diagonal, diagonal])
    return root @ root.swapaxes(-1, -2)


def assert_wishart(draws, weights):
    """That they are from the conditional, given rows of Y − 1 with these weights."""
    freedom = 4 + np.count_nonzero(weights)
    scale = np.linalg.inv(np.linalg.inv(V) + (weights * (Y - 1).T) @ (Y - 1))
    assert_mean(draws, freedom * scale)
    variance = freedom * (scale**2 + np.outer(scale.diagonal(), scale.diagonal()))
    assert_mean((draws - freedom * scale) ** 2, variance)


def by_root(precision):
    """PyMC has no logp for a `tau` that differs from row to row."""
    return {"chol": pt.linalg.cholesky(pt.linalg.inv(precision))}


def draws_of(model):
    draws = run_steps([pmxs.ConjugateGibbs("w", model=model)], model, 5000)
    return matrices(draws[model.rvs_to_values[model["w"]].name])


@pytest.mark.parametrize(
    ("spelling", "weights"),
    [
        (lambda w: {"tau": w}, np.ones(7)),
        (lambda w: {"cov": pt.linalg.inv(w)}, np.ones(7)),
        (by_root, np.ones(7)),
        (lambda w: by_root(C[:, None, None] * w), C),
        (lambda w: {"cov": 4 * pt.linalg.inv(w)}, np.full(7, 0.25)),
    ],
    ids=["tau", "cov", "chol", "weighted", "scaled"],
)
def test_spellings(spelling, weights):
    with pm.Model() as model:
        pm.MvNormal("y", np.ones(3), **spelling(pm.Wishart("w", 4, V)), observed=Y)
    assert_wishart(draws_of(model), weights)


def test_a_matrix_for_each_group():
    with pm.Model() as model:
        pm.MvNormal(
            "y", np.ones(3), **by_root(pm.Wishart("w", 4, V, shape=(2, 3, 3))[GROUP]), observed=Y
        )
    draws = draws_of(model)
    for group in range(2):
        assert_wishart(draws[:, group], 1.0 * (group == GROUP))


@pytest.mark.parametrize(
    ("spelling", "message"),
    [(lambda w: {"cov": w}, "write `tau=`"), (lambda w: {"tau": w + np.eye(3)}, "not conjugate")],
)
def test_near_misses_are_refused(spelling, message):
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match=message):
        pm.MvNormal("y", np.ones(3), **spelling(pm.Wishart("w", 4, V)), observed=Y)
        pmxs.ConjugateGibbs("w", compile_kwargs=PLAIN)


@pytest.mark.long
def test_geweke_under_auto_steps():
    with pm.Model() as model:
        w, mean = pm.Wishart("w", 8, V), pm.Normal("mean", shape=3)
        pm.MvNormal("y", mean, tau=w, observed=pm.Data("data", Y[:2]))
    steps, name = pmxs.auto_steps(model), model.rvs_to_values[w].name
    assert {type(step) for step in steps} == {pmxs.PrecisionGibbs, pmxs.ConjugateGibbs}
    assert_geweke(
        model,
        lambda: steps,
        lambda p, rng: rng.multivariate_normal(p["mean"], np.linalg.inv(matrices(p[name])), 2),
        lambda d: [(matrices(d[name]), 8 * V), (d["mean"] ** 2, 1)],
        count=8000,
    )
