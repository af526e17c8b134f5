"""Dense algebra, as the truth against which banded code is tested."""

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay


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


def delaunay_map(*sizes, seed=0):
    """The adjacency of islands of these sizes, whose areas are numbered at random."""
    rng, islands = np.random.default_rng(seed), []
    for size in sizes:
        if size < 4:
            islands.append(1 - np.eye(size))
            continue
        starts, neighbours = Delaunay(rng.random((size, 2))).vertex_neighbor_vertices
        islands.append(scipy.sparse.csr_array((np.ones(neighbours.size), neighbours, starts)))
    order = rng.permutation(sum(sizes))
    return scipy.sparse.csr_array(scipy.sparse.block_diag(islands))[order][:, order]


def whitened_moment_errors(draws, mean, precision):
    """How many standard errors each first and second moment lies from that of N(mean, Ω⁻¹)."""
    white = (draws - mean) @ np.linalg.cholesky(precision)
    count, identity = len(white), np.eye(len(precision))
    second = (white.T @ white / count - identity) / np.sqrt(1 + identity)
    return np.sqrt(count) * np.abs(np.vstack([white.mean(axis=0), second]))
