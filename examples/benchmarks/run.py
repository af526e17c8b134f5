"""Run the benchmarks whose names contain one of the given words, and check their targets.

python examples/benchmarks/run.py [WORD ...]

Each figure is a median with its range. The status is 1 if a target is missed.
"""

import argparse
import importlib
import logging
import platform
import sys
import warnings
from pathlib import Path

import pymc as pm
from harness import BENCHMARKS, Row

HERE = Path(__file__).parent
LINE = "| {:<66} | {:>31} | {:>31} | {:>24} | {:<15} |"


def line(row: Row) -> str:
    ends = [f"{sign} {x:g}" for sign, x in (("≥", row.at_least), ("≤", row.at_most)) if x]
    target = ", ".join(ends + ["missed"] * row.is_missed)
    return LINE.format(*map(str, (row.what, row.ours, row.peer, row.result, target)))


def main() -> int:
    sys.path.append(str(HERE.parent))  # the benchmarks time the examples' own models
    for path in sorted(HERE.glob("bench_*.py")):
        importlib.import_module(path.stem)
    parser = argparse.ArgumentParser(description=__doc__, epilog=", ".join(BENCHMARKS))
    parser.add_argument("words", nargs="*", help="parts of benchmark names; all if left out")
    words = parser.parse_args().words or [""]
    chosen = [name for name in BENCHMARKS if any(word in name for word in words)]
    if not chosen:
        parser.error(f"no benchmark matches; there are: {', '.join(BENCHMARKS)}")

    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print(f"PyMC {pm.__version__}, Python {platform.python_version()}, {platform.machine()}")
    print(LINE.format("what", "ours", "peer", "result", "target"))
    missed = []
    for name in chosen:
        print(f"\n{name}")
        for row in BENCHMARKS[name]():
            print(line(row), flush=True)
            missed += [f"{name}: {row.what}"] * row.is_missed
    print("\nMissed:" if missed else "\nAll targets are met.", *missed, sep="\n  ")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
