"""What a chain learns: the stand-in, the step of u, and the Student t that proposes θ."""

from dataclasses import dataclass, field

import numpy as np

from pmx_samplers.multimodal.kernels.axis_jumps import Hop
from pmx_samplers.samplers.latent_gaussian.approximation import Settings, Spread, Survey
from pmx_samplers.samplers.latent_gaussian.kernels.sweep import Moves, Report
from pmx_samplers.samplers.latent_gaussian.laplace import Mode

SMALL_STATE = 32
"""The most elements for which moves of one at a time can make a difference."""

_HYPER_ACCEPT = 0.3
_LONGEST, _SHORTEST = 2.2, 1e-9  # steps; the first is over a quarter turn, however jittered
_FIRST_WINDOW = 8
_FEWEST_SURVEYS, _MOST_SURVEYS = 4, 32  # in a window
_POOR_STEP, _POOR_REACH, _POOR_MIXING = 0.15, 0.3, 0.05


@dataclass
class Chain:
    """`centre` and `scales` are those of the whole state, and `spread` is the last survey's.

    `sums` are `kernels.moments` of the `count` states in this window, or since tuning ended.
    `elsewhere` is the share of the mass that seemed to lie in other modes than the first.
    """

    settings: Settings
    moves: Moves
    centre: np.ndarray
    scales: np.ndarray
    sums: np.ndarray
    count: int = 1
    sweeps: int = 0
    is_tuned: bool = False
    window_end: int = _FIRST_WINDOW
    survey: Survey | None = None
    spread: Spread | None = None
    path: list[np.ndarray] = field(default_factory=list)
    hops: tuple[list[Hop], list[Hop]] = field(default_factory=lambda: ([], []))
    modes: list[Mode] = field(default_factory=list)
    has_hopped: bool = False
    elsewhere: float = 0.0
    mixing: float = 1.0

    @property
    def is_troubled(self) -> bool:
        """Whether tuning has found the usual moves so poor that each sweep needs a slice move."""
        step, proposals, reach, *_ = self.moves
        is_held = proposals > 0 and reach < _POOR_REACH
        is_slow = self.mixing < _POOR_MIXING and self.centre.size <= SMALL_STATE
        return is_held or is_slow or step < _POOR_STEP

    @property
    def is_surveying(self) -> bool:
        """Whether this sweep's state counts for the next stand-in."""
        surveys = min(max(self.window_end // 8, _FEWEST_SURVEYS), _MOST_SURVEYS)
        return self.sweeps % (self.window_end // (2 * surveys)) == 0

    def learn(self, report: Report, target_accept: float) -> None:
        """Steer both acceptances, faster early in a window."""
        (step, proposals, reach, *others), rate = self.moves, 1.5 / (self.count + 2) ** 0.6
        step = min(max(step * 2.0 ** (rate * (report[0] - target_accept)), _SHORTEST), _LONGEST)
        reach = min(max(reach * 2.0 ** (2 * rate * (report[2] - _HYPER_ACCEPT)), _SHORTEST), 1.0)
        self.moves = Moves(step, proposals, reach, *others)

    @property
    def proposal_scales(self) -> np.ndarray:
        """One for each element of θ."""
        return np.linalg.norm(self.moves.root, axis=1)

    def fit_proposal(self, least_scales: np.ndarray | float) -> None:
        """To the last two thirds of the draws of θ so far."""
        draws = np.array(self.path[len(self.path) // 3 :])
        (count, size), centre = draws.shape, draws.mean(axis=0)
        scales = np.maximum(draws.std(axis=0), np.maximum(least_scales, 0.1 * self.proposal_scales))
        z = (draws - centre) / scales
        correlations = z.T @ z / (count + 2 * size)
        np.fill_diagonal(correlations, 1.0)
        root = scales[:, None] * np.linalg.cholesky(correlations)
        self.moves = self.moves._replace(centre=centre, root=root)


def first_moves(centre: np.ndarray, scales: np.ndarray) -> Moves:
    """For θ around this centre."""
    return Moves(0.5, proposals_for(centre.size), 0.7, centre.copy(), np.diag(scales))


def proposals_for(size: int) -> int:
    """How many a sweep makes, for a θ of this size."""
    return size and max(2, size - 1)
