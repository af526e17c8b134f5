"""The wait from a written model to its draws, against plain `pm.sample` with the same caches.

Each time is that of a new process, without its imports. Run as a script, this is that process.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import gallery
import pymc as pm
from harness import Row, benchmark, duration

import pmx_samplers as pmxs


def wait(name: str, caches: Path, with_steps: bool) -> list[float]:
    """The seconds to the steps and to the draws, with all caches in one folder."""
    settings = {
        "PYTENSOR_FLAGS": f"base_compiledir={caches}",
        "NUMBA_CACHE_DIR": str(caches / "kernels"),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    command = [sys.executable, __file__, name, *["steps"] * with_steps]
    done = subprocess.run(command, env=os.environ | settings, check=True, capture_output=True)
    return json.loads(done.stdout.splitlines()[-1])


def compared(what: str, name: str, caches: Path, before: Path, at_most: float) -> Row:
    """Each side begins with a copy of the caches `before`. Ours is left in `caches`."""
    times = []
    for with_steps in (False, True):
        shutil.rmtree(caches, ignore_errors=True)
        shutil.copytree(before, caches)
        times.append(wait(name, caches, with_steps)[1])
    plain, ours = times
    return Row(f"{what}: {name}", f"{ours:.1f} s vs {plain:.1f} s", ours / plain, at_most=at_most)


@benchmark
def waits() -> Iterator[Row]:
    """For a new model, the caches hold our kernels, and all that `pump_failures` leaves there."""
    names = [name for name, build in gallery.MODELS.items() if pmxs.auto_steps(build())]
    with tempfile.TemporaryDirectory() as scratch:
        caches, empty, used = (Path(scratch, name) for name in ("caches", "empty", "used"))
        empty.mkdir()
        wait("pump_failures", caches, with_steps=False)
        caches.rename(used)
        for name in names:
            yield compared("the very first run", name, caches, empty, 1.5)
            again = median(wait(name, caches, with_steps=True)[0] for _ in range(3))
            yield Row("  building its steps again, over 1 s", duration(again), again, at_most=1)
            for kernels in ("kernels", "numba/pmx_samplers"):
                if (caches / kernels).exists():
                    shutil.copytree(caches / kernels, used / kernels, dirs_exist_ok=True)
            yield compared("  a new model", name, caches, used, 0.5)


def main(name: str, with_steps: str = "") -> None:
    model, auto_steps, sample = gallery.MODELS[name](), pmxs.auto_steps, pm.sample
    start = time.perf_counter()
    steps = auto_steps(model) if with_steps else None
    built = time.perf_counter()
    sample(model=model, step=steps, progressbar=False, random_seed=1)
    print(json.dumps([built - start, time.perf_counter() - start]))


if __name__ == "__main__":
    main(*sys.argv[1:])
