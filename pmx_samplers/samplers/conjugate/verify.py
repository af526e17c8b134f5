"""Compare the compiled statistics with the model's logp."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable
from scipy.special import xlog1py, xlogy

from pmx_samplers.backend.program import Program
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.samplers.conjugate.analysis import ConjugateConditional, find_prior
from pmx_samplers.samplers.conjugate.kernels.families import BETA, DIRICHLET, GAMMA, NORMAL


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
        x, log_jacobian = map(np.ravel, graph.evaluate(graph.untransformed(rv), point))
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
