"""Keep glibc from handing back, after each evaluation of a long logp, memory that the next needs.

It returns freed memory to the system beyond a few tens of megabytes. Faulting that in again takes
longer than the arithmetic on it.
"""

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the options of mallopt(3)
_LARGEST_BLOCK = 2**25  # a larger one never comes from the heap
_MOST = 2**28

_kept = 2**24


def keep_freed(size: int) -> None:
    """Let the process keep this many freed bytes, up to 256 MB, unless the user has set that."""
    global _kept
    is_users = "MALLOC_TRIM_THRESHOLD_" in os.environ or "MALLOC_MMAP_THRESHOLD_" in os.environ
    if min(size, _MOST) > _kept and not is_users and platform.libc_ver()[0] == "glibc":
        # Once set, neither adapts any more, so both are at least where they could have gone.
        _kept, mallopt = max(min(size, _MOST), 2 * _LARGEST_BLOCK), ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, _LARGEST_BLOCK)
        mallopt(_TRIM_THRESHOLD, _kept)
