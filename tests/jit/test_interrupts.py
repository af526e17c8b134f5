"""Ctrl-C, at any moment inside our code."""

import signal
import sys
from collections import namedtuple
from contextlib import contextmanager
from traceback import walk_stack

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

import pmx_samplers as pmxs
from pmx_samplers.core.kernels import failure
from pmx_samplers.jit import native
from pmx_samplers.jit.callback import NOTHING, run
from pmx_samplers.jit.unoptimised import without_collection
from tests.helpers import PLAIN, run_steps, sample
from tests.samplers.test_contract import CASES, build

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")


@contextmanager
def pressed_in(function):
    """Gives `press(delay)`: Ctrl-C after that many seconds, or as soon after as `function` runs.

    Elsewhere it may land in a Numba function of PyMC's, which turns it into a SystemError.
    """

    def press(delay):
        signal.setitimer(signal.ITIMER_REAL, delay)

    def on_timer(number, frame):
        if any(caller.f_code is function.__code__ for caller, _ in walk_stack(frame)):
            signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)
        else:
            press(1e-4)

    handlers = {signal.SIGALRM: on_timer, signal.SIGINT: signal.default_int_handler}
    previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        with without_collection():  # Python itself drops what a finaliser raises
            yield press
    finally:
        press(0)
        for number, handler in previous.items():
            signal.signal(number, handler)


def interrupt_often(work, count):
    """Each of so many presses, at random times, ends ``work()`` by a KeyboardInterrupt."""

    def repeat():
        for _ in range(20_000):
            work()

    with pressed_in(repeat) as press:
        for delay in np.random.default_rng(0).uniform(2e-5, 2e-3, count):
            with pytest.raises(KeyboardInterrupt):
                press(delay)
                repeat()


def _spin(handle, progress, count):
    for progress[0] in range(count):
        run(handle)


def test_ctrl_c_ends_a_compiled_loop():
    spin, progress = numba.njit(_spin), np.zeros(1, dtype=np.int64)
    spin(NOTHING, progress, 1)
    with pressed_in(test_ctrl_c_ends_a_compiled_loop) as press, pytest.raises(KeyboardInterrupt):
        press(0.05)
        spin(NOTHING, progress, 10**10)
    assert progress[0] < 10**10 - 1


Pair = namedtuple("Pair", "array number")


def test_results_and_errors_leave_a_kernel_without_running_python():
    kernel = native.bind(native.kernel(lambda x: (Pair(x + 1, 2), x * 3)), x := np.ones(2))
    refuse, calls = native.bind(failure._refuse, 0, x), []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    pair, array = kernel()
    try:
        refuse()
    except failure.UndefinedError as error:
        sys.setprofile(None)
        assert error.args[1].tolist() == [1, 1]
    assert (pair.array.tolist(), pair.number, array.tolist()) == ([2, 2], 2, [3, 3])
    assert calls[0] == "runtime_build_excinfo_struct"  # whose failure Numba is prepared for


def test_a_compiler_finishes_first(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    kernel = native.kernel(lambda x: np.sort(x)[0])
    with pressed_in(type(kernel).compile) as press, pytest.raises(KeyboardInterrupt):
        press(0.02)
        kernel(np.ones(2))
    assert len(kernel.signatures) == 1 and kernel(np.array([3.0, 2.0])) == 2


@pytest.mark.parametrize("name", CASES)
def test_a_step_is_interrupted_at_any_moment_and_is_sound_afterwards(name):
    model, step = build(CASES[name])
    expected = run_steps([step], model, 20, tune=200)
    points = [model.initial_point()]
    for is_new_chain in (False, True):

        def sweep(is_new_chain=is_new_chain):
            if is_new_chain:
                step.set_rng(np.random.default_rng(0))
            points[0], _ = step.step(points[0])

        interrupt_often(sweep, 40 if is_new_chain else 160)
    np.testing.assert_equal(run_steps([step], model, 20, tune=200), expected)


class Root(Op):
    """It runs in Python, and fails at half of its inputs."""

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        if abs(inputs[0]) > 7:
            raise ArithmeticError
        outputs[0][0] = np.asarray(inputs[0] ** 2 / 2)


@pytest.mark.parametrize("options", [PLAIN, {}])
def test_a_part_of_the_model_that_runs_in_python(options):
    with pm.Model() as model:
        pm.Potential("p", -Root()(x := pm.Flat("x")))
        step, point = pmxs.RatioOfUniforms(x, compile_kwargs=options), model.initial_point()
    interrupt_often(lambda: step.step(point), 300)


def in_object_mode(function):
    @numba.njit
    def outer(x):
        with numba.objmode(value="float64"):
            value = function(min(abs(x), 5.9)) - abs(x)
        return value

    return outer


def test_a_users_density_is_compiled_to_the_end():
    logf = numba.njit(lambda x: -x * x)
    with pressed_in(pmxs.random.RatioOfUniformsSampler.__init__) as press:
        press(0.01)
        with pytest.raises(KeyboardInterrupt):
            pmxs.random.RatioOfUniformsSampler(logf, 0.0)
    assert logf.signatures


@pytest.mark.parametrize("compiled", [lambda f: f, numba.njit, in_object_mode])
def test_a_sampler_of_random(compiled):
    logf = compiled(lambda x: -x * x / 2 if abs(x) < 6 else 1 / 0)
    sampler = pmxs.random.RatioOfUniformsSampler(logf, 0.0)
    expected = sampler.rvs(50, rng=0)
    interrupt_often(lambda: sampler.rvs(50), 300)
    np.testing.assert_array_equal(sampler.rvs(50, rng=0), expected)


def test_each_chain_returns_its_draws_so_far():
    """With `cores=1`, PyMC goes on to the next chain after each press."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", 0, pm.HalfNormal("s"), init_dist=pm.Normal.dist(), shape=100)
        pm.Poisson("y", pt.exp(x), observed=rng.poisson(3, 100))
        [step] = pmxs.auto_steps()

    def callback(trace, draw):
        if draw.draw_idx == 10:
            press(rng.uniform(1e-4, 5e-3))

    with pressed_in(type(step).step) as press:
        idata = sample(model, step, tune=0, draws=10_000, chains=30, callback=callback)
    assert 10 < idata.posterior.sizes["draw"] < 10_000
