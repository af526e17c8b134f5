"""The package as a whole: its names, its layers, and its import."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pmx_samplers as pmxs
from pmx_samplers.jit.cache import kernel_files

PACKAGE = Path(pmxs.__file__).parent
LAYERS = "plots planner random samplers multimodal core backend graph distributions _compat"
LAYERS = [*LAYERS.split(), "linalg", "jit", "errors", "migrations"][::-1]
BUILDS_ON = {
    "categorical": {"conjugate"},
    "changepoint": {"categorical", "conjugate", "gaussian"},
    "conjugate": {"gaussian"},
    "elementwise": {"gaussian"},
    "latent_gaussian": {"gaussian"},
    "rejection": {"gaussian"},
}
SAMPLERS = {path.parent.name for path in PACKAGE.glob("samplers/*/__init__.py")}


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
                private = "link" in name or any(part.startswith("_") for part in name)
                assert layer == "_compat" or not private, (path, name)
            elif name[:2] == ["numba", "core"]:
                assert path.parent.name == "jit", (path, name)


def test_a_sampler_imports_only_those_that_it_builds_on():
    for sampler in SAMPLERS:
        names = [
            x for path in PACKAGE.glob(f"samplers/{sampler}/**/*.py") for x in imports_of(path)
        ]
        imported = {name[2] for name in names if name[:2] == ["pmx_samplers", "samplers"]}
        assert imported & SAMPLERS - {sampler} == BUILDS_ON.get(sampler, set()), sampler


def test_kernels_know_no_model_and_all_count_for_the_cache():
    files = kernel_files()
    for path in files:
        for name in imports_of(path):
            assert name[0] not in ("pymc", "pytensor"), (path, name)
            homes = {PACKAGE.parent.joinpath(*x).with_suffix(".py") for x in (name, name[:-1]) if x}
            assert name[0] != "pmx_samplers" or homes & set(files), (path, name)
    for path in set(PACKAGE.rglob("*.py")) - set(files):
        assert not re.search(r"^@\w*kernel$", path.read_text(), re.MULTILINE), path


def test_no_imports_go_in_a_circle():
    paths = set(PACKAGE.rglob("*.py")) - set(PACKAGE.rglob("__init__.py"))
    modules = {path.relative_to(PACKAGE.parent).with_suffix("").parts: path for path in paths}
    imported = {
        module: {tuple(name[:end]) for name in imports_of(path) for end in (None, -1)}
        for module, path in modules.items()
    }
    assert set(graphlib.TopologicalSorter(imported).static_order()) >= set(modules)


def test_what_is_imported_is_declared():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    for path in PACKAGE.rglob("*.py"):
        is_plot = "plots" in path.parts or path.name == "overlays.py"
        required = project["dependencies"] + project["optional-dependencies"]["plot"] * is_plot
        declared = {re.match(r"\w+", x).group() for x in required} | {"pmx_samplers"}
        assert {name[0] for name in imports_of(path)} <= declared | sys.stdlib_module_names, path


FRESH_PROCESS = """
import gc, sys, warnings
import pymc as pm
import numba
from numba.core import bytecode
before = list(pm.step_methods.STEP_METHODS), dict(vars(bytecode.FunctionIdentity))
sys.modules["matplotlib"] = sys.modules["matplotlib.pyplot"] = None
warnings.simplefilter("error")
from pmx_samplers import *
from numba.core.dispatcher import Dispatcher
ours = [x for x in gc.get_objects() if issubclass(type(x), Dispatcher)]
ours = [x for x in ours if "pmx_samplers" in x.py_func.__module__]
assert ours and not any(x.signatures for x in ours), "importing compiled something"
assert before == (list(pm.step_methods.STEP_METHODS), dict(vars(bytecode.FunctionIdentity)))
try:
    plot_changepoint(None, "k")
except ImportError as error:
    print(error)
"""


def test_import_compiles_nothing_and_needs_no_matplotlib():
    result = subprocess.run([sys.executable, "-c", FRESH_PROCESS], capture_output=True, text=True)
    assert "[plot]" in result.stdout, result.stderr
