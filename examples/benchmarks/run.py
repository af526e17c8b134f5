"""Run the benchmarks whose names contain one of the given words, and print a table.

python examples/benchmarks/run.py [WORD ...]
"""

import argparse
import importlib
import platform
import sys
import warnings
from pathlib import Path

import pymc as pm
from harness import BENCHMARKS, Row

HERE = Path(__file__).parent


def line(row: Row) -> str:
    ratio = target = ""
    if row.ratio is not None:
        ratio = f"{row.ratio:,.0f}×" if row.ratio >= 100 else f"{row.ratio:.3g}×"
        if row.at_least is not None:
            target = f"≥ {row.at_least:g}×" + ("" if row.ratio >= row.at_least else ", missed")
        if row.at_most is not None:
            target = f"≤ {row.at_most:g}×" + ("" if row.ratio <= row.at_most else ", missed")
    return f"| {row.what:<62} | {row.measured:>22} | {ratio:>8} | {target:<16} |"


def main() -> None:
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
    print(f"PyMC {pm.__version__}, Python {platform.python_version()}, {platform.machine()}\n")
    print(f"| {'what':<62} | {'measured':>22} | {'ratio':>8} | {'target':<16} |")
    print(f"|{'-' * 64}|{'-' * 23}:|{'-' * 9}:|{'-' * 18}|")
    for name in chosen:
        print(line(Row(f"**{name}**", "")))
        for row in BENCHMARKS[name]():
            print(line(row), flush=True)


if __name__ == "__main__":
    main()
