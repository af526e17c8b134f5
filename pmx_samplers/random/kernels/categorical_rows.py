"""Any number of categorical draws from each row of a table, with one set-up a row."""

import numpy as np

from pmx_samplers.core.kernels.alias import alias_table, draw_alias
from pmx_samplers.core.kernels.categorical import IMPOSSIBLE, UNDEFINED, accumulate, invert
from pmx_samplers.jit.native import generator, kernel

# With fewer draws than this, or than there are weights, an alias table does not repay its set-up.
_FEWEST_ALIAS_DRAWS = 64


@kernel
def accumulate_weights(weights: np.ndarray, cumulative: np.ndarray) -> int:
    """As `accumulate`, for weights on their natural scale. A negative one is UNDEFINED."""
    peak = 0.0
    for weight in weights:
        if not 0.0 <= weight < np.inf:
            return UNDEFINED
        peak = max(peak, weight)
    if peak == 0.0:
        return IMPOSSIBLE
    total = 0.0
    for i in range(weights.size):
        total += weights[i] / peak
        cumulative[i] = total
    return 0


@kernel
def draw_rows(table: np.ndarray, in_logs: bool, draws: np.ndarray, stream: np.ndarray) -> int:
    """Fill ``draws[i]`` from the weights ``table[i]``. Return the first invalid row, or −1."""
    rng = generator(stream)
    scratch = np.empty(table.shape[1])
    repeats = draws.shape[1]
    for i in range(table.shape[0]):
        row = table[i]
        if accumulate(row, scratch) if in_logs else accumulate_weights(row, scratch):
            return i
        if repeats < max(row.size, _FEWEST_ALIAS_DRAWS):
            for j in range(repeats):
                draws[i, j] = invert(scratch, rng.random())
        else:
            _write_weights(row, in_logs, scratch)
            thresholds, aliases = alias_table(scratch)
            for j in range(repeats):
                draws[i, j] = draw_alias(thresholds, aliases, rng.random())
    return -1


@kernel
def _write_weights(row: np.ndarray, in_logs: bool, weights: np.ndarray) -> None:
    peak = -np.inf
    for entry in row:
        peak = max(peak, entry)
    for i in range(row.size):
        weights[i] = np.exp(row[i] - peak) if in_logs else row[i]
