"""A long logp finds its working memory where it left it."""

import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource, numpy as np
from pmx_samplers.kernels.bridge.heap import keep_freed
keep_freed({})
for _ in range(4):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    arrays = [np.ones(2**18) for _ in range(40)]
    del arrays
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is told")
def test_freed_memory_is_not_faulted_in_again():
    usual, kept = (
        int(subprocess.check_output([sys.executable, "-c", FAULTS.format(size)]))
        for size in (10**6, 10**8)
    )
    assert kept < usual / 10
