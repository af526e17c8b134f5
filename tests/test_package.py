"""The package as a whole: its names, its layers, its import, and Ctrl-C."""

import ast
import graphlib
import signal
import subprocess
import sys
from pathlib import Path
from traceback import walk_stack

import numba
import numpy as np
import pymc as pm
import pytest

import pmx_samplers as pmxs
from pmx_samplers.kernels.bridge.callback import NOTHING, run
from tests.helpers import sample

PACKAGE = Path(pmxs.__file__).parent
FLOORS = "plots auto steps updates conditionals compiler graph random distributions _compat kernels"
LAYERS = [*FLOORS.split(), "errors"][::-1]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way_and_private_names_stay_in_their_module():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports_of(path):
            if name[0] == "pmx_samplers":
                assert LAYERS.index(name[1]) <= LAYERS.index(layer), (path, name)
            elif name[0] in ("pymc", "pytensor"):
                assert layer != "kernels", (path, name)
                private = "link" in name or any(part.startswith("_") for part in name)
                assert layer == "_compat" or not private, (path, name)
            elif name[:2] == ["numba", "core"]:
                assert path.name in ("native.py", "drafts.py"), (path, name)


def test_no_imports_go_in_a_circle():
    paths = set(PACKAGE.rglob("*.py")) - set(PACKAGE.rglob("__init__.py"))
    modules = {path.relative_to(PACKAGE.parent).with_suffix("").parts: path for path in paths}
    imported = {
        module: {tuple(name[:end]) for name in imports_of(path) for end in (None, -1)}
        for module, path in modules.items()
    }
    assert set(graphlib.TopologicalSorter(imported).static_order()) >= set(modules)


FRESH_PROCESS = """
import gc, sys, warnings
import pymc as pm
before = list(pm.step_methods.STEP_METHODS)
sys.modules["matplotlib"] = sys.modules["matplotlib.pyplot"] = None
warnings.simplefilter("error")
from pmx_samplers import *
from numba.core.dispatcher import Dispatcher
ours = [x for x in gc.get_objects() if issubclass(type(x), Dispatcher)]
ours = [x for x in ours if "pmx_samplers" in x.py_func.__module__]
assert ours and not any(x.signatures for x in ours), "importing compiled something"
assert before == list(pm.step_methods.STEP_METHODS)
try:
    plot_changepoint(None, "k")
except ImportError as error:
    print(error)
"""


def test_import_compiles_nothing_and_needs_no_matplotlib():
    result = subprocess.run([sys.executable, "-c", FRESH_PROCESS], capture_output=True, text=True)
    assert "[plot]" in result.stdout, result.stderr


@pytest.fixture
def interrupt_soon():
    """Ctrl-C after some CPU time, by a timer signal, once that finds `function` running.

    Elsewhere it may land in a Numba function of PyMC's, which turns it into a SystemError.
    """
    if not hasattr(signal, "setitimer"):
        pytest.skip("needs POSIX timers")

    def during(function):
        def handler(number, frame):
            if any(caller.f_code is function.__code__ for caller, _ in walk_stack(frame)):
                raise KeyboardInterrupt
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)

        signal.signal(signal.SIGVTALRM, handler)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)

    previous = signal.getsignal(signal.SIGVTALRM)
    yield during
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, previous)


def test_ctrl_c_ends_a_compiled_loop(interrupt_soon):
    spin = numba.njit(_spin)
    progress = np.zeros(1, dtype=np.int64)
    spin(NOTHING, progress, 1)
    interrupt_soon(test_ctrl_c_ends_a_compiled_loop)
    with pytest.raises(KeyboardInterrupt):
        spin(NOTHING, progress, 10**10)
    assert progress[0] < 10**10 - 1


def _spin(handle, progress, count):
    for progress[0] in range(count):
        run(handle)


def test_ctrl_c_returns_the_draws_so_far(interrupt_soon):
    t = np.arange(1500)
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, t.size - 1)
        pm.Normal("y", 0.01 * pm.math.maximum(t - k, 0), observed=np.sin(t))
        step = pmxs.ChangePointGibbs(k)

    def press(trace, draw):
        if draw.draw_idx == 10:
            interrupt_soon(type(step).step)

    idata = sample(model, step, tune=0, draws=100_000, callback=press)
    assert 10 < idata.posterior.sizes["draw"] < 100_000
