"""The samplers for NumPy users, beside what NumPy and SciPy offer."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.linalg
from harness import Row, benchmark
from measures import timed

import pmx_samplers as pmxs

DRAWS = 10


@benchmark
def random_categorical() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    p = rng.dirichlet(np.ones(1000))
    yield timed(
        "10⁶ draws from 1,000 weights; Generator.choice",
        lambda: pmxs.random.categorical(p, size=10**6, rng=rng),
        lambda: rng.choice(p.size, size=10**6, p=p),
        at_least=3,
    )
    log_p = rng.normal(size=(10**5, 10))
    yield timed(
        "a draw from each of 10⁵ rows of 10; Gumbel-max",
        lambda: pmxs.random.categorical(log_p=log_p, rng=rng),
        lambda: (log_p + rng.gumbel(size=log_p.shape)).argmax(axis=-1),
        at_least=1.5,
    )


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
    for length, target in ((250, 1), (750, 1), (2500, 1.8)):
        diag, location = np.full(length, 2.5), rng.normal(size=length)
        ours = partial(by_tridiagonal, diag, location, rng)
        theirs = partial(by_banded_lapack, np.stack([diag, -np.ones(length)]), location, rng)
        yield timed(f"{DRAWS} draws, T = {length:,}; SciPy's banded LAPACK", ours, theirs, target)
    normals = partial(rng.standard_normal, (DRAWS, length))
    yield timed("the same; its standard normals alone", ours, normals, 1 / 1.3)
