"""Mode-jumping proposals: move the outer elements, and carry the inner ones from fit to fit.

A fit is a function of the outer elements and of the mode from which it is climbed, so the map is
one to one, and the model's own density accepts it. An integer stands for the interval from it to
the next, so that all elements are real.

Green (2003), Trans-dimensional Markov chain Monte Carlo, in Highly Structured Stochastic Systems.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import draw_index
from pmx_samplers.jit.native import generator, kernel
from pmx_samplers.multimodal.kernels.laplace import Fit, Model, fit_from, height
from pmx_samplers.multimodal.kernels.tables import Tables, propose
from pmx_samplers.multimodal.kernels.transport import transported

_FREEDOM = 4.0  # of the Student ts by which a point is given to a mode
_SHIFTED = 0.25  # the share of jumps that do not stretch, and so still fit modes that have moved


class Modes(NamedTuple):
    """A row for each, and their `chances` to be proposed. `is_binary` is by element."""

    centres: np.ndarray
    scales: np.ndarray
    chances: np.ndarray
    is_binary: np.ndarray


@kernel
def sweep(
    model: Model,
    modes: Modes,
    tables: Tables,
    x: np.ndarray,
    jumps: int,
    redraws: int,
    stream: np.ndarray,
) -> tuple[bool, int]:
    """Try so many of each. Returns whether `x` has moved, and the mode that it was in, or −1."""
    has_moved, mode = False, -1
    for _ in range(jumps):
        is_accepted, mode = _jump(model, modes, x, stream)
        has_moved |= is_accepted
    return _redraw(model, modes, tables, x, redraws, stream) or has_moved, mode


@kernel
def _jump(model: Model, modes: Modes, x: np.ndarray, stream: np.ndarray) -> tuple[bool, int]:
    """From a mode that is drawn by its share at `x`, to one that is drawn by its chance."""
    rng = generator(stream)
    # The scales of inner elements are those given each other, and may be far too small for a path.
    by_outer = not model.is_inner.all() and rng.random() < 0.5
    shares = _log_shares(model, modes, x, by_outer)
    scratch, y = np.empty(shares.size), x.copy()
    old = max(draw_index(shares, scratch, rng.random()), 0)
    new = max(draw_index(np.log(modes.chances), scratch, rng.random()), 0)
    if new == old:
        return False, old
    log_ratio = _stretch(model, modes, y, old, new, rng.random() < _SHIFTED) + np.log(
        modes.chances[old] / modes.chances[new]
    )
    here, there = _fit_at(model, modes, x, old), _fit_at(model, modes, y, new)
    if min(here.peak, there.peak) == -np.inf:
        return False, old
    y, log_jacobian = transported(model, x, here, there)
    log_ratio += _log_shares(model, modes, y, by_outer)[new] - shares[old]
    log_ratio += log_jacobian + height(model, y) - height(model, x)
    return _moved(x, y, log_ratio, stream), old


@kernel
def _redraw(
    model: Model, modes: Modes, tables: Tables, x: np.ndarray, count: int, stream: np.ndarray
) -> bool:
    y, has_moved = x.copy(), False
    log_ratio, count = _next_proposal(tables, x, y, count, stream)
    if log_ratio == -np.inf:
        return False
    here, now = _fit_at(model, modes, x, -1), height(model, x)
    while log_ratio > -np.inf and here.peak > -np.inf:
        there = _fit_at(model, modes, y, -1)
        if there.peak > -np.inf:
            moved, log_jacobian = transported(model, x, here, there)
            then = height(model, moved)
            if _moved(x, moved, then - now + log_jacobian + log_ratio, stream):
                here, now, has_moved = there, then, True
        log_ratio, count = _next_proposal(tables, x, y, count, stream)
    return has_moved


@kernel
def _next_proposal(
    tables: Tables, x: np.ndarray, y: np.ndarray, count: int, stream: np.ndarray
) -> tuple[float, int]:
    """Write to `y` the first of so many that changes anything. Returns its ratio, and the rest."""
    is_changed = True
    for left in range(count - 1, -1, -1):
        for i in range(x.size if is_changed else 0):
            y[i] = x[i]
        log_ratio = propose(tables, y, stream)
        if log_ratio > -np.inf:
            return log_ratio, left
        is_changed = log_ratio == -np.inf
    return -np.inf, 0


@kernel
def _moved(x: np.ndarray, y: np.ndarray, log_ratio: float, stream: np.ndarray) -> bool:
    is_accepted = -generator(stream).standard_exponential() < log_ratio < np.inf
    for i in range(x.size if is_accepted else 0):
        x[i] = y[i]
    return is_accepted


@kernel
def _fit_at(model: Model, modes: Modes, x: np.ndarray, mode: int) -> Fit:
    """For the outer elements of `x`, from this mode or else from the nearest in those."""
    if mode < 0:
        mode = int(_log_shares(model, modes, x, True).argmax())
    start = x.copy()
    for i in range(x.size):
        if model.is_inner[i]:
            start[i] = modes.centres[mode, i]
    return fit_from(model, start, modes.scales[mode])


@kernel
def _stretch(model: Model, modes: Modes, x: np.ndarray, old: int, new: int, shifts: bool) -> float:
    """Take the outer elements from one mode to another. Returns the log Jacobian."""
    centres, scales, log_jacobian = modes.centres, modes.scales, 0.0
    for i in range(x.size):
        if not model.is_inner[i]:
            stretch = 1.0 if shifts else scales[new, i] / scales[old, i]
            if modes.is_binary[i]:  # flipped wherever the two differ, whatever it is
                stretch = 1.0 if centres[new, i] == centres[old, i] else -1.0
            x[i] = centres[new, i] + stretch * (x[i] - centres[old, i])
            log_jacobian += np.log(abs(stretch))
    return log_jacobian


@kernel
def _log_shares(model: Model, modes: Modes, x: np.ndarray, by_outer: bool) -> np.ndarray:
    """The log probability with which `x` is given to each mode."""
    shares, total = np.empty(modes.chances.size), -np.inf
    for k in range(shares.size):
        shares[k] = np.log(modes.chances[k])
        for i in range(x.size if shares.size > 1 else 0):
            if modes.is_binary[i]:
                shares[k] -= 3.0 * (abs(x[i] - modes.centres[k, i]) > 0.5)
            elif not (by_outer and model.is_inner[i]):
                z = (x[i] - modes.centres[k, i]) / modes.scales[k, i]
                shares[k] -= np.log(modes.scales[k, i] * (1.0 + z * z / _FREEDOM) ** 2)
        total = np.logaddexp(total, shares[k])
    for k in range(shares.size):
        shares[k] -= total
    return shares
