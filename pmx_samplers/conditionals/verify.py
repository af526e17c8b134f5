"""Check the compiled densities and closed forms against the model's logp."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import xlog1py, xlogy

from pmx_samplers.conditionals.check import LogpCheck
from pmx_samplers.conditionals.conjugate import ConjugateConditional, find_prior
from pmx_samplers.conditionals.gaussian import GaussianConditional
from pmx_samplers.conditionals.layout import Layout
from pmx_samplers.conditionals.model import ModelGraph, Point
from pmx_samplers.conditionals.program import Block, Program
from pmx_samplers.kernels.banded import matvec
from pmx_samplers.kernels.bordered import mean_and_log_determinant
from pmx_samplers.kernels.callback import run
from pmx_samplers.kernels.conjugate import BETA, DIRICHLET, GAMMA, NORMAL
from pmx_samplers.kernels.density import Density


def verify_density(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    program: Program,
    density: Density,
    elements: np.ndarray,
) -> None:
    """Compare `density`, of these `elements` of the program's state, with the model's logp."""
    check, block = LogpCheck(graph, rvs), Block(graph, rvs, program.state)
    for base in check.points():
        points, values = [dict(base) for _ in range(3)], []
        for point in points:
            program.load(base)
            nudge = check.rng.uniform(-0.3, 0.3, density.point.size)
            density.point[:] = program.state[elements] + nudge
            run(density.handle)
            block.store(point)
            values.append(sum(density.value.tolist()))
        _compare_where_defined(check, points, values)


def _compare_where_defined(check: LogpCheck, points: list[Point], values: list[float]) -> None:
    """A step never draws from a NaN, which may stand where the model's logp is mere rounding."""
    if defined := np.flatnonzero(~np.isnan(values)).tolist():
        check.compare([points[i] for i in defined], [values[i] for i in defined])


def verify_conjugate(
    graph: ModelGraph, conditional: ConjugateConditional, program: Program
) -> None:
    """`program` gives the targets, a and b of all contributions."""
    check = LogpCheck(graph, conditional.rvs)
    for point in check.points():
        targets, *parts = program(point)
        used = targets >= 0
        a, b = (np.bincount(targets[used], x[used], len(conditional.kinds)) for x in parts)
        points = check.around(point)
        check.compare(points, [_log_kernel(graph, conditional.rvs, a, b, p) for p in points])


def _log_kernel(
    graph: ModelGraph, rvs: Sequence[Variable], all_a: np.ndarray, all_b: np.ndarray, point: Point
) -> float:
    """The log density of the value variables under these statistics, but for a constant."""
    total, start = 0.0, 0
    for rv in rvs:
        transform, value = graph.model.rvs_to_transforms[rv], graph.model.rvs_to_values[rv]
        jacobian = transform.log_jac_det(value, *rv.owner.inputs) if transform else 0.0
        x, log_jacobian = map(np.ravel, graph.evaluate(graph.expressions([rv, jacobian]), point))
        a, b, start = all_a[start : start + x.size], all_b[start : start + x.size], start + x.size
        prior = find_prior(graph, rv)
        with np.errstate(all="ignore"):
            densities = {
                GAMMA: xlogy(prior.power * a - 1, x) - b * x**prior.power,
                BETA: xlogy(a - 1, x) + xlog1py(b - 1, -x),
                NORMAL: np.where(a == 0, 0.0, -0.5 * a * (x - b / a) ** 2),
                DIRICHLET: xlogy(a - 1, x),
            }
        total += densities[prior.family].sum() + log_jacobian.sum()
    return total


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
    _compare_where_defined(check, points, densities)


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
