"""The move that rests on no search: a slice move (Neal 2003) along a whole line.

A position t on the line is written as t = sinh u, with u = 2v/(1 − |v|) for v in (−1, 1). The
slice is taken in v, and its bracket shrinks from that whole interval. So the first candidates lie
at every order of magnitude, and the move needs no smoothness and no width: an origin or a unit of
t that is wrong by a factor costs only its logarithm in evaluations. Some moves enlarge the unit at
random, since under one that is far too small few would cross the origin.
"""

import numpy as np

from pmx_samplers.core.kernels.density import Density, Evaluated, borrowed, evaluate_along
from pmx_samplers.core.kernels.failure import vetted
from pmx_samplers.jit.native import generator, kernel

Line = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The step for a unit of t; for each element the present t, and the highest log density known."""

_SHRINKS = 200  # floating point has run out well before
_WIDEST = 30.0  # the log of the most by which the unit is enlarged


@kernel
def _stretch(u: float) -> float:
    """log dt/dv, but for a constant."""
    return abs(u) + np.log1p(np.exp(-2.0 * abs(u))) + 2.0 * np.log1p(0.5 * abs(u))


@kernel
def slice_update(density: Density, state: Evaluated, line: Line, stream: np.ndarray) -> Evaluated:
    """A new state, with each element moved along its line."""
    rng, density = generator(stream), borrowed(density)
    (x, values), (direction, position, peaks) = state, line
    batch, d = values.size, x.size // values.size
    y, new, top = x.copy(), values.copy(), np.maximum(peaks, values)
    unit = np.exp(_WIDEST * rng.random() ** 2) if rng.random() < 0.125 else 1.0
    start, level, u = np.arcsinh(position / unit), np.empty(batch), np.empty(batch)
    low, high, shift = np.full(batch, -1.0), np.ones(batch), np.zeros(batch)
    waiting, doubted = np.ones(batch, np.bool_), np.zeros(batch, np.bool_)
    for b in range(batch):
        level[b] = values[b] + _stretch(start[b]) - rng.standard_exponential()
    for _ in range(_SHRINKS):
        for b in range(batch):
            v = low[b] + (high[b] - low[b]) * rng.random()
            u[b] = 2.0 * v / (1.0 - abs(v))
            shift[b] = unit * (np.sinh(u[b]) - np.sinh(start[b])) if waiting[b] else 0.0
        found, in_order = evaluate_along(density, x, direction, shift).copy(), True
        for b in range(batch):
            is_far_out = abs(position[b] + shift[b]) > max(6.0, 1.5 * abs(position[b]))
            doubted[b] = is_far_out and found[b] + _stretch(u[b]) > level[b]
            in_order &= found[b] < np.inf and not doubted[b]
            if waiting[b]:
                for i in range(b * d, b * d + d):
                    y[i] = x[i] + shift[b] * direction[i]
        if not in_order:
            found = vetted(density, x, top, y, found, doubted)
        for b in range(batch):
            if waiting[b] and found[b] + _stretch(u[b]) > level[b]:
                waiting[b], new[b] = False, found[b]
            elif waiting[b]:
                (low if u[b] < start[b] else high)[b] = u[b] / (2.0 + abs(u[b]))
                for i in range(b * d, b * d + d):
                    y[i] = x[i]
        if not waiting.any():
            break
    return y, new
