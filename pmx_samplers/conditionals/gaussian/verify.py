"""Compare the compiled precision, location and marginal with the model's logp."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.compiler.program import Block, Program
from pmx_samplers.conditionals.gaussian.conditional import GaussianConditional
from pmx_samplers.conditionals.gaussian.layout import Layout
from pmx_samplers.conditionals.logp_check import LogpCheck
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.kernels.gaussian.banded import matvec
from pmx_samplers.kernels.gaussian.bordered import mean_and_log_determinant


def verify_gaussian(graph: ModelGraph, conditional: GaussianConditional, program: Program) -> None:
    """`program` gives the storage of Ω, and α."""
    check, layout = LogpCheck(graph, conditional.rvs), conditional.layout
    for point in check.points():
        precision, location, *_ = program(point)
        points, origin = check.around(point), _ordered(graph, conditional, point)
        slope = location - _times(layout, precision, origin)  # differences keep the digits
        moves = [_ordered(graph, conditional, p) - origin for p in points]
        check.compare(points, [x @ (slope - 0.5 * _times(layout, precision, x)) for x in moves])


def verify_marginal(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    marginal: Program,
    conditional: GaussianConditional,
    program: Program,
) -> None:
    """The marginal of `rvs`, times the block's conditional in `program`, is the joint density."""
    check, layout = LogpCheck(graph, [*rvs, *conditional.rvs]), conditional.layout
    points, densities = [], []
    for point in check.around(graph.point):
        precision, location, *_ = program(point)
        bands, coupling, corner = layout.split(precision)
        mean, log_determinant = mean_and_log_determinant(bands, coupling, corner, location)
        x = _ordered(graph, conditional, point) - mean
        if np.isfinite(log_determinant):
            given = 0.5 * (log_determinant - x @ _times(layout, precision, x))
            points.append(point)
            densities.append(marginal(point)[0][0] + given)
    check.compare_where_defined(points, densities)


def _ordered(graph: ModelGraph, conditional: GaussianConditional, point: Point) -> np.ndarray:
    block = Block(graph, conditional.rvs)
    block.load(point)
    return block.buffer[conditional.layout.order]


def _times(layout: Layout, precision: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Ωx."""
    bands, coupling, corner = layout.split(precision)
    inner, border = x[: layout.length], x[layout.length :]
    return np.append(
        matvec(bands, inner) + border @ coupling,
        coupling @ inner + (matvec(corner, border) if border.size else 0.0),
    )
