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
"""The step for a unit of t; and in each lane the present t, and the highest log density known."""

_SHRINKS = 200  # floating point has run out well before
_WIDEST = 30.0  # the log of the most by which the unit is enlarged


@kernel
def _stretch(u: float) -> float:
    """log dt/dv, but for a constant."""
    return abs(u) + np.log1p(np.exp(-2.0 * abs(u))) + 2.0 * np.log1p(0.5 * abs(u))


@kernel
def slice_update(density: Density, state: Evaluated, line: Line, stream: np.ndarray) -> Evaluated:
    """A new state, with each lane moved along its line."""
    rng, density = generator(stream), borrowed(density)
    (x, values), (direction, position, peaks) = state, line
    lanes, d = values.size, x.size // values.size
    y, new, top = x.copy(), values.copy(), np.maximum(peaks, values)
    unit = np.exp(_WIDEST * rng.random() ** 2) if rng.random() < 0.125 else 1.0
    start, level, u = np.arcsinh(position / unit), np.empty(lanes), np.empty(lanes)
    low, high, shift = np.full(lanes, -1.0), np.ones(lanes), np.zeros(lanes)
    waiting, doubted = np.ones(lanes, np.bool_), np.zeros(lanes, np.bool_)
    for lane in range(lanes):
        level[lane] = values[lane] + _stretch(start[lane]) - rng.standard_exponential()
    for _ in range(_SHRINKS):
        for lane in range(lanes):
            v = low[lane] + (high[lane] - low[lane]) * rng.random()
            u[lane] = 2.0 * v / (1.0 - abs(v))
            shift[lane] = unit * (np.sinh(u[lane]) - np.sinh(start[lane])) if waiting[lane] else 0.0
        found, in_order = evaluate_along(density, x, direction, shift).copy(), True
        for lane in range(lanes):
            leaps_out = abs(position[lane] + shift[lane]) > max(6.0, 1.5 * abs(position[lane]))
            doubted[lane] = leaps_out and found[lane] + _stretch(u[lane]) > level[lane]
            in_order &= found[lane] < np.inf and not doubted[lane]
            if waiting[lane]:
                for i in range(lane * d, lane * d + d):
                    y[i] = x[i] + shift[lane] * direction[i]
        if not in_order:
            found = vetted(density, x, top, y, found, doubted)
        for lane in range(lanes):
            if waiting[lane] and found[lane] + _stretch(u[lane]) > level[lane]:
                waiting[lane], new[lane] = False, found[lane]
            elif waiting[lane]:
                (low if u[lane] < start[lane] else high)[lane] = u[lane] / (2.0 + abs(u[lane]))
                for i in range(lane * d, lane * d + d):
                    y[i] = x[i]
        if not waiting.any():
            break
    return y, new
