"""Steps share compiled code only where it is the same, and never its state."""

import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify
from scipy import sparse, special

import pmx_samplers as pmxs
from pmx_samplers.backend.callbacks import make_callback
from pmx_samplers.backend.fingerprint import Fingerprint
from pmx_samplers.jit.callback import run
from tests.helpers import PLAIN, assert_mean, run_steps

MODES = pytest.mark.parametrize("options", [{}, PLAIN], ids=["numba", "python"])


def compiled(expression, options):
    """The address of the code for an expression in two values, and its result at (1, 2)."""
    x, given, result = pt.tensor(shape=(2,), dtype="float64"), np.array([1.0, 2.0]), np.zeros(2)
    callback = make_callback({x: given}, [(expression(x), result)], options)
    run(callback.handle)
    return callback.handle[0], result.tolist()


def sparse_product(scale, x):
    matrix = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(scale * np.eye(2)))
    return pytensor.sparse.structured_dot(matrix, x[:, None])[:, 0]


@MODES
def test_models_that_differ_only_in_a_small_sparse_constant(options):
    for scale in (1e-7, 5e-7):
        with pm.Model() as model:
            z = pm.Bernoulli("z", 0.5, shape=2)
            pm.Potential("tilt", 4e6 * sparse_product(scale, 1.0 * z))
            step = pmxs.CategoricalGibbs(z, compile_kwargs=options)
        assert_mean(run_steps([step], model, 10_000)["z"], special.expit(4e6 * scale))


@MODES
def test_two_small_sparse_constants_in_one_model(options):
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=2)
        pm.Potential("tilt", 4e6 * (sparse_product(1e-7, 1.0 * z) - sparse_product(5e-7, 1.0 * z)))
        step = pmxs.CategoricalGibbs(z, compile_kwargs=options)
    assert_mean(run_steps([step], model, 12_000)["z"], special.expit(-1.6))


class Scale(Op):
    """All instances are equal, though they should not be."""

    __props__ = ()
    itypes = otypes = (pt.TensorType("float64", (2,)),)

    def __init__(self, factor):
        self.factor = factor

    def perform(self, node, inputs, outputs):
        outputs[0][0] = self.factor * inputs[0]


@numba_funcify.register(Scale)
def scale_in_numba(op, **_):
    factor = op.factor
    return numba.njit(lambda x: factor * x)


def test_the_digest_reaches_into_inner_graphs():
    def digest(scale):
        x, step = pt.dmatrix(), partial(sparse_product, scale)
        rows = pytensor.scan(step, sequences=x, return_updates=False)
        return Fingerprint.of([x], [rows], {}).digest

    assert digest(2.0) == digest(2.0) != digest(3.0)


@MODES
def test_an_op_whose_equality_ignores_a_parameter(options):
    assert [compiled(Scale(factor), options)[1] for factor in (2.0, 3.0)] == [[2, 4], [3, 6]]


def test_the_sign_of_a_zero():
    def angle(zero, x):
        return pt.arctan2(np.float64(zero), -x)

    angles = [compiled(partial(angle, zero), PLAIN)[1] for zero in (0.0, -0.0)]
    assert angles == [[np.pi, np.pi], [-np.pi, -np.pi]]


def test_equal_graphs_share_code_unless_a_flag_changes_it():
    def address():
        options = {"mode": "NUMBA"}
        return compiled(lambda x: pt.switch(x > 1, x, np.array([np.nan, 0])), options)[0]

    first = address()
    assert address() == first
    with pytensor.config.change_flags(numba__fastmath=not pytensor.config.numba__fastmath):
        assert address() != first


def in_threads(*jobs):
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result() for future in [pool.submit(job) for job in jobs]]


@pytest.mark.parametrize("options", [{}, PLAIN], ids=["default", "python"])
def test_steps_with_a_python_op_draw_in_two_threads_as_they_do_in_turn(options):
    meeting = threading.Barrier(1)

    @wrap_py([pt.dscalar], [pt.dscalar])
    def double(x):
        meeting.wait(timeout=300)  # both threads are now in the middle of a call
        return np.array(2 * x)

    def job(y):
        with pm.Model() as model:
            z = pm.Bernoulli("z", 0.5)
            pm.Normal("y", double(z + pm.Normal("shift")) - z, observed=y)
            step = pmxs.CategoricalGibbs(z, compile_kwargs=options)
        start = model.initial_point()
        return lambda: run_steps([step], model, 50, start=start)["z"]

    jobs = job(-0.7), job(1.7)
    in_turn = [draw() for draw in jobs]
    meeting = threading.Barrier(2)
    np.testing.assert_array_equal(in_threads(*jobs), in_turn)


def test_compiling_in_one_thread_leaves_the_warnings_of_another_alone():
    class Interrupted(Scale):
        pass

    @numba_funcify.register(Interrupted)
    def warn_in_another_thread(op, **_):
        in_threads(partial(warnings.warn, "Numba will use object mode for someone else's graph"))
        return scale_in_numba(op)

    with pytest.warns(UserWarning, match="someone else's"):
        assert compiled(Interrupted(3.0), {})[1] == [3, 6]


def test_steps_are_built_in_several_threads_at_once(caplog):
    def job(size):
        with pm.Model() as model:
            z = pm.Bernoulli("z", 0.5, shape=size)
            pm.Normal("y", 2 * z, observed=np.linspace(0, 2, size))
        start.wait()
        return run_steps(pmxs.auto_steps(model), model, 20, start={"z": np.zeros(size, int)})["z"]

    def settings():
        return list(warnings.filters), pytensor.config.mode, pytensor.config.traceback__limit

    start = threading.Barrier(1)
    in_turn = [job(size) for size in (3, 4, 5, 6)]
    start, before = threading.Barrier(4), settings()
    with caplog.at_level(logging.INFO, "pmx_samplers"):
        together = in_threads(*(partial(job, size) for size in (3, 4, 5, 6)))
    np.testing.assert_equal(together, in_turn)
    assert settings() == before and "through Python" not in caplog.text
