"""PrecisionMvNormal against dense algebra, and as a citizen of a PyMC model."""

import re
import tracemalloc

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pytensor.compile import Mode
from pytensor.gradient import NullTypeGradError
from scipy import stats

from pmx_samplers import Banded, PrecisionMvNormal, Tridiagonal
from tests.dense import dense, lattice, random_bands, whitened_moment_errors

pytestmark = pytest.mark.filterwarnings("error")

INTERPRETED = Mode(linker="py", optimizer=None)
CHAIN = Tridiagonal([2.0, 3.0, 2.5, 4.0], [-1.0, 0.5, -1.5])


@pytest.fixture(autouse=True)
def interpreted():
    """Run graphs through `perform`. Compiled backends are tested in test_backends.py."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def dense_logp(value, centre, bands, canonical=False):
    precision = dense(bands)
    mean = np.linalg.solve(precision, centre.T).T if canonical else centre
    normal = stats.multivariate_normal(cov=np.linalg.inv(precision))
    return np.reshape(normal.logpdf(value - mean), np.shape(value)[:-1])


def slopes(function, array):
    """Central differences of `function` in each entry of `array`."""
    steps = 1e-5 * np.eye(array.size).reshape(-1, *array.shape)
    differences = [function(array + step) - function(array - step) for step in steps]
    return np.reshape(differences, array.shape) / 2e-5


@pytest.mark.parametrize("name", ["mu", "location"])
@pytest.mark.parametrize(
    ("bandwidth", "length"), [(1, 50), (2, 50), (4, 20), (0, 1), (1, 1), (1, 2), (14, 15)]
)
def test_logp_and_every_gradient_match_dense_algebra(name, bandwidth, length):
    rng = np.random.default_rng(0)
    value, centre = rng.normal(size=(2, 3, length))
    bands, weights = random_bands(rng, bandwidth, length), rng.normal(size=3)
    inputs = pt.dmatrices("value", "centre", "bands")
    rv = PrecisionMvNormal.dist(precision=Banded(inputs[2]), **{name: inputs[1]})
    logp = pm.logp(rv, inputs[0])
    outputs = [logp, *pt.grad((weights * logp).sum(), inputs)]
    logps, *gradients = pytensor.function(inputs, outputs, mode=INTERPRETED)(value, centre, bands)

    def truth(value=value, centre=centre, bands=bands):
        return dense_logp(value, centre, bands, name == "location")

    np.testing.assert_allclose(logps, truth(), rtol=1e-10)
    expected = (
        slopes(lambda x: weights @ truth(value=x), value),
        slopes(lambda x: weights @ truth(centre=x), centre),
        slopes(lambda x: weights @ truth(bands=x), bands),
    )
    for gradient, differences in zip(gradients, expected, strict=True):
        np.testing.assert_allclose(gradient, differences, atol=1e-6)


def test_a_precision_built_from_variables_has_their_gradient():
    structure = lattice(3)
    with pm.Model() as model:
        tau, kappa = (pm.Flat(name) for name in ("tau", "kappa"))
        precision = tau * Banded.from_matrix(structure) + Tridiagonal(kappa * np.ones(9), 0)
        PrecisionMvNormal("x", 1.0, precision=precision, observed=np.arange(9.0))

    def truth(parameters):
        matrix = parameters[0] * structure.toarray() + parameters[1] * np.eye(9)
        return stats.multivariate_normal(np.ones(9), np.linalg.inv(matrix)).logpdf(np.arange(9.0))

    point, parameters = {"tau": 1.5, "kappa": 0.3}, np.array([1.5, 0.3])
    assert model.compile_logp()(point) == pytest.approx(truth(parameters))
    np.testing.assert_allclose(model.compile_dlogp()(point), slopes(truth, parameters), rtol=1e-6)


def test_second_derivatives_are_right_in_the_value_and_refused_in_the_precision():
    x, tau = pt.dvector("x"), pt.dscalar("tau")
    logp = pm.logp(PrecisionMvNormal.dist(precision=tau * CHAIN), x)
    by_value, by_tau = pt.grad(logp, [x, tau])
    point, matrix = {x: np.arange(4.0), tau: 2.0}, dense(CHAIN.bands)
    np.testing.assert_allclose(pt.grad(by_value[1], x).eval(point), -2 * matrix[1])
    mixed = pt.grad(by_tau, x).eval(point, on_unused_input="ignore")
    np.testing.assert_allclose(mixed, -matrix @ point[x])
    assert pt.grad(by_tau, tau).eval(point, on_unused_input="ignore") == pytest.approx(-2 / 2.0**2)
    logp = pm.logp(PrecisionMvNormal.dist(precision=tau * CHAIN + CHAIN), x)
    with pytest.raises(NullTypeGradError, match="no second derivative"):
        pt.grad(pt.grad(logp, tau), tau)


@pytest.mark.parametrize("name", ["mu", "location"])
def test_draws_have_the_mean_and_the_whole_covariance(name):
    centre, matrix = np.array([1.0, -2.0, 0.5, 3.0]), dense(CHAIN.bands)
    rv = PrecisionMvNormal.dist(precision=CHAIN, size=20_000, **{name: centre})
    mean = centre if name == "mu" else np.linalg.solve(matrix, centre)
    assert whitened_moment_errors(pm.draw(rv, random_seed=1), mean, matrix).max() < 4


@pytest.mark.parametrize(
    ("mu", "options", "shape"),
    [
        (None, {}, (4,)),
        (1.0, {"size": 3}, (3, 4)),
        (np.zeros((2, 1)), {}, (2, 4)),
        (np.zeros((2, 4)), {"size": (3, 2)}, (3, 2, 4)),
        (np.zeros((1, 4)), {"shape": (5, 4)}, (5, 4)),
    ],
)
def test_shapes_and_support_point(mu, options, shape):
    with pm.Model() as model:
        x = PrecisionMvNormal("x", mu, precision=CHAIN, **options)
    assert x.type.shape == shape
    draws = pm.draw(x, draws=2, random_seed=1)
    assert draws.shape == (2, *shape)
    assert np.unique(draws).size == draws.size
    start = np.broadcast_to(0.0 if mu is None else mu, shape)
    np.testing.assert_array_equal(model.initial_point()["x"], start, strict=True)
    assert pm.logp(x, draws[0]).eval().shape == shape[:-1]
    assert change_dist_size(x, 6, expand=True).type.shape == (6, *shape)


def test_a_model_samples_predicts_and_prints():
    data = np.random.default_rng(2).normal(size=(3, 4))
    with pm.Model(coords={"series": range(3), "time": range(4)}) as model:
        tau = pm.Gamma("tau", 2, 1)
        PrecisionMvNormal("y", precision=tau * CHAIN, observed=data, dims=("series", "time"))
        prior = pm.sample_prior_predictive(5, random_seed=1)
        taus = prior.prior["tau"].values
        points = [{"tau": value} for value in taus[0]]
        predicted = pm.sample_posterior_predictive(
            points, return_inferencedata=False, progressbar=False
        )
        idata = pm.to_inference_data(prior={"tau": taus[0]})
        idata["posterior"] = idata["prior"]
        likelihood = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)
    assert prior.prior_predictive["y"].dims == ("chain", "draw", "series", "time")
    assert predicted["y"].shape == (1, 5, 3, 4)
    expected = [dense_logp(data, 0, value * CHAIN.bands) for value in taus[0]]
    np.testing.assert_allclose(likelihood["y"][0], expected)
    assert re.search(r"y ~ PrecisionMvNormal\(.*, f\(tau\)\)", model.str_repr())
    assert r"\operatorname{PrecisionMvNormal}" in model.str_repr(formatting="latex")
    assert "tau -> y" in pm.model_to_graphviz(model).source


def test_missing_data_are_imputed_under_the_joint_density():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        PrecisionMvNormal("y", 0.5, precision=CHAIN, observed=np.array([1, np.nan, 3, np.nan]))
    expected = dense_logp(np.arange(1.0, 5.0), 0.5, CHAIN.bands)
    assert model.compile_logp()({"y_unobserved": [2.0, 4.0]}) == pytest.approx(expected)
    np.testing.assert_array_equal(model.initial_point()["y_unobserved"], [0.5, 0.5])


def test_set_data_may_change_the_length():
    with pm.Model() as model:
        diag, y = pm.Data("diag", np.full(3, 2.0)), pm.Data("data", np.ones(3))
        PrecisionMvNormal("y", precision=Tridiagonal(diag, -0.5), observed=y)
        logp = model.compile_logp()
        pm.set_data({"diag": np.full(5, 3.0), "data": np.arange(5.0)})
    assert logp({}) == pytest.approx(dense_logp(np.arange(5.0), 0, np.outer([3, -0.5], np.ones(5))))
    assert pm.draw(model["y"]).shape == (5,)


def test_a_pickled_model_keeps_its_logp():
    with pm.Model() as model:
        PrecisionMvNormal("x", precision=CHAIN)
    logp = cloudpickle.loads(cloudpickle.dumps(model)).compile_logp()
    assert logp({"x": np.ones(4)}) == pytest.approx(dense_logp(np.ones(4), 0, CHAIN.bands))


def test_a_sparse_lattice_is_never_made_dense():
    matrix = lattice(80) + 0.5 * scipy.sparse.eye_array(6400)
    value = np.random.default_rng(3).normal(size=6400)
    pm.logp(PrecisionMvNormal.dist(precision=CHAIN), np.ones(4)).eval()  # compile outside the trace
    tracemalloc.start()
    logp = pm.logp(PrecisionMvNormal.dist(precision=matrix), value).eval()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    path = 2 - 2 * np.cos(np.pi * np.arange(80) / 80)  # the eigenvalues of a path's Laplacian
    log_det = np.log(path[:, None] + path + 0.5).sum()
    assert logp == pytest.approx((log_det - value @ matrix @ value - 6400 * np.log(2 * np.pi)) / 2)
    assert peak < 6400**2  # a byte for each entry


@pytest.mark.parametrize("check_bounds", [True, False])
@pytest.mark.parametrize("name", ["mu", "location"])
def test_an_indefinite_precision_has_no_density_and_no_draws(name, check_bounds):
    with pm.Model(check_bounds=check_bounds) as model:
        precision = Tridiagonal([4.0, 4.0, 1.0, 4.0], pm.Flat("coupling"))
        x = PrecisionMvNormal("x", precision=precision, **{name: np.ones(4)})
        point = {"coupling": 2.0, "x": np.ones(4)}
        assert model.compile_logp()(point) == -np.inf
        assert np.isfinite(model.compile_dlogp()(point)).all()
    with pytest.raises(np.linalg.LinAlgError, match="fails at row 2"):
        x.eval({model["coupling"]: 2.0})
    with pytest.raises(ParameterValueError, match="positive definite"):
        pm.logp(x, np.ones(4)).eval({model["coupling"]: 2.0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": np.ones(4), "location": np.ones(4)}, "not both"),
        ({"mu": np.ones(3)}, "length 4, but the last axis of mu has length 3"),
        ({"location": np.ones((4, 2))}, "last axis of location has length 2"),
        ({"mu": [0, np.nan, 0, 0]}, r"mu\[1\] is nan"),
        ({"shape": (2, 5)}, "has length 5"),
        ({"observed": np.ones(7)}, "observed has length 7"),
        ({"dims": "year"}, "has length 6"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pm.Model(coords={"year": range(6)}), pytest.raises(ValueError, match=message):
        PrecisionMvNormal("x", precision=CHAIN, **options)


def test_a_length_that_is_wrong_only_at_run_time_is_refused():
    location = pt.dvector("location")
    rv = PrecisionMvNormal.dist(precision=CHAIN, location=location)
    with pytest.raises(ValueError, match="precision's length"):
        pm.logp(rv, np.ones(3)).eval({location: np.ones(3)})
