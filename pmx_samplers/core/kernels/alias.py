"""Walker's (1977) alias method: O(K) to set up, then O(1) a draw.

The K weights are poured into K columns of equal height, each holding at most two indices: its own
up to a threshold, and an alias above. A draw is a uniform point in that rectangle.
"""

import numpy as np

from pmx_samplers.jit.native import kernel


@kernel
def alias_table(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The threshold and alias of each column, by Vose's (1991) pairing.

    The weights are unnormalised, finite, not negative and not all zero. A zero weight has
    threshold 0 and is nobody's alias, so it is never drawn.
    """
    count = weights.size
    heaviest = 0
    for i in range(count):
        if weights[i] > weights[heaviest]:
            heaviest = i
    thresholds = np.empty(count)
    total = 0.0
    for i in range(count):
        thresholds[i] = weights[i] / weights[heaviest]  # so that the total cannot overflow
        total += thresholds[i]

    # Two stacks in one array: short columns grow from the left, tall ones from the right.
    stack = np.empty(count, np.int64)
    short, tall = 0, count
    aliases = np.empty(count, np.int64)
    for i in range(count):
        thresholds[i] *= count / total
        aliases[i] = heaviest  # fills what rounding leaves of a column that finds no donor
        if thresholds[i] < 1.0:
            stack[short] = i
            short += 1
        else:
            tall -= 1
            stack[tall] = i

    while short > 0 and tall < count:
        column, donor = stack[short - 1], stack[tall]
        aliases[column] = donor
        thresholds[donor] = (thresholds[donor] - 1.0) + thresholds[column]
        if thresholds[donor] < 1.0:
            stack[short - 1] = donor
            tall += 1
        else:
            short -= 1
    return thresholds, aliases


@kernel
def draw_alias(thresholds: np.ndarray, aliases: np.ndarray, uniform: float) -> int:
    """The index that `uniform` in [0, 1) selects from an `alias_table`."""
    position = uniform * thresholds.size
    column = int(position)
    alias = aliases[column]
    # Arithmetic in place of a branch, which would be mispredicted on every third draw.
    return alias + (column - alias) * (position - column < thresholds[column])
