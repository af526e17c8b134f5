"""Overlapping sub-blocks for crossed effects, whose joint factor fills in.

Each holds one factor with its slopes, all that nests in it, and the fixed effects. Drawing them in
turn takes O(rows), and mixes in a time that does not grow with the levels.

Papaspiliopoulos, Roberts and Zanella (2020), Scalable inference for crossed random effects models,
Biometrika 107, 25–40.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmx_samplers.graph.dependence.colouring import compressed
from pmx_samplers.graph.dependence.kernel import greedy_colours

_FEW = 3  # elements of a colour that join all sub-blocks; or ties of one that is all but nested


def sub_blocks(pattern: sparse.csr_array, priors: sparse.csr_array) -> list[np.ndarray]:
    """The elements of each; none if there would be one. No tie of the `priors` is cut.

    The levels of a factor never meet, so a greedy colouring finds the factors however the model
    writes them.
    """
    own = sparse.eye_array(pattern.shape[0], format="csr")
    colours = greedy_colours(*compressed(pattern)[:2], *compressed(own)[:2])
    is_fixed = np.bincount(colours)[colours] <= _FEW
    [effects] = np.nonzero(~is_fixed)
    if not effects.size:
        return []
    members = _indicators(colours[effects])
    linked = connected_components(members.T @ priors[effects][:, effects] @ members, False)[1]
    members = _indicators(factors := linked[colours[effects]])
    ties = (members.T @ pattern[effects][:, effects].astype(float) @ members).toarray()
    sizes = np.bincount(factors)
    joins = (ties <= _FEW * np.maximum.outer(sizes, sizes)) | np.eye(sizes.size, dtype=bool)
    found, is_covered = [], sizes == 0
    for factor in np.argsort(-sizes, kind="stable"):
        if not is_covered[factor]:
            is_covered |= joins[factor]
            found.append(np.union1d(np.flatnonzero(is_fixed), effects[joins[factor, factors]]))
    return found if len(found) > 1 else []


def _indicators(labels: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((np.ones(labels.size), (np.arange(labels.size), labels)))
