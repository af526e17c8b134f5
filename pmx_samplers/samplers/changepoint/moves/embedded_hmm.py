"""Segments whose evidence is a sum over a pool of values for their parameters.

Neal (2003), Markov chain sampling for non-linear state space models using embedded hidden Markov
models, arXiv math/0305039.
"""

from collections.abc import Sequence

import numpy as np

from pmx_samplers.samplers.changepoint.kernels.evidence import POOL, log_evidences


class CandidateStates:
    """From the `tables` of a `Series` at each member. The last label serves all later ones.

    `blocks` has them by label, cell, member and statistic.
    """

    def __init__(self, tables: Sequence[np.ndarray], groups: np.ndarray) -> None:
        self.blocks, self._groups = np.stack(tables, axis=2), groups

    @property
    def for_recursion(self) -> tuple[np.ndarray, np.ndarray]:
        """The `tables` and `groups` of the `Series` that sums over the members."""
        labels, rows, members, _ = self.blocks.shape
        head = np.tile([POOL, members], (labels, 1, 1))
        return self.blocks.reshape(labels, rows, -1), np.hstack([head, self._groups])

    @np.errstate(invalid="ignore")
    def log_evidences(self, places: np.ndarray) -> np.ndarray:
        """For each segment between these changes, that of each member."""
        ends, rows = [-1, *places.tolist(), self.blocks.shape[1] - 2], []
        for j in range(places.size + 1):
            block, groups = (x[min(j, len(x) - 1)] for x in (self.blocks, self._groups))
            sums = block[ends[j] + 1 : ends[j + 1] + 1].sum(axis=0) + block[-1]
            rows.append(log_evidences(sums, groups))
        return np.array(rows)

    def draw_members(self, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One for each segment, by its evidence."""
        evidences = self.log_evidences(places)
        return np.argmax(evidences + rng.gumbel(size=evidences.shape), axis=1)
