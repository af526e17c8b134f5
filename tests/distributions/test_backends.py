"""The Ops under PyTensor's compiled backends, and what they need of PyTensor's internals."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.compile import Mode
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from scipy import stats

from pmx_samplers import PrecisionMvNormal, Tridiagonal, _compat
from pmx_samplers.distributions import ops
from pmx_samplers.jit import cache
from tests.dense import dense

CHAIN = Tridiagonal([2.0, 3.0, 2.5, 4.0], [-1.0, 0.5, -1.5])
DATA = np.random.default_rng(0).normal(size=(3, 4))


def gamma_model():
    """A model whose posterior is known: a Gamma for tau, and N(Ω⁻¹α, Ω⁻¹) for x."""
    with pm.Model() as model:
        tau = pm.Gamma("tau", 2, 1)
        PrecisionMvNormal("y", precision=tau * CHAIN, observed=DATA)
        PrecisionMvNormal("x", precision=CHAIN, location=DATA[0])
    return model


@pytest.mark.filterwarnings("error")  # a fallback to object mode warns
@pytest.mark.long
def test_every_op_runs_natively_in_numba_and_agrees_with_perform():
    bands, x = pt.dmatrices("bands", "x")
    log_det, factor = ops.BandedLogDet()(bands)
    binary = ops.BandedQuadratic, ops.BandedMatvec, ops.BandedSolve, ops.BandedCorrelate
    outputs = [op()(bands, x) for op in binary]
    outputs += [log_det, ops.BandedLogDetGradient()(factor)]
    outputs += [ops.BandedBilinearGradient()(bands, x, x)]
    outputs += ops.IntrinsicLogDet()(pt.as_tensor([[1.0, 2, 1], [-1, -1, 0]]) * x[0, 0] ** 2, [1])
    outputs += [ops.ImproperDraw()(bands, x[:0])]
    assert {type(output.owner.op) for output in outputs} == {
        op for op in ops.BandedOp.__subclasses__() if op.__module__ == ops.__name__
    }

    compiled = pytensor.function([bands, x], outputs, mode="NUMBA")
    performed = pytensor.function([bands, x], outputs, mode=Mode(linker="py", optimizer=None))
    for actual, expected in zip(
        compiled(CHAIN.bands, DATA), performed(CHAIN.bands, DATA), strict=True
    ):
        np.testing.assert_array_equal(actual, expected, strict=True)
    with pytest.raises(np.linalg.LinAlgError, match="fails at row 0"):
        compiled(-CHAIN.bands, DATA)


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.long
def test_nuts_finds_a_known_posterior(sampler):
    options = {"chains": 2, "cores": 1, "tune": 300, "draws": 700, "progressbar": False}
    idata = pm.sample(model=gamma_model(), nuts_sampler=sampler, random_seed=1, **options)
    matrix = dense(CHAIN.bands)
    tau = stats.gamma(2 + DATA.size / 2, scale=1 / (1 + np.sum(DATA @ matrix * DATA) / 2))
    covariance = np.linalg.inv(matrix)
    truths = {
        "tau": (tau.mean(), tau.std()),
        "x": (covariance @ DATA[0], np.sqrt(np.diag(covariance))),
    }
    for name, (mean, sd) in truths.items():
        draws = idata.posterior[name].values
        for moment, expected in ((draws, mean), ((draws - mean) ** 2, sd**2)):
            error = az.mcse(az.convert_to_dataset({"m": moment}), method="mean")["m"].values
            assert np.all(np.abs(moment.mean(axis=(0, 1)) - expected) < 4 * error)


def test_float32_models_have_float32_draws_and_the_same_gradient():
    point = {"tau_log__": np.float32(0.5), "x": np.ones(4, dtype=np.float32)}
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        expected = gamma_model().compile_dlogp()(point)
        with pytensor.config.change_flags(floatX="float32"):
            model = gamma_model()
            gradient, draw = model.compile_dlogp()(point), pm.draw(model["x"])
    assert draw.dtype == np.float32
    np.testing.assert_allclose(gradient, expected, rtol=1e-5)


def test_the_cache_key_follows_the_op_and_the_kernels_source(monkeypatch):
    def key(op):
        return numba_funcify_and_cache_key(op, node=op(CHAIN.bands, DATA).owner)[1]

    before = key(ops.BandedSolve())
    assert before is not None
    assert before == key(ops.BandedSolve()) != key(ops.BandedMatvec())
    monkeypatch.setattr(cache, "_KERNELS", "other source")
    assert key(ops.BandedSolve()) != before


def test_pytensor_calls_the_shape_rule_of_a_portable_op():
    bands, x = pt.dmatrices("bands", "x")
    (shape,) = pm.pytensorf.constant_fold([ops.BandedQuadratic()(bands, x).shape[0]], False)
    assert shape.eval({x: DATA}, mode="FAST_COMPILE") == 3  # without the bands


def test_pytensor_still_builds_sparse_sums_and_products_from_the_ops_we_know():
    matrix = pytensor.sparse.csr_dmatrix()
    for result, operation in [
        (matrix + matrix, ps.add),
        (matrix + pt.dmatrix(), ps.add),
        (pt.dscalar() * matrix, ps.mul),
        (-matrix, ps.neg),
        (pytensor.sparse.dense_from_sparse(matrix), ps.add),
        (pytensor.sparse.sin(matrix), None),
        (matrix.T, None),
    ]:
        assert _compat.sparse_arithmetic(result.owner)[0] == operation
