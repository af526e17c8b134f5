"""What a chain learns of its proposals: the step of u, and the Student t that proposes θ."""

from typing import Any

import numpy as np

from pmx_samplers.samplers.latent_gaussian.kernels.sweep import Proposal, Report

SMALL_STATE = 32
"""The most elements for which moves of one at a time can make a difference."""

_HYPER_ACCEPT = 0.3
_LONGEST, _SHORTEST = 2.2, 1e-9  # steps; the first is over a quarter turn, however jittered
_POOR_STEP, _POOR_REACH, _POOR_MIXING = 0.15, 0.3, 0.05


def first_proposal(centre: np.ndarray, scales: np.ndarray) -> Proposal:
    """For θ around this centre."""
    return Proposal(0.5, proposals_for(centre.size), 0.7, centre.copy(), np.diag(scales))


def proposals_for(size: int) -> int:
    """How many a sweep makes, for a θ of this size."""
    return size and max(2, size - 1)


def steered(proposal: Proposal, report: Report, count: int, target_accept: float) -> Proposal:
    """Towards both acceptances, faster while the `count` of a window's sweeps is low."""
    (step, proposals, reach, *others), rate = proposal, 1.5 / (count + 2) ** 0.6
    step = min(max(step * 2.0 ** (rate * (report[0] - target_accept)), _SHORTEST), _LONGEST)
    reach = min(max(reach * 2.0 ** (2 * rate * (report[2] - _HYPER_ACCEPT)), _SHORTEST), 1.0)
    return Proposal(step, proposals, reach, *others)


def scales_of(proposal: Proposal) -> np.ndarray:
    """One for each element of θ."""
    return np.linalg.norm(proposal.root, axis=1)


def fitted(proposal: Proposal, path: list[np.ndarray], least_scales: Any) -> Proposal:
    """To the last two thirds of the draws of θ so far."""
    draws = np.array(path[len(path) // 3 :])
    (count, size), centre = draws.shape, draws.mean(axis=0)
    scales = np.maximum(draws.std(axis=0), np.maximum(least_scales, 0.1 * scales_of(proposal)))
    z = (draws - centre) / scales
    correlations = z.T @ z / (count + 2 * size)
    np.fill_diagonal(correlations, 1.0)
    return proposal._replace(centre=centre, root=scales[:, None] * np.linalg.cholesky(correlations))


def is_poor(proposal: Proposal, mixing: float, size: int) -> bool:
    """Whether the usual moves of so many elements need a slice update in each sweep."""
    is_held = proposal.proposals > 0 and proposal.reach < _POOR_REACH
    return is_held or proposal.step < _POOR_STEP or (mixing < _POOR_MIXING and size <= SMALL_STATE)
