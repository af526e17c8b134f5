"""Logp and gradient of PrecisionMvNormal, as NUTS calls them, on PyMC's default backend."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pymc as pm
from harness import Figure, Row, benchmark, in_turn
from measures import peak_bytes, seconds, timed

import pmx_samplers as pmxs


def logp_and_gradient(length: int, dense: bool = False) -> Callable[[], object]:
    """Of a Gaussian chain and its precision's scale, with respect to both."""
    diag = np.full(length, 2.5)
    with pm.Model() as model:
        tau = pm.Gamma("tau", 2, 1)
        if dense:
            structure = np.diag(diag) - np.eye(length, k=1) - np.eye(length, k=-1)
            pm.MvNormal("x", np.zeros(length), tau=tau * structure)
        else:
            pmxs.PrecisionMvNormal("x", precision=tau * pmxs.Tridiagonal(diag, -1))
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return partial(function, np.random.default_rng(0).normal(size=length + 1))


@benchmark
def precision_logp() -> Iterator[Row]:
    for length, target in ((250, None), (2500, 2000)):
        calls = logp_and_gradient(length), logp_and_gradient(length, dense=True)
        yield timed(f"logp and gradient, T = {length:,}; pm.MvNormal(tau=)", *calls, target)
    long, short = map(logp_and_gradient, (10**6, 10**5))  # in one process
    memory = [Figure([peak_bytes(call) / 1e6], "MB") for call in (long, short)]
    for kind, (one, other) in {
        "time": in_turn("s", seconds(long), seconds(short)),
        "memory": memory,
    }.items():
        yield Row(f"{kind} at 1,000,000, over 100,000", one / other, one, at_most=15)
