"""Logp and gradient of PrecisionMvNormal, as NUTS calls them, on PyMC's default backend."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pymc as pm
from harness import Figure, Row, benchmark, in_turn
from measures import peak_bytes, seconds, timed
from scipy import sparse, spatial
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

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
    return as_nuts_calls_it(model, length + 1)


def as_nuts_calls_it(model: pm.Model, size: int) -> Callable[[], object]:
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return partial(function, np.random.default_rng(0).normal(size=size))


def on_a_map(areas: int) -> tuple[Callable[[], object], Callable[[], object]]:
    """Of Leroux's prior on areas in random order; and SuperLU's factor alone, in its best order."""
    points = np.random.default_rng(0).random((areas, 2))
    starts, neighbours = spatial.Delaunay(points).vertex_neighbor_vertices
    structure = laplacian(sparse.csr_array((np.ones(neighbours.size), neighbours, starts)))
    identity = sparse.eye_array(areas)
    with pm.Model() as model:
        tau, rho = pm.Gamma("tau", 2, 1), pm.Uniform("rho")
        parts = [pmxs.Banded.from_matrix(x) for x in (structure, identity)]
        pmxs.PrecisionMvNormal("x", precision=tau * (rho * parts[0] + (1 - rho) * parts[1]))
    factor = partial(splu, diag_pivot_thresh=0, options={"SymmetricMode": True})
    matrix = sparse.csc_array(structure + identity)
    order = np.argsort(factor(matrix, "MMD_AT_PLUS_A").perm_c)
    return as_nuts_calls_it(model, areas + 2), partial(factor, matrix[order][:, order], "NATURAL")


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


@benchmark
def precision_on_a_map() -> Iterator[Row]:
    calls = {areas: on_a_map(areas) for areas in (3000, 30_000)}
    for areas, pair in calls.items():
        yield timed(f"logp and gradient, a map of {areas:,}; SciPy's splu, the factor alone", *pair)
    large, small = in_turn("s", seconds(calls[30_000][0]), seconds(calls[3000][0]))
    yield Row("time at 30,000 areas, over 3,000", large / small, large, at_most=10**1.5)
