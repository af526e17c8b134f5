"""The conditional in SciPy's arithmetic, to compare what is compiled with the model's logp."""

import numpy as np
from scipy import linalg

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.layout import Layout
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.samplers.gaussian.analysis import GaussianConditional


def verify_gaussian(graph: ModelGraph, conditional: GaussianConditional, program: Program) -> None:
    """`program` gives the storage of Ω, and α."""
    check, layout = LogpCheck(graph, conditional.rvs), conditional.layout
    for point in check.points():
        precision, location, *_ = program(point)
        points, origin = check.around(point), _ordered(graph, conditional, point)
        slope = location - _times(layout, precision, origin)  # differences keep the digits
        moves = [_ordered(graph, conditional, p) - origin for p in points]
        check.compare(points, [x @ (slope - 0.5 * _times(layout, precision, x)) for x in moves])


def log_density(graph: ModelGraph, conditional: GaussianConditional, point: Point) -> float:
    """Of the block at the point, given the rest of it, but for a constant."""
    precision, location = graph.evaluate([conditional.precision, conditional.location], point)
    mean, log_determinant = _solved(conditional.layout, precision, location)
    x = _ordered(graph, conditional, point) - mean
    return float(0.5 * (log_determinant - x @ _times(conditional.layout, precision, x)))


def _ordered(graph: ModelGraph, conditional: GaussianConditional, point: Point) -> np.ndarray:
    block = Block(graph, conditional.rvs)
    block.load(point)
    return conditional.basis.coordinates(block.buffer)


def _times(layout: Layout, precision: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Ωx."""
    bands, coupling, corner = layout.split(precision)
    inner, border = x[: layout.length], x[layout.length :]
    product = linalg.blas.dsbmv(layout.bandwidth, 1.0, bands, inner, lower=1)
    return np.append(product + border @ coupling, coupling @ inner + _dense(corner) @ border)


def _solved(
    layout: Layout, precision: np.ndarray, location: np.ndarray
) -> tuple[np.ndarray, float]:
    """Ω⁻¹α and log det Ω, by SciPy. Raises unless Ω gives them to several digits."""
    (bands, coupling, corner), length = layout.split(precision), layout.length
    if not (np.isfinite(precision[:-1]).all() and np.isfinite(location).all()):
        raise np.linalg.LinAlgError
    factor, corner = linalg.cholesky_banded(bands, lower=True), _dense(corner)
    solved = linalg.cho_solve_banded((factor, True), np.vstack([location[:length], coupling]).T)
    schur = corner - coupling @ solved[:, 1:]
    pivots = np.append(factor[0], np.linalg.cholesky(schur).diagonal()) ** 2
    if np.any(pivots <= 1e-8 * np.append(bands[0], corner.diagonal())):
        raise np.linalg.LinAlgError
    border = np.linalg.solve(schur, location[length:] - coupling @ solved[:, 0])
    return np.append(solved[:, 0] - solved[:, 1:] @ border, border), np.log(pivots).sum()


def _dense(bands: np.ndarray) -> np.ndarray:
    rows, columns = np.indices(bands.shape)
    return bands[abs(rows - columns), np.minimum(rows, columns)]
