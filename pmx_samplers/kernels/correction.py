"""What makes a rejection draw exact under an envelope that may be too low (Tierney 1994).

Rejection under h yields the density min(f, h). As a Metropolis–Hastings proposal y from x, that
is accepted with probability min(1, max(1, f(y)/h(y)) / max(1, f(x)/h(x))): always, where h covers
f. The envelope must be positive wherever f is, and must not depend on x.
"""

from typing import Any

from pmx_samplers.kernels.native import kernel

_STICKY = 3.0  # holds a chain for some e³ draws


@kernel
def accepts(rng: Any, current: float, proposed: float, starting: bool) -> bool:
    """Whether to move, given log f/h at the current and at the proposed point.

    Any point will do for `starting` a chain, so one that would hold it for long is given up.
    """
    if starting and current > _STICKY:
        return True
    handicap = max(current, 0.0) - max(proposed, 0.0)
    return handicap <= 0.0 or rng.standard_exponential() > handicap
