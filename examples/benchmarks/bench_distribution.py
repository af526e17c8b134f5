"""Logp and gradient of PrecisionMvNormal, as NUTS calls them, on PyMC's default backend."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pymc as pm
from harness import Row, benchmark, duration, peak_bytes, seconds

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
        theirs = seconds(logp_and_gradient(length, dense=True), repeat=3)
        ours = seconds(logp_and_gradient(length))
        yield Row(f"logp and gradient, T = {length:,}: pm.MvNormal(tau=)", duration(theirs))
        yield Row("  PrecisionMvNormal", duration(ours), theirs / ours, at_least=target)


def time_and_memory(length: int) -> tuple[float, int]:
    call = logp_and_gradient(length)
    return seconds(call), peak_bytes(call)


@benchmark
def precision_logp_scaling() -> Iterator[Row]:
    """In one process, which has run the longer chain before."""
    time_and_memory(10**6)
    (time, memory), (long_time, long_memory) = map(time_and_memory, (10**5, 10**6))
    yield Row("logp and gradient, T = 10⁵: time", duration(time))
    yield Row("  T = 10⁶", duration(long_time), long_time / time, at_most=15)
    yield Row("logp and gradient, T = 10⁵: peak memory", f"{memory / 1e6:.3g} MB")
    yield Row("  T = 10⁶", f"{long_memory / 1e6:.3g} MB", long_memory / memory, at_most=15)
    yield Row("  T = 10⁶, as a share of 1 GB", "", long_memory / 1e9, at_most=1)
