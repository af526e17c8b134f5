"""Precisions on maps whose areas are numbered at random, against dense algebra."""

import pickle
import tracemalloc

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import ParameterValueError
from pytensor.compile import Mode
from scipy import sparse
from scipy.sparse.csgraph import laplacian

from pmx_samplers import Banded, PrecisionMvNormal, Tridiagonal
from pmx_samplers.distributions.ordering import operands
from pmx_samplers.distributions.precision import stored_form
from pmx_samplers.linalg import symbolic
from pmx_samplers.random import precision_normal
from tests.dense import delaunay_map, dense, lattice, whitened_moment_errors

pytestmark = pytest.mark.filterwarnings("error")

INTERPRETED = Mode(linker="py", optimizer=None)
N, EDGES = 80, delaunay_map(60, 17, 2, 1)
W, EYE = EDGES.toarray(), np.eye(N)
D, R, PATH = np.diag(W.sum(axis=0)), laplacian(W), np.eye(N, k=1) + np.eye(N, k=-1)
V, Q = np.linspace(1, 2, N), R + np.eye(N)
MAP, Y = Banded.from_matrix(laplacian(EDGES)), np.random.default_rng(0).normal(size=(2, N))

a, b, v = pt.dscalar("a"), pt.dscalar("b"), pt.dvector("v")


@pytest.fixture(autouse=True)
def interpreted(request):
    flags = {} if "compiled" in request.node.name else {"mode": "FAST_COMPILE", "cxx": ""}
    with pytensor.config.change_flags(**flags):
        yield


def held(matrix):
    return pytensor.sparse.as_sparse(sparse.csr_matrix(matrix))


def dense_logp(residual, matrix, nullity=0):
    logs = np.log(np.linalg.eigvalsh(matrix)[nullity:] / (2 * np.pi))
    return (logs.sum() - np.sum(residual @ matrix * residual, axis=-1)) / 2


def leroux(a, b):
    return a * (b * R + (1 - b) * EYE)


def car(a, b):
    return a * (D + EYE - b * W)


def with_diagonal(a, b):
    return a * R + np.diag(V)


FORMS = {
    "multiple": (a * Banded.from_matrix(sparse.coo_matrix(Q)), lambda a, b: a * Q),
    "of a negative matrix": (-a * Banded.from_matrix(-Q), lambda a, b: a * Q),
    "quotient": (Q / a, lambda a, b: Q / a),
    "car": (a * (D + EYE - b * Banded.from_matrix(EDGES)), car),
    "dense car": (car(a, b), car),
    "sparse car": (a * (held(D + EYE) - b * held(W)), car),
    "made dense": (pytensor.sparse.dense_from_sparse(a * held(Q)), lambda a, b: a * Q),
    "leroux": (a * (b * MAP + (1 - b) * Banded.from_matrix(sparse.eye_array(N))), leroux),
    "dense leroux": (a * (b * R + (1 - b) * pt.eye(N)), leroux),
    "sparse leroux": (a * (b * held(R) + (1 - b) * held(EYE)), leroux),
    "diagonal": (a * R + pt.diag(v), with_diagonal),
    "sparse and diagonal": (a * held(R) + pt.diag(v), with_diagonal),
    "one band": (a * MAP + Banded(v[None]), with_diagonal),
    "an empty band": (a * MAP + Tridiagonal(v, 0), with_diagonal),
    "empty bands": (
        Tridiagonal(v, 0) / 2 + Tridiagonal(a * V, np.zeros(N - 1)) / (2 * a) + a * MAP,
        with_diagonal,
    ),
    "a gap": (
        a * MAP + Banded([v, np.zeros(N), b * (np.arange(N) < 9)]),
        lambda a, b: with_diagonal(a, b) + dense(np.outer([0, 0, b], np.arange(N) < 9)),
    ),
    "path": (a * MAP + Tridiagonal(2 * v, -b), lambda a, b: a * R + np.diag(2 * V) - b * PATH),
}


@pytest.mark.parametrize("name", FORMS)
def test_arithmetic_keeps_the_pattern_and_has_its_gradient(name):
    precision, matrix = FORMS[name]
    _, entries = operands(stored_form(precision))
    logp = pm.logp(PrecisionMvNormal.dist(precision=precision), Y).sum()
    slopes = pt.grad(logp, [a, b], disconnected_inputs="ignore")
    outputs = [entries, Banded.from_matrix(precision).bands, logp, *slopes]
    function = pytensor.function([a, b, v], outputs, INTERPRETED, on_unused_input="ignore")
    entries, bands, logp, *slopes = function(1.5, 0.6, V)
    assert entries.size == np.count_nonzero(np.tril(matrix(1.5, 0.6)))
    np.testing.assert_allclose(dense(bands), matrix(1.5, 0.6))

    def truth(step):
        return dense_logp(Y, matrix(*np.add([1.5, 0.6], step))).sum()

    assert logp == pytest.approx(truth(0), rel=1e-11)
    differences = [(truth(h) - truth(-h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(slopes, differences, rtol=1e-7, atol=1e-7)


def test_bands_whose_number_may_change_make_the_sum_a_band():
    bands = pt.dmatrix()
    logp = pm.logp(PrecisionMvNormal.dist(precision=MAP + Banded(bands)), Y)
    np.testing.assert_allclose(logp.eval({bands: V[None]}), dense_logp(Y, R + np.diag(V)))


@pytest.mark.parametrize("name", ["mu", "location"])
def test_the_gradient_in_the_value_the_centre_and_the_entries(name):
    value, centre = pt.dmatrices("value", "centre")
    precision = a * MAP + Tridiagonal(v, 0)
    logp = pm.logp(PrecisionMvNormal.dist(precision=precision, **{name: centre}), value) @ [1, -3]
    inputs, point = [value, centre, a, v], [Y, Y[::-1] ** 2, np.array(0.7), V]
    ours = pytensor.function(inputs, [logp, *pt.grad(logp, inputs)], INTERPRETED)(*point)

    def truth(value, centre, a, v):
        matrix = a * R + np.diag(v)
        mean = centre if name == "mu" else np.linalg.solve(matrix, centre.T).T
        return dense_logp(value - mean, matrix) @ [1, -3]

    assert ours[0] == pytest.approx(truth(*point), rel=1e-11)
    rng = np.random.default_rng(0)
    for i in [0, 1, 2, 3] * 3:
        step = 1e-5 * rng.normal(size=point[i].shape)
        up, down = (truth(*point[:i], point[i] + h, *point[i + 1 :]) for h in (step, -step))
        assert np.sum(ours[i + 1] * step) == pytest.approx((up - down) / 2, rel=1e-6)


def test_second_derivatives_in_the_value():
    by_value = pt.grad(pm.logp(PrecisionMvNormal.dist(precision=a * MAP + EYE), v), v)
    np.testing.assert_allclose(pt.grad(by_value[5], v).eval({a: 2, v: V}), -(2 * R + EYE)[5])
    assert pt.grad(by_value[5], a).eval({a: 2, v: V}) == pytest.approx(-R[5] @ V)


@pytest.mark.parametrize("is_multiple", [True, False])
def test_an_intrinsic_prior_on_islands(is_multiple):
    other = R if is_multiple else laplacian(W * np.add.outer(V, V))
    precision = (a + b) * MAP if is_multiple else a * MAP + b * Banded.from_matrix(other)
    x = PrecisionMvNormal.dist(1.0, precision=precision, nullity=4)
    logp = pm.logp(x, Y[0])
    logp, slope = pytensor.function([a, b], [logp, pt.grad(logp, b)], INTERPRETED)(0.3, 2.0)
    truths = [dense_logp(Y[0] - 1, 0.3 * R + b * other, 4) for b in (2 - 1e-5, 2, 2 + 1e-5)]
    assert logp == pytest.approx(truths[1], rel=1e-11)
    assert slope == pytest.approx((truths[2] - truths[0]) / 2e-5, rel=1e-7)
    with pytest.raises(NotImplementedError, match="improper"):
        x.eval({a: 1, b: 1})


@pytest.mark.parametrize(
    ("precision", "options", "message"),
    [
        (MAP, {"nullity": 1}, "dimension 4, so `nullity` is not 1"),
        (a * MAP, {"nullity": 5}, "dimension 4"),
        (MAP - EYE, {"nullity": 4}, "negative eigenvalue"),
        (Q, {"mu": np.ones(3)}, "length 80, but the last axis of mu has length 3"),
        (Q, {"shape": 81}, "has length 81"),
        (sparse.csr_array(np.triu(Q)), {}, "not symmetric.*both triangles"),
        (sparse.csr_array(Q[1:]), {}, "square"),
        (sparse.csr_array(np.where(W, np.nan, Q)), {}, "is nan"),
    ],
)
def test_bad_input_is_named(precision, options, message):
    with pytest.raises(ValueError, match=message):
        PrecisionMvNormal.dist(precision=precision, **options)


def test_lengths_that_are_wrong_only_at_run_time_are_refused():
    with pytest.raises(ValueError, match="precision's length"):
        pm.logp(PrecisionMvNormal.dist(v, precision=Q), V[1:]).eval({v: V[1:]})
    with pytest.raises(AssertionError, match="80"):
        pm.draw(PrecisionMvNormal.dist(precision=MAP + Tridiagonal(pytensor.shared(Y.ravel()), 0)))


@pytest.mark.parametrize("precision", [a * MAP + EYE, a * Banded.from_matrix(Q)])
def test_an_indefinite_precision_has_no_density(precision):
    logp = pm.logp(PrecisionMvNormal.dist(precision=precision), V)
    with pytest.raises(ParameterValueError, match="positive definite"):
        logp.eval({a: -1})


@pytest.mark.long
def test_a_factor_that_is_too_large_is_refused_before_it_is_made():
    size = 50_000
    ends = np.random.default_rng(0).integers(size, size=(2, 8 * size))
    half = sparse.coo_array((np.ones(8 * size), ends), shape=(size, size))
    operands(stored_form(Q))  # compile outside the trace
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"limit of {symbolic.MAX_ENTRIES:,}.*drop some"):
        PrecisionMvNormal.dist(precision=half + half.T)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * symbolic.MAX_ENTRIES


@pytest.mark.parametrize(
    ("matrix", "is_sparse"),
    [(Q, True), (lattice(40), True), (lattice(5), False), (2 * EYE - PATH, False), (Q + 1, False)],
)
def test_the_band_is_kept_where_it_is_cheaper(matrix, is_sparse):
    assert len(operands(stored_form(matrix))) == 1 + is_sparse


def untidy(matrix):
    """Each entry in three parts, whose sum overflows their type, and two stored zeros."""
    rows, columns = (np.tile(x, 3) for x in np.nonzero(matrix))
    values = np.append(10 * matrix[rows, columns], [0, 0]).astype(np.int8)
    return sparse.coo_matrix((values, (np.append(rows, [0, 70]), np.append(columns, [9, 1]))))


def test_a_seed_gives_the_same_draws_for_every_form_and_no_input_is_changed():
    matrix, expected = 30 * Q, precision_normal(30 * Q, Y, rng=1)
    forms = [sparse.coo_array(matrix).asformat(x) for x in ("csr", "csc", "lil", "dok", "bsr")]
    forms += [sparse.csr_matrix(matrix, dtype=np.float32), matrix.astype(int), untidy(Q)]
    forms += [Banded(Banded.from_matrix(matrix).bands), 30 * (MAP + PATH + Tridiagonal(V**0, -1))]
    before = pickle.dumps(forms[-3:])
    for form in forms:
        np.testing.assert_allclose(precision_normal(form, Y, rng=1), expected, atol=1e-13)
    assert pickle.dumps(forms[-3:]) == before


@pytest.mark.parametrize("name", ["mu", "location"])
def test_draws_have_the_mean_and_the_whole_covariance(name):
    mean, options = V if name == "mu" else np.linalg.solve(Q, V), {name: V, "precision": Q}
    rv = change_dist_size(PrecisionMvNormal.dist(**options), 20_000)
    for draws in (pm.draw(rv, random_seed=1), precision_normal(**options, size=20_000, rng=2)):
        assert whitened_moment_errors(draws, mean, Q).max() < 5


def test_the_bands_are_there_to_be_read():
    np.testing.assert_array_equal(dense(MAP.bands), R)
    assert repr(MAP + EYE).endswith(f"nonzeros={np.count_nonzero(Q)})")
    with pytest.raises(ValueError, match="read-only"):
        MAP.bands[0] += 1


def test_a_precision_that_was_pickled_as_its_bands_loads():
    class Former:
        def __reduce__(self):
            return object.__new__, (Tridiagonal,), {"bands": np.array([[2.0, 3], [1, 0]])}

    old = pickle.loads(pickle.dumps(Former()))
    np.testing.assert_array_equal(dense((2 * old).bands), [[4, 2], [2, 6]])


def map_model():
    with pm.Model(coords={"area": range(N)}) as model:
        tau, rho = pm.Gamma("tau", 2, 1), pm.Uniform("rho")
        PrecisionMvNormal("y", precision=leroux(tau, rho), observed=Y)
        PrecisionMvNormal("x", precision=Q, location=V, dims="area")
    return model


def test_a_model_is_pickled_predicts_and_prints():
    model = cloudpickle.loads(cloudpickle.dumps(map_model()))
    point = model.initial_point() | {"tau_log__": np.log(3.0)}
    np.testing.assert_allclose(point["x"], np.linalg.solve(Q, V))
    truth = dense_logp(Y, leroux(3, 0.5)).sum()
    assert model.compile_logp(model["y"])(point) == pytest.approx(truth)
    prior = pm.sample_prior_predictive(3, model=model, random_seed=1)
    assert prior.prior_predictive["y"].shape == (1, 3, 2, N)
    assert "y ~ PrecisionMvNormal(" in model.str_repr()


@pytest.mark.parametrize(
    ("sampler", "mode"), [("pymc", "NUMBA"), ("pymc", "CVM"), ("nutpie", None)]
)
@pytest.mark.filterwarnings("default", "error:Numba will use object mode")
@pytest.mark.long
def test_compiled_nuts_finds_a_known_posterior(sampler, mode):
    options = {"chains": 2, "cores": 1, "tune": 400, "draws": 800, "progressbar": False}
    options |= {"compile_kwargs": {"mode": mode}} if mode else {}
    draws = pm.sample(model=map_model(), nuts_sampler=sampler, random_seed=1, **options).posterior
    rhos = np.linspace(0, 1, 801)[1::2]
    rates = 1 + np.array([np.sum(Y @ leroux(1, rho) * Y) for rho in rhos]) / 2
    logs = [np.linalg.slogdet(leroux(1, rho))[1] for rho in rhos] - (2 + N) * np.log(rates)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    truths = {"rho": weights @ rhos, "tau": weights @ ((2 + N) / rates), "x": np.linalg.solve(Q, V)}
    for name, mean in truths.items():
        error = az.mcse(az.convert_to_dataset({name: draws[name].values}), method="mean")[
            name
        ].values
        assert np.all(np.abs(draws[name].values.mean(axis=(0, 1)) - mean) < 4 * error)
