"""Compare a Gaussian conditional with the model's logp."""

import numpy as np

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.linalg.gaussian import draw
from pmx_samplers.samplers.gaussian.analysis import GaussianConditional

_LEAST_PIVOT = 1e-8  # of its diagonal entry, for a density with several digits


def verify_gaussian(graph: ModelGraph, conditional: GaussianConditional, program: Program) -> None:
    """`program` gives the storage of Ω, and α."""
    check, layout = LogpCheck(graph, conditional.rvs), conditional.layout
    for point in check.points():
        precision, location, *_ = program(point)
        points, origin = check.around(point), _ordered(graph, conditional, point)
        slope = location - layout.times(precision, origin)  # differences keep the digits
        moves = [_ordered(graph, conditional, p) - origin for p in points]
        check.compare(points, [x @ (slope - 0.5 * layout.times(precision, x)) for x in moves])


def log_density(graph: ModelGraph, conditional: GaussianConditional, point: Point) -> float:
    """Of the block at the point, given the rest of it, but for a constant."""
    layout, parts = conditional.layout, [conditional.precision, conditional.location]
    precision, location = map(np.array, graph.evaluate(parts, point))
    order, mean, no_stream = np.arange(location.size), location.copy(), np.zeros(0, np.uintp)
    failure, log_determinant = draw(
        layout.solver, precision, location, _LEAST_PIVOT, order, mean, no_stream
    )
    if failure >= 0:
        raise np.linalg.LinAlgError
    x = _ordered(graph, conditional, point) - mean
    return float(0.5 * (log_determinant - x @ layout.times(precision, x)))


def _ordered(graph: ModelGraph, conditional: GaussianConditional, point: Point) -> np.ndarray:
    block = Block(graph, conditional.rvs)
    block.load(point)
    return conditional.basis.coordinates(block.buffer)
