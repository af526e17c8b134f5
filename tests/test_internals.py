"""Each private name of PyMC, PyTensor or Numba that we lean on still does what we need."""

import ctypes

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from numba.core import bytecode
from pytensor.compile.builders import OpFromGraph

import pmx_samplers as pmxs
from pmx_samplers import _compat
from pmx_samplers.jit import interrupts, native, unoptimised
from tests.helpers import sample


def value_of(x, **given):
    return x.eval(given, mode="FAST_COMPILE")


def test_replace_rvs_by_values_applies_only_the_transforms_given():
    with pm.Model() as model:
        x = pm.Gamma("x", 1, 1)
    for transforms, expected in [(model.rvs_to_transforms, 2.0), ({x: None}, 0.0)]:
        [y] = _compat.replace_rvs_by_values(
            [2 * x], rvs_to_values=model.rvs_to_values, rvs_to_transforms=transforms
        )
        assert value_of(y, x_log__=0.0) == expected


def test_usual_transform():
    assert _compat.usual_transform(pm.Gamma.dist(1, 1)) is pm.distributions.transforms.log


def test_a_custom_distribution_says_whether_its_logp_is_derived():
    def dist(size):
        return pm.Bernoulli.dist(0.5, size=size)

    derived, given = (pm.CustomDist.dist(dist=dist, logp=x) for x in (None, pt.zeros_like))
    assert _compat.has_derived_logp(derived.owner.op)
    assert not _compat.has_derived_logp(given.owner.op)


def test_the_model_being_sampled_and_what_is_left_to_nuts():
    with pm.Model() as model:
        pm.Normal("x"), pm.Bernoulli("z", 0.5)
        step, seen = pmxs.CategoricalGibbs("z"), []
    assert [x.name for x in _compat.left_to_nuts(model, [step])] == ["x"]
    steps = [step, pmxs.ConjugateGibbs("x", model=model)]
    sample(
        model,
        steps,
        tune=0,
        draws=1,
        callback=lambda **_: seen.append(_compat.model_being_sampled()),
    )
    assert seen == [model] and _compat.model_being_sampled() is None


def test_step_state_holds_names_and_generator():
    assert set(_compat.StepMethodState.__dataclass_fields__) >= {"var_names", "rng"}
    state = _compat.dataclass_state(type("State", (), {"__annotations__": {"tune": bool}}))
    assert state(tune=True).tune


def test_get_random_generator_can_keep_the_generator():
    rng = np.random.default_rng(0)
    assert _compat.get_random_generator(rng, copy=False) is rng


def test_nutpie_is_the_default_from_pymc_6():
    pytest.importorskip("nutpie")
    assert _compat.nutpie_is_default() == (not pm.__version__.startswith("5"))


def test_inputs_of_time_series_and_truncations():
    start = pm.Laplace.dist(0, 1)
    first, innovation = _compat.walk_parts(pm.GaussianRandomWalk.dist(init_dist=start, steps=3))
    assert isinstance(first.owner.op, pm.Laplace) and isinstance(innovation.owner.op, pm.Normal)

    ar = pm.AR.dist([0.25, 0.5], 3.0, constant=True, init_dist=start, steps=3)
    constant, slopes, sigma, first = _compat.autoregression_parts(ar)
    assert [value_of(x).item() for x in (constant, *slopes, sigma)] == [0.25, 0.5, 3.0]
    assert isinstance(first.owner.op, pm.Laplace)

    base, lower, upper = _compat.truncation_parts(pm.Truncated.dist(pm.Poisson.dist(3), 1, 5))
    assert isinstance(base.owner.op, pm.Poisson) and (value_of(lower), value_of(upper)) == (1, 5)


def test_inputs_of_mixtures_and_censoring():
    base, lower, upper = _compat.truncation_parts(pm.Censored.dist(pm.Poisson.dist(3), 1, 5))
    assert isinstance(base.owner.op, pm.Poisson) and (value_of(lower), value_of(upper)) == (1, 5)
    zero, counts = _compat.mixture_components(pm.ZeroInflatedBinomial.dist(0.5, 4, 0.5))
    assert isinstance(zero.owner.op, pm.DiracDelta) and isinstance(counts.owner.op, pm.Binomial)


def test_inputs_of_maps_and_zero_sums():
    edges = np.array([[0, 1], [1, 0]])
    car, icar = (
        pm.CAR.dist([7, 7], edges, 0.5, 3),
        pm.ICAR.dist(edges, sigma=2, zero_sum_stdev=0.25),
    )
    for rv, expected in [
        (car, [7, 0, 0.5, 3]),
        (icar, [0, 2, 0.25]),
        (pm.ZeroSumNormal.dist(4, shape=3), [4, 3]),
    ]:
        given = rv.owner.op.dist_params(rv.owner)
        assert [value_of(x).flat[0] for x in given[: len(expected)]] == expected


def test_class_names_of_linear_algebra_and_sparse_products():
    x = pt.dmatrix()
    matrices = pt.linalg.cholesky(x), pt.linalg.inv(x), pt.linalg.solve_triangular(x, x)
    names = [type(_compat.core_op(y.owner.op)).__name__ for y in matrices]
    assert names == ["Cholesky", "MatrixInverse", "SolveTriangular"]
    thin = pytensor.sparse.csr_matrix(dtype="float64")
    assert _compat.is_product(pytensor.sparse.dot(thin, x).owner.op)
    assert type(pytensor.sparse.dense_from_sparse(thin).owner.op).__name__ == "DenseFromSparse"


def test_distribution_name():
    assert _compat.distribution_name(pm.InverseGamma.dist(1, 1)) == "InverseGamma"


def test_set_value_swaps_the_item_in_the_storage():
    shared = pytensor.shared(np.zeros(2))
    storage = _compat.storage_of(shared)
    before = storage[0]
    shared.set_value(np.ones(2))
    assert storage[0] is not before and storage[0].tolist() == [1, 1]


@pytest.mark.parametrize("index", [np.s_[1:, 0], np.s_[:, [2, 0]], np.s_[[1, 1]], np.s_[[0], [1]]])
def test_index_tuple(index):
    x = np.arange(6).reshape(2, 3)
    node = pt.as_tensor(x)[index].owner
    assert isinstance(node.op, _compat.GATHERS)
    values = [getattr(i, "data", None) if i.owner is None else value_of(i) for i in node.inputs[1:]]
    np.testing.assert_array_equal(x[_compat.index_tuple(node.op, values)], x[index])


def test_inline_and_join():
    x, y = pt.vectors("xy")
    [inlined] = _compat.inline(OpFromGraph([x], [pt.concatenate([x, -x])])(y).owner)
    assert inlined.owner.inputs[_compat.joined_inputs(inlined.owner)[0]] is y


def test_a_graph_compiles_to_a_numba_function_with_a_cache_key():
    x = pt.vector(dtype="float64")
    graph, key = _compat.numba_function(pytensor.function([x], [x + 1], mode="NUMBA"))
    assert isinstance(key, str)
    source = "def first(x): return graph(x)[0]"
    function = _compat.function_from_source(
        source, "first", {"graph": graph, "__name__": "numpy"}, None
    )
    assert numba.njit(function)(np.zeros(1)) == 1
    assert callable(_compat.numba_registration())


def test_parameters_of_an_op():
    assert _compat.parameters_of(pt.dmatrix().sum(axis=1).owner.op)["axis"] == (1,)


def test_a_generator_rebuilt_from_addresses_is_the_same_stream():
    draw = numba.njit(lambda stream: native.generator(stream).standard_normal())
    rng, twin = np.random.default_rng(0), np.random.default_rng(0)
    bound = native.bind(draw, native.stream_of(rng))
    assert [bound(), bound(), rng.random()] == [*twin.standard_normal(2), twin.random()]


def _twice(x):
    return 2 * x


def test_numba_keeps_kernels_and_c_functions_in_our_files(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    for loads in (0, 1):
        kernel = native.kernel(_twice)
        c_function = native.c_function(_twice, numba.float64(numba.float64))
        assert (kernel(1), c_function.ctypes(1.5)) == (2, 3.0)
        assert len(kernel.stats.cache_hits) == c_function.cache_hits == loads
    assert [path.parent.name for path in tmp_path.rglob("*") if path.is_file()] == [
        "pmx_samplers"
    ] * 2


@native.kernel
def _checked(x):
    if x[0] < 0:
        raise ValueError(x.copy())
    return x[0]


def test_a_kernel_that_another_calls_gets_no_code_of_its_own_and_can_still_raise():
    caller = numba.njit(lambda x: _checked(x) + 1)
    assert caller(np.ones(1)) == 2 and not _checked.signatures
    [inner] = _checked._unoptimised.overloads.values()
    assert isinstance(inner.library, unoptimised._UnoptimisedLibrary)
    with pytest.raises(ValueError, match="-3"):
        caller(np.full(1, -3.0))


def test_numba_assembles_and_keeps_a_module_of_ours(tmp_path):
    text = 'define i32 @"seven"() { ret i32 7 }'
    assert ctypes.CFUNCTYPE(ctypes.c_int)(native.assemble(text, "seven", tmp_path))() == 7
    [path] = tmp_path.iterdir()
    saved = path.stat().st_ino
    del native._ASSEMBLED[path.name]
    assert ctypes.CFUNCTYPE(ctypes.c_int)(native.assemble(text, "seven", tmp_path))() == 7
    assert path.stat().st_ino == saved


def test_numba_compiles_under_our_lock_and_names_symbols_at_random():
    held = []

    @interrupts.intrinsic
    def note(_):
        held.append(native.COMPILING.is_locked())
        return numba.none(), lambda context, *_: context.get_dummy_value()

    usual = bytecode.FunctionIdentity._unique_ids
    (compiled := native.kernel(lambda: note()))()
    assert held == [True] and compiled.overloads[()].fndesc.uid > 2**32
    assert bytecode.FunctionIdentity._unique_ids is usual


def test_a_leaf_kernel_has_no_runtime_to_allocate_with():
    def allocates():
        return np.zeros(3).sum()

    assert numba.njit(allocates)() == 0
    with pytest.raises(numba.TypingError):
        native.leaf_kernel(allocates)()


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_partly_observed_variable_keeps_its_whole_as_first_input():
    with pm.Model() as model:
        pm.MvNormal("y", cov=np.eye(2), observed=np.array([1.0, np.nan]))
    node = model["y_observed"].owner
    assert isinstance(node.op, _compat.PartialObservedRV)
    assert isinstance(node.inputs[0].owner.op, pm.MvNormal)


def test_the_progress_bar_of_nuts_reads_our_stats():
    with pm.Model() as model:
        step = pmxs.CompiledNUTS(pm.Normal("x"))
    [stats] = step.step(model.initial_point())[1]
    [update] = step._make_progressbar_update_functions()
    assert step._progressbar_config(1)[1].keys() <= update(stats).keys()
