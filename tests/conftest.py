"""Settings for the whole suite."""

import gc
import logging
import os
import time
from itertools import groupby

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite runs one process on each core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# What is compiled depends on the caches, and would stand among the messages that tests read.
logging.getLogger("pymc.pmx_samplers").setLevel(logging.WARNING)


def pytest_addoption(parser):
    parser.addoption("--share", default="1/1", help="i/n: run the i-th of every n tests")
    parser.addoption(
        "--until", type=float, default="inf", help="start no test after this Unix time"
    )


def pytest_runtest_setup(item):
    if time.time() > item.config.getoption("until"):
        pytest.skip("not started before --until")


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    for _, cases in groupby(items, key=lambda item: item.function):
        for count, case in enumerate(cases):
            if (mark := case.get_closest_marker("long_after")) and count >= mark.args[0]:
                case.add_marker("long")
    yield  # the choice by markers
    first, every = map(int, config.getoption("share").split("/"))
    items[:] = items[first - 1 :: every]
    gc.freeze()  # or each collection would go through all of PyMC's objects
