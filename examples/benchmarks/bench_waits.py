"""The wait from a written model to its draws, against the soonest other way with the same caches.

That is nutpie on the expert's rewrite where there is one, and else plain `pm.sample`. Each time is
that of a new process, without its imports. Run as a script, this is that process.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pymc as pm
from harness import Row, benchmark, compared, in_turn
from rewrites import AS_WRITTEN, REWRITES, rewritten

import pmx_samplers as pmxs

NAMES = ("change_point", "mixture", "occupancy", "counts_on_a_walk")
NAMES += ("spike_and_slab", "hierarchical_regression", "local_level")


def wait(name: str, side: str, caches: Path) -> list[float]:
    """The seconds to the steps and to the draws, with all caches in one folder."""
    settings = {
        "PYTENSOR_FLAGS": f"base_compiledir={caches}",
        "NUMBA_CACHE_DIR": str(caches / "kernels"),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    command = [sys.executable, __file__, name, side]
    done = subprocess.run(command, env=os.environ | settings, check=True, capture_output=True)
    return json.loads(done.stdout.splitlines()[-1])


def from_copy(name: str, side: str, before: Path, _: int) -> float:
    """The whole wait, in a copy of the caches `before`, which is left beside them."""
    shutil.rmtree(caches := before.with_name(side), ignore_errors=True)
    return wait(name, side, shutil.copytree(before, caches))[1]


@benchmark
def waits() -> Iterator[Row]:
    """For a new model, the caches hold our kernels, and all that `pump_failures` leaves there."""
    with tempfile.TemporaryDirectory() as scratch:
        ours, empty, used = (Path(scratch, name) for name in ("ours", "empty", "used"))
        empty.mkdir()
        wait("pump_failures", "peer", used)
        for name in NAMES:
            for what, before, most in (
                ("the very first run", empty, 1.5),
                ("a new model", used, 0.5),
            ):
                sides = (partial(from_copy, name, side, before) for side in ("ours", "peer"))
                target = None if name in REWRITES else 1 / most
                yield compared(f"{name}: {what}", *in_turn("s", *sides, patience=0), target)
                for kernels in ("kernels", "numba/pmx_samplers"):
                    if (ours / kernels).exists():
                        shutil.copytree(ours / kernels, used / kernels, dirs_exist_ok=True)
            [again] = in_turn("s", lambda _, name=name: wait(name, "ours", ours)[0], patience=0)
            yield Row(f"{name}: building its steps again", again, at_most=1)


def main(name: str, side: str) -> None:
    model, options = AS_WRITTEN[name](), {}
    if side == "peer" and name in REWRITES:
        model, options = rewritten(name, model), {"nuts_sampler": "nutpie"}
    auto_steps, start = pmxs.auto_steps, time.perf_counter()
    if side == "ours":
        options = {"step": auto_steps(model)}
    built = time.perf_counter()
    pm.sample(model=model, progressbar=False, random_seed=1, **options)
    print(json.dumps([built - start, time.perf_counter() - start]))


if __name__ == "__main__":
    main(*sys.argv[1:])
