"""What makes a rejection draw exact under an envelope that may be too low (Tierney 1994).

Rejection under h yields the density min(f, h). As a Metropolis–Hastings proposal y from x, that
is accepted with probability min(1, max(1, f(y)/h(y)) / max(1, f(x)/h(x))): always, where h covers
f. The envelope must be positive wherever f is, and must not depend on x.
"""

from typing import Any

from pmx_samplers.jit.native import kernel

Report = tuple[float, int, int, int]
"""Of a move: the largest log max(1, f/h) at its start; the numbers of proposals, of elements in
which an end lay above h, and of elements that got no draw."""


@kernel
def accepts(rng: Any, current: float, proposed: float) -> bool:
    """Whether to move, given log max(1, f/h) at the current and at the proposed point."""
    return proposed >= current or rng.standard_exponential() > current - proposed
