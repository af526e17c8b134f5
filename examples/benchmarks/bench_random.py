"""The samplers for NumPy users, beside what NumPy and SciPy offer."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.linalg
from harness import Row, benchmark, duration, seconds

import pmx_samplers as pmxs

DRAWS = 10


@benchmark
def random_categorical() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    p = rng.dirichlet(np.ones(1000))
    theirs = seconds(lambda: rng.choice(p.size, size=10**6, p=p))
    ours = seconds(lambda: pmxs.random.categorical(p, size=10**6, rng=rng))
    yield Row("10⁶ draws from 1,000 weights: Generator.choice", duration(theirs))
    yield Row("  random.categorical", duration(ours), theirs / ours, at_least=3)

    log_p = rng.normal(size=(10**5, 10))
    theirs = seconds(lambda: (log_p + rng.gumbel(size=log_p.shape)).argmax(axis=-1))
    ours = seconds(lambda: pmxs.random.categorical(log_p=log_p, rng=rng))
    yield Row("a draw from each of 10⁵ rows of 10: Gumbel-max", duration(theirs))
    yield Row("  random.categorical", duration(ours), theirs / ours, at_least=1.5)


def by_dense_lapack(matrix: np.ndarray, location: np.ndarray, rng: np.random.Generator) -> object:
    factor = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
    solve = partial(scipy.linalg.solve_triangular, factor, lower=True, check_finite=False)
    shifted = solve(location) + rng.standard_normal((DRAWS, location.size))
    return solve(shifted.T, trans="T").T


def by_banded_lapack(bands: np.ndarray, location: np.ndarray, rng: np.random.Generator) -> object:
    """The fastest that SciPy allows: its raw LAPACK wrappers, with no checks and no copies."""
    factor, _ = scipy.linalg.lapack.dpbtrf(bands, lower=True)
    shift, _ = scipy.linalg.lapack.dtbtrs(factor, location, uplo="L")
    shifted = rng.standard_normal((DRAWS, location.size))
    shifted += shift
    draws, _ = scipy.linalg.lapack.dtbtrs(factor, shifted.T, uplo="L", trans="T", overwrite_b=True)
    return draws.T


def by_tridiagonal(diag: np.ndarray, location: np.ndarray, rng: np.random.Generator) -> object:
    """Building and checking the precision is part of what is timed."""
    return pmxs.random.precision_normal(pmxs.Tridiagonal(diag, -1), location, size=DRAWS, rng=rng)


@benchmark
def random_precision_normal() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for length in (250, 750, 2500):
        diag, location = np.full(length, 2.5), rng.normal(size=length)
        bands = np.stack([diag, -np.ones(length)])
        matrix = np.diag(diag) - np.eye(length, k=1) - np.eye(length, k=-1)
        draw = partial(pmxs.random.precision_normal, location=location, size=DRAWS, rng=rng)

        dense = seconds(partial(by_dense_lapack, matrix, location, rng))
        yield Row(f"{DRAWS} draws, T = {length:,}: SciPy, dense", duration(dense))
        time = seconds(partial(draw, matrix))
        yield Row("  random.precision_normal, given the dense matrix", duration(time), dense / time)
        banded = seconds(partial(by_banded_lapack, bands, location, rng))
        yield Row(f"{DRAWS} draws, T = {length:,}: SciPy, banded LAPACK", duration(banded))
        time = seconds(partial(draw, pmxs.Banded(bands)))
        yield Row("  random.precision_normal, Banded", duration(time), banded / time)
        time = seconds(partial(by_tridiagonal, diag, location, rng))
        target = 1.8 if length == 2500 else 1
        yield Row("  random.precision_normal, Tridiagonal", duration(time), banded / time, target)

    noise = seconds(partial(rng.standard_normal, (DRAWS, length)))
    yield Row("its normals alone: Generator.standard_normal", duration(noise))
    yield Row("  time of the Tridiagonal draws over that", "", time / noise, at_most=1.3)
