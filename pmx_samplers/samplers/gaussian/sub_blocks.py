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
_SOME = 8  # ties of each level, up to which a small factor is not worth a turn of its own


def sub_blocks(pattern: sparse.csr_array, priors: sparse.csr_array) -> list[np.ndarray]:
    """The elements of each; none if there would be one. No tie of the `priors` is cut.

    The levels of a factor never meet, so a greedy colouring finds the factors however the model
    writes them.
    """
    count, units = connected_components(priors, directed=False)
    meetings = _meetings(pattern, units)
    colours = greedy_colours(
        *compressed(meetings)[:2], *compressed(sparse.eye_array(count).tocsr())[:2]
    )[units]
    is_fixed = np.bincount(colours)[colours] <= _FEW
    [effects] = np.nonzero(~is_fixed)
    _, factors, sizes = np.unique(colours[effects], return_inverse=True, return_counts=True)
    if sizes.size < 2:
        return []
    ties = _meetings(pattern[effects][:, effects], factors).toarray()
    ties /= np.maximum.outer(sizes, sizes)
    np.fill_diagonal(ties, 0.0)
    joined: dict[int, np.ndarray] = {}
    for factor in np.argsort(-sizes, kind="stable").tolist():
        if not any(own[factor] for own in joined.values()):
            host = min(joined, key=lambda x: ties[x, factor] * sizes[x], default=None)
            if host is not None and ties[host, factor] <= _SOME:
                joined[host][factor] = True
            else:
                joined[factor] = ties[factor] <= _FEW
    found = [np.union1d(np.flatnonzero(is_fixed), effects[x[factors]]) for x in joined.values()]
    return found if len(found) > 1 else []


def _meetings(pattern: sparse.csr_array, labels: np.ndarray) -> sparse.csr_array:
    """The number of entries between each two labels."""
    members = sparse.csr_array((np.ones(labels.size), (np.arange(labels.size), labels)))
    return sparse.csr_array(members.T @ pattern @ members)
