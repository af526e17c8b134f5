"""Code on disk, as later processes find it. They run a copy of the package, which tests edit."""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pmx_samplers as pmxs
from pmx_samplers.jit import native

INNER = """
from pmx_samplers.jit.native import kernel

@kernel
def inner(x):
    return x + 1
"""

OUTER = """
from pmx_samplers.linalg.inner import inner
from pmx_samplers.jit.native import kernel

@kernel
def outer(x):
    return 2 * inner(x)
"""

CALL = """
from pmx_samplers.linalg.outer import outer
print(outer(1), "loaded" if outer.stats.cache_hits else "compiled")
"""


class Install:
    def __init__(self, folder):
        self.folder, self.kernels = folder, folder / "pmx_samplers" / "linalg"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(pmxs.__file__).parent, self.kernels.parent, ignore=ignored)
        (self.kernels / "inner.py").write_text(INNER)
        (self.kernels / "outer.py").write_text(OUTER)

    def edit(self, name, old, new):
        source = (self.kernels / name).read_text(encoding="utf-8")
        assert old in source
        (self.kernels / name).write_text(source.replace(old, new), encoding="utf-8")

    def run(self, script):
        settings = {
            "HOME": str(self.folder / "home"),
            "NUMBA_CACHE_DIR": "",
            "PYTENSOR_FLAGS": f"base_compiledir={self.folder / 'pytensor'}",
            "PYTHONDONTWRITEBYTECODE": "1",
            "XDG_CACHE_HOME": str(self.folder / "home"),
        }
        options = {"cwd": self.folder, "env": os.environ | settings, "capture_output": True}
        result = subprocess.run([sys.executable, "-c", script], text=True, **options)
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    def cached(self):
        return [path for path in (self.kernels / "__pycache__").rglob("*") if path.is_file()]


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


@pytest.mark.long
def test_an_edit_to_a_called_kernel_reaches_its_callers(install):
    assert [install.run(CALL), install.run(CALL)] == ["4 compiled", "4 loaded"]
    install.edit("inner.py", "x + 1", "x + 2")
    assert [install.run(CALL), install.run(CALL)] == ["6 compiled", "6 loaded"]


def test_an_upgrade_of_a_library_compiles_anew(install):
    install.run(CALL)
    assert install.run("import scipy; scipy.__version__ += '.post1'" + CALL) == "4 compiled"


UPGRADE_MIDWAY = """
import pathlib, pmx_samplers.jit.native
inner = pathlib.Path("pmx_samplers/linalg/inner.py")
inner.write_text(inner.read_text().replace("x + 1", "x + 2"))
"""


def test_an_upgrade_under_a_running_process_leaves_no_code_under_the_old_name(install):
    assert install.run(UPGRADE_MIDWAY + CALL) == "6 compiled"
    install.edit("inner.py", "x + 2", "x + 1")
    assert install.run(CALL) == "4 compiled"


CALLBACK = """
import ctypes, numpy as np, pytensor.tensor as pt
from numba.core.event import install_recorder
from pmx_samplers.backend.callbacks import make_callback

x, given, result = pt.dvector(), np.arange(3.0), np.zeros(2)
with install_recorder("numba:compile") as compiles:
    handle, *_ = make_callback({x: given}, [(x[None, 1:][:, [1, 0]].ravel(), result)], {})
ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(int(handle[0]))(handle.ctypes.data)
print(result, "compiled" if compiles.buffer else "loaded")
"""


@pytest.mark.long
def test_an_edit_to_a_kernel_reaches_the_callbacks_of_models(install):
    assert [install.run(CALLBACK), install.run(CALLBACK)] == ["[2. 1.] compiled", "[2. 1.] loaded"]
    install.edit("../jit/callback.py", "target[i] = value", "target[i] = 2 * value")
    assert install.run(CALLBACK) == "[4. 2.] compiled"


# Just as one process puts its first file in place, another compiles for a second signature.
RACE = """
import os, subprocess, sys
from pmx_samplers.linalg.inner import inner

def late(*paths, replace=os.replace):
    os.replace = replace
    rival = "from pmx_samplers.linalg.inner import inner; inner(0.5)"
    subprocess.run([sys.executable, "-c", rival], check=True)
    replace(*paths)

os.replace = late
inner(1)
"""


def test_two_processes_that_save_at_once_keep_both_signatures(install):
    install.run(RACE)
    both = "print(inner(0.5), inner(1), len(inner.stats.cache_hits))"
    assert install.run(f"from pmx_samplers.linalg.inner import inner; {both}") == "1.5 2 2"


# Closures of one function differ in nothing but Numba's count, as those in Numba's own NumPy do.
CLOSURES = """
import numba
from pmx_samplers.jit.native import kernel

def adder(addend):
    def add(x):
        if x < 0:  # keeps LLVM from inlining it
            return add(x + 1) + add(x + 2)
        return x + addend
    add = numba.njit(add)
    return add

add_one, add_ten = adder(1), adder(10)

@kernel
def one(x):
    return add_one(x)

@kernel
def ten(x):
    return add_ten(x)
"""


@pytest.mark.long
def test_code_from_two_processes_does_not_clash_in_a_third(install):
    (install.kernels / "closures.py").write_text(CLOSURES)
    show = "from pmx_samplers.linalg.closures import one, ten; print({})".format
    apart = [install.run(show(call)) for call in ("one(-5)", "ten(-5)")]
    assert install.run(show("one(-5), ten(-5)")).split() == apart


def zeroed(saved):
    middle = len(saved) // 2
    return saved[:middle] + bytes(min(4096, middle // 2)) + saved[middle + min(4096, middle // 2) :]


@pytest.mark.parametrize("damage", [zeroed, lambda saved: saved[:100], lambda saved: b""])
@pytest.mark.long_after(1)
def test_a_damaged_file_is_replaced(install, damage):
    install.run(CALL)
    for path in install.cached():
        path.write_bytes(damage(path.read_bytes()))
    assert [install.run(CALL), install.run(CALL)] == ["4 compiled", "4 loaded"]


def test_a_callback_with_one_wrong_bit_or_under_another_name_is_compiled_again(tmp_path):
    texts = {n: f'define i32 @"f"() {{ ret i32 {n} }}' for n in (0x1234567, 8)}
    for n, text in texts.items():
        native.assemble(text, "f", tmp_path / str(n))
    [first], [second] = ((tmp_path / str(n)).iterdir() for n in texts)
    second.write_bytes(saved := first.read_bytes())
    first.write_bytes(saved.replace(b"\x67\x45\x23\x01", b"\x66\x45\x23\x01"))
    for path, (n, text) in zip((first, second), texts.items(), strict=True):
        del native._ASSEMBLED[path.name]
        assert ctypes.CFUNCTYPE(ctypes.c_int)(native.assemble(text, "f", path.parent))() == n


@pytest.mark.long
def test_a_full_folder_loses_the_files_used_longest_ago(install):
    install.run(CALL)
    first = install.cached()
    for path in first:
        os.utime(path, (1, 1))
    unused = first[0].with_name("unused")
    with unused.open("wb") as file:
        file.truncate(2**28)
    os.utime(unused, (2, 2))
    install.run(CALL + "outer(0.5)")
    assert not unused.exists()
    assert install.run(CALL) == "4 loaded"


@pytest.mark.parametrize("home", ["writable", "unwritable"])
def test_an_install_that_cannot_be_written_to(install, home):
    # A file in a folder's place stops even a user whom permissions do not.
    (install.kernels / "__pycache__").touch()
    if home == "unwritable":
        (install.folder / "home").touch()
    second = "4 loaded" if home == "writable" else "4 compiled"
    assert [install.run(CALL), install.run(CALL)] == ["4 compiled", second]


# A SciPy of 64-bit integers, as far as our routines go: they read all eight bytes.
WIDE_SCIPY = """
import copy, ctypes, numba.extending, scipy

build = copy.deepcopy(scipy.show_config(mode="dicts"))
build["Build Dependencies"]["blas"]["cython blas ilp64"] = True
scipy.show_config = lambda mode: build
wide = ctypes.POINTER(ctypes.c_int64)

@ctypes.CFUNCTYPE(None, wide, wide, wide, wide, wide, wide)
def dpbtrf(lower, order, bandwidth, bands, stride, info):
    print(order[0], bandwidth[0], stride[0])
    info[0] = 4

@ctypes.CFUNCTYPE(None, *[wide] * 10)
def dsymv(lower, order, alpha, matrix, stride, x, step, beta, out, out_step):
    print(order[0], stride[0], step[0])

@ctypes.CFUNCTYPE(None, *[wide] * 10)
def dsyrk(lower, plain, order, length, alpha, matrix, stride, beta, out, out_stride):
    print(order[0], length[0])

@ctypes.CFUNCTYPE(None, *[wide] * 5)
def dpotrf(lower, order, matrix, stride, info):
    info[0] = 0

address = lambda _, name: ctypes.cast(globals()[name], ctypes.c_void_p).value
numba.extending.get_cython_function_address = address
"""

FACTOR = """
import numpy as np
from pmx_samplers.linalg import lapack
print(lapack.cholesky_banded(np.tile([2.0, 0.0, 0.0], (5, 1))))
lapack.negated_product(np.ones((5, 3)), np.ones(2), np.ones(2))
lapack.root_of_capacitance(np.ones((5, 3)))
"""


def test_lapack_is_called_with_the_integers_of_this_scipy(install):
    assert install.run(FACTOR) == "-1"
    assert install.run(WIDE_SCIPY + FACTOR).splitlines() == ["5 2 3", "3", "2 2 1", "3 5"]
