"""Flat functions against PyTensor's own result, on graphs composed at random.

Set PMX_FLAT_GRAPHS to the number of graphs for a long run.
"""

import os
from contextlib import suppress

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.raise_op import Assert
from scipy import special

from pmx_samplers.backend import callbacks, fallback
from pmx_samplers.backend.callbacks import make_callback
from pmx_samplers.backend.flat import lowering
from pmx_samplers.graph.ops import has_fixed_shape
from pmx_samplers.jit.callback import attempt, run

AS_WRITTEN = Mode(linker="py", optimizer=None)
DTYPES = ["float64"] * 4 + ["float32", "int64", "int64", "int8", "uint8", "int32", "bool"]
SHAPES = [(), (1,), (3,), (3,), (19,), (3, 1), (4, 3), (3, 3), (19, 3), (2, 4, 3), (0,), (0, 3)]
SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, 800.0, -800.0]


def named(names):
    return [getattr(pt, name) for name in names.split()]


EXACT = named("neg abs sqr sign floor ceil trunc round isnan isinf invert reciprocal sqrt")
SMOOTH = named(
    "exp exp2 expm1 log log2 log10 log1p sigmoid softplus log1mexp erf erfc erfcx erfinv gammaln "
    "psi i0 sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"
)
BINARY = named("add sub mul true_div int_div mod maximum minimum lt le gt ge eq neq and_ or_ xor")
SMOOTH_BINARY = named("pow arctan2 gammainc logaddexp")


def values(rng, shape, dtype):
    if "float" not in dtype:
        limits = [0, 1] if dtype == "bool" else [np.iinfo(dtype).min, np.iinfo(dtype).max]
        plain, special = rng.integers(-3, 6, shape), rng.choice(limits, shape)
    else:  # eighths, whose sums are exact in any order
        plain, special = rng.integers(-20, 30, shape) / 8, rng.choice(SPECIAL, shape)
    return np.array(
        np.where(rng.random(shape) < rng.choice([0, 0.2]), special, plain).astype(dtype)
    )


class Composer:
    """Each method makes an expression of earlier ones, or raises if those do not suit it."""

    def __init__(self, seed):
        self.rng, self.given, self.pool = np.random.default_rng(seed), {}, []
        self.pool = [self.input(self.pick(SHAPES), self.pick(DTYPES)) for _ in range(4)]

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def input(self, shape, dtype, value=None):
        value = values(self.rng, shape, dtype) if value is None else np.array(value, dtype)
        if self.rng.random() < 0.2:
            return pt.constant(value, dtype=dtype)
        self.given[x := pt.tensor(dtype=dtype, shape=shape)] = value
        return x

    def any(self):
        return self.pick(self.pool[-3:] if self.rng.random() < 0.6 else self.pool)

    def like(self, shape):
        alike = [x for x in self.pool if x.type.shape == shape]
        return self.pick([*alike, self.input(shape, self.pick(DTYPES))])

    def axis(self, x):
        return int(self.rng.integers(-x.ndim, x.ndim))

    def index(self, x):
        def entry(n):
            shape = self.pick([(), (), (2,), (3, 1)])
            array = self.input(shape, "int64", self.rng.integers(-n, n, shape))
            part = slice(*(self.pick([None, 1, -1, 2]) for _ in range(3)))
            return self.pick([array, array, part, part, slice(None), n - 1])

        entries = [entry(n) for n in x.type.shape[: self.rng.integers(1, x.ndim + 1)]]
        if self.rng.random() < 0.15:
            entries.insert(self.rng.integers(len(entries)), None)
        return tuple(entries)

    def unary(self, x):
        return self.pick(EXACT)(x)

    def binary(self, x):
        return self.pick(BINARY)(x, self.pick([self.any(), self.like(x.type.shape)]))

    def ternary(self, x):
        return self.pick([pt.switch, pt.clip])(x, self.any(), self.like(x.type.shape))

    def cast(self, x, dtype=None):
        # What does not fit an integer has no defined result.
        fits = pt.switch(abs(x) < 100, abs(x), 1) if "float" in x.dtype else x
        return fits.astype(dtype or self.pick(DTYPES))

    def reduce(self, x):
        axis = self.pick([None, self.axis(x), (0, x.ndim - 1)]) if x.ndim else None
        reduction = self.pick(named("sum sum prod max min all any"))
        return reduction(x, axis=axis, keepdims=self.pick([False, True]))

    def scan(self, x):
        x = x if "float" in x.dtype else x.astype("int64")  # or its value belies its type
        return self.pick([pt.cumsum, pt.cumprod])(x, self.pick([None, self.axis(x)]))

    def reshape(self, x):
        shape = x.type.shape
        turned = x.dimshuffle(*self.rng.permutation(x.ndim).tolist())
        wide = pt.broadcast_to(x, (2, *(3 if n == 1 else n for n in shape)))
        return self.pick([turned, turned.ravel(), x.reshape(shape[::-1]), x[..., None], wide])

    def rearrange(self, x):
        halves = pt.split(x, [1, x.type.shape[0] - 1], n_splits=2)
        return self.pick([*halves, pt.repeat(x, 2, 0), pt.diagonal(x) if x.ndim > 1 else x])

    def gather(self, x):
        return x[self.index(x)]

    def scatter(self, x):
        part = x[self.index(x)]
        new = self.like(self.value(part).shape[self.pick([0, 0, 1]) :])
        new = new.astype(x.dtype) if "float" in x.dtype else self.cast(new, x.dtype)
        return self.pick([pt.inc_subtensor, pt.set_subtensor])(part, new)

    def join(self, x):
        parts = [x, self.like(x.type.shape), x]
        return pt.concatenate(parts, self.axis(x)) if x.ndim else pt.stack(parts)

    def dot(self, x):
        other = self.like((x.type.shape[-1], *self.pick([(), (1,), (3,)])))
        x, other = x.astype("float64"), other.astype("float64")
        return self.pick([x @ other, other.T @ x.T]) if x.ndim < 3 else x

    def smooth(self, x):
        """These come last, since a comparison after them could turn on their last digit."""
        x, kind = x.astype("float64"), self.rng.integers(8)
        if kind == 0:
            return self.pick(SMOOTH_BINARY)(x, self.like(x.type.shape).astype("float64"))
        if kind == 1:
            along = self.pick([pt.special.softmax, pt.special.log_softmax, pt.logsumexp])
            return along(x, axis=self.axis(x))
        function = self.pick(SMOOTH)
        # At −inf, C and PyTensor's compiled backends give +inf, and SciPy −inf.
        return function(pt.maximum(x, -1e9) if function is pt.gammaln else x)

    def value(self, x):
        [value] = reference(self.given, [x])
        return value

    def add(self, names):
        with suppress(Exception):
            x = getattr(self, self.pick(names.split()))(self.any())
            shape = self.value(x).shape
            if np.prod(shape) < 500 and x.dtype not in ("uint64", "float16"):
                self.pool.append(x if has_fixed_shape(x) else pt.specify_shape(x, shape))


def reference(given, outputs, mode=AS_WRITTEN):
    with pytensor.config.change_flags(cxx=""):  # which inner graphs would use in any mode
        function = pytensor.function(list(given), outputs, mode=mode, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        return function(*given.values())


def flat(given, outputs):
    results = [np.full(x.type.shape, 7, x.dtype) for x in outputs]
    callback = make_callback(given, list(zip(outputs, results, strict=True)), {})
    for _ in range(2):  # nothing may be left over from the last run
        run(callback.handle)
    return results


@pytest.fixture
def all_flat(monkeypatch):
    monkeypatch.setattr(callbacks, "_COMPILED", {})
    monkeypatch.setattr(fallback, "compile_graph", lambda _, x, __: pytest.fail(f"foreign: {x}"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(int(os.environ.get("PMX_FLAT_GRAPHS", 150))))
@pytest.mark.long_after(30)
def test_random_graphs(seed, all_flat, monkeypatch):
    # PyTensor's rewrites make 0 of 0·NaN, so results are compared without them on either side.
    monkeypatch.setattr(lowering, "_REWRITES", ())
    composer = Composer(seed)
    kinds = "unary binary binary binary ternary cast reduce scan reshape rearrange gather scatter"
    for _ in range(22):
        composer.add(kinds + " join dot")
    ends = [composer.any() for _ in range(3)] + composer.pool[-2:]
    for _ in range(3):
        count = len(composer.pool)
        composer.add("smooth")
        ends += composer.pool[count:]
        del composer.pool[count:]
    originals = {x: value.copy() for x, value in composer.given.items()}
    results = flat(composer.given, ends)
    for x, result, truth in zip(ends, results, reference(originals, ends), strict=True):
        if "float" in x.dtype:
            tolerance = 1e-5 if x.dtype == "float32" else 1e-9
            np.testing.assert_allclose(result, truth, tolerance, 1e-3 * tolerance)
        else:
            np.testing.assert_array_equal(result, truth)
    np.testing.assert_equal(list(composer.given.values()), list(originals.values()))


def test_what_pytensor_stabilises_is_stable(all_flat):
    x, at = pt.tensor(shape=(3,), dtype="float64"), np.array([-900.0, 1e-20, 900.0])
    outputs = [
        pt.log(pt.sigmoid(x)),
        pt.log(1 + x**2),
        pt.log(pt.exp(x).sum()),
        pt.log(1 + pt.exp(x)),
    ]
    outputs.append(pt.log(pt.special.softmax(x, axis=0)))
    stable = reference(
        {x: at}, outputs, Mode(linker="py", optimizer="fast_run").excluding("fusion")
    )
    for result, truth in zip(flat({x: at}, outputs), stable, strict=True):
        assert np.isfinite(result).all()
        np.testing.assert_allclose(result, truth, 1e-12)


def test_the_gradient_of_a_hierarchical_logp_is_flat(all_flat):
    rng, x = np.random.default_rng(0), pt.tensor(shape=(7,), dtype="float64")
    mean = x[2:5][rng.integers(3, size=20)] + rng.normal(size=(20, 2)) @ x[5:]
    logp = -pt.gammaln(pt.exp(x[0])) - pt.softplus(mean * x[1]).sum() + pt.logsumexp(x.cumsum())
    outputs, given = [logp, pt.specify_shape(pt.grad(logp, x), 7)], {x: rng.normal(size=7)}
    for result, truth in zip(flat(given, outputs), reference(given, outputs), strict=True):
        np.testing.assert_allclose(result, truth, 1e-12)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_small_factors_solves_and_inverses_are_flat(size, all_flat):
    rng, a, b = np.random.default_rng(0), *(pt.tensor(shape=(size, size)) for _ in "ab")
    given = {a: rng.normal(size=a.type.shape) + 3 * np.eye(size), b: rng.normal(size=b.type.shape)}
    outputs = [pt.linalg.inv(a @ a.mT)]
    for lower in (True, False):
        root = pt.linalg.cholesky(a @ a.mT, lower=lower)
        outputs += [root, pt.linalg.solve_triangular(root, b, lower=lower)]
        outputs += [pt.linalg.solve_triangular(root, b[0], lower=lower, b_ndim=1)]
    for ours, truth in zip(flat(given, outputs), reference(given, outputs), strict=True):
        np.testing.assert_allclose(ours, truth, atol=1e-10)


def test_whole_powers_are_flat(all_flat):
    x, k = pt.tensor(shape=(3,), dtype="float64"), pt.lscalar()
    outputs, given = [x**3, x**-5, k**4], {x: np.array([-1.5, 0.0, 2.0]), k: np.array(-3)}
    for result, truth in zip(flat(given, outputs), reference(given, outputs), strict=True):
        np.testing.assert_allclose(result, truth, 1e-12)


def test_a_long_chain_of_ops(all_flat):
    y = x = pt.tensor(shape=(2,), dtype="float64")
    for _ in range(300):
        y = pt.sin(y)
    given = {x: np.array([1.0, -2.0])}
    np.testing.assert_allclose(flat(given, [y]), reference(given, [y]), 1e-12)


def test_other_ops_and_shapes_that_change_run_between_flat_parts():
    x, k = pt.tensor(shape=(3, 3), dtype="float64"), pt.lscalar()
    factor = pt.linalg.cholesky(x @ x.T + pt.eye(3))
    outputs = [pt.log(pt.diagonal(factor)).sum() + (2 * x[0])[:k].sum(), pt.exp(factor.T)]
    outputs = [outputs[0], pt.specify_shape(outputs[1], (3, 3))]
    given = {x: np.random.default_rng(0).normal(size=(3, 3)), k: np.array(2)}
    for result, truth in zip(flat(given, outputs), reference(given, outputs), strict=True):
        np.testing.assert_allclose(result, truth, 1e-12)


def test_a_failed_check_stops_the_function_before_the_index_is_used(all_flat):
    x, i = pt.tensor(shape=(2,), dtype="float64"), pt.lscalar()
    given, result = {x: np.array([3.0, 4.0]), i: np.array(2**60)}, np.zeros(())
    callback = make_callback(given, [(x[Assert()(i, i < 2)], result)], {})
    assert not attempt(callback.handle)
    given[i][...] = -1
    assert attempt(callback.handle) and result == 4


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_our_own_elementary_functions_lose_two_units_at_most(name, all_flat):
    rng = np.random.default_rng(0)
    sizes = 10 ** np.r_[rng.uniform(-323, 308, 20_000), rng.uniform(-3, 3, 20_000)]
    edges = [*SPECIAL, 5e-324, 709.78, 709.79, -745.1, -745.2, np.finfo(float).max]
    at = np.r_[sizes, -sizes, 1 + rng.normal(0, 1e-3, 5000), rng.uniform(-750, 750, 5000), edges]
    x = pt.tensor(shape=at.shape, dtype="float64")
    [result], truth = flat({x: at}, [getattr(pt, name)(x)]), getattr(np, name)(at)
    finite = np.isfinite(truth)
    np.testing.assert_array_equal(result[~finite], truth[~finite])
    np.testing.assert_array_max_ulp(result[finite], truth[finite], 2)


def test_the_log_gamma_of_counts_in_and_beyond_its_table(all_flat):
    at = np.r_[-3:5000, 10**12]
    n = pt.tensor(shape=at.shape, dtype="int64")
    np.testing.assert_allclose(flat({n: at}, [pt.gammaln(n)])[0], special.gammaln(at), 1e-14)
