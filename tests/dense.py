"""Dense algebra, as the truth against which banded code is tested."""

import numpy as np
import scipy.sparse


def dense(bands):
    """The symmetric matrix that has these bands."""
    length = bands.shape[1]
    lower = sum(np.diag(band[: length - k], -k) for k, band in enumerate(bands[:length]))
    return lower + np.tril(lower, -1).T


def random_bands(rng, bandwidth, length):
    """The bands of a diagonally dominant matrix, with junk in the unused corner."""
    bands = rng.uniform(-1, 1, size=(bandwidth + 1, length))
    bands[0] = 0
    bands[0] = np.abs(dense(bands)).sum(axis=0) + rng.uniform(0.1, 2, size=length)
    return bands


def lattice(side):
    """The Laplacian of a square grid, which is sparse and singular."""
    differences = scipy.sparse.csr_array(np.diff(np.eye(side), axis=0))
    path = differences.T @ differences
    return scipy.sparse.kronsum(path, path, format="csr")


def whitened_moment_errors(draws, mean, precision):
    """How many standard errors each first and second moment lies from that of N(mean, Ω⁻¹)."""
    white = (draws - mean) @ np.linalg.cholesky(precision)
    count, identity = len(white), np.eye(len(precision))
    second = (white.T @ white / count - identity) / np.sqrt(1 + identity)
    return np.sqrt(count) * np.abs(np.vstack([white.mean(axis=0), second]))
