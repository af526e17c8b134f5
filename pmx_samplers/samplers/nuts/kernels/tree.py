"""One transition of multinomial NUTS (Hoffman and Gelman 2014; Betancourt 2017).

The tree is built without recursion. Finished subtrees wait on a stack, and merge as the digits of a
binary counter carry. Of each, the test for a U-turn needs only a *span*: the sum of its momenta,
and the first and the last one.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.native import generator, leaf_kernel
from pmx_samplers.linalg.vectors import assign, dot
from pmx_samplers.samplers.nuts.kernels.dynamics import (
    FORCE,
    MOMENTUM,
    POSITION,
    Differentiable,
    Metric,
    force_of,
    leapfrog,
    log_density,
)

# Why a trajectory ended. A wall is the edge of the support, reached by sound dynamics.
TURNED, DEEPEST, WALL, DIVERGED, BAD_START = range(5)

Transition = tuple[int, int, int, int, float, float, float, float]
"""The ending, depth, leapfrog steps and the draw's index among them; the mean acceptance; the
draw's energy and energy error, and the largest error."""

_SUM, _FIRST, _LAST = range(3)
_DIVERGENT = 1000.0  # an error in the energy, as in PyMC


class Draw(NamedTuple):
    """`rows` has a position and the gradient there, and ``logp[0]`` the log density."""

    rows: np.ndarray
    logp: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "Draw":
        """Of so many coordinates."""
        return cls(np.zeros((2, size)), np.zeros(1))


class Scratch(NamedTuple):
    """Both `ends` of the trajectory in phase space, the stack, and the newest half's draw."""

    ends: np.ndarray
    spans: np.ndarray
    proposal: Draw

    @classmethod
    def empty(cls, size: int, depth: int) -> "Scratch":
        """For trees up to this depth."""
        return cls(np.zeros((2, 3, size)), np.zeros((depth + 2, 3, size)), Draw.empty(size))


@leaf_kernel
def _keep(draw: Draw, position: np.ndarray, gradient: np.ndarray, logp: float) -> None:
    assign(draw.rows[0], position)
    assign(draw.rows[1], gradient)
    draw.logp[0] = logp


@leaf_kernel
def _begin(span: np.ndarray, momentum: np.ndarray) -> None:
    for row in range(3):
        assign(span[row], momentum)


@leaf_kernel
def _merge(early: np.ndarray, late: np.ndarray) -> bool:
    """Extend `early` by `late`. Whether the whole turns, or a half with the other's nearest end."""
    a = b = c = d = e = f = 0.0
    for i in range(early.shape[1]):
        whole = early[_SUM, i] + late[_SUM, i]
        left, right = early[_SUM, i] + late[_FIRST, i], early[_LAST, i] + late[_SUM, i]
        a, b = a + whole * early[_FIRST, i], b + whole * late[_LAST, i]
        c, d = c + left * early[_FIRST, i], d + left * late[_FIRST, i]
        e, f = e + right * early[_LAST, i], f + right * late[_LAST, i]
        early[_SUM, i], early[_LAST, i] = whole, late[_LAST, i]
    return min(a, b, c, d, e, f) <= 0.0


@leaf_kernel
def transition(
    target: Differentiable,
    metric: Metric,
    draw: Draw,
    scratch: Scratch,
    step: float,
    deepest: int,
    is_stale: bool,
    stream: np.ndarray,
) -> Transition:
    """Move from ``target.position``. The new one is left there, and in `draw`.

    The density and gradient in `draw` are used again if it is the start, and not `is_stale`.
    """
    rng, (ends, spans, proposal) = generator(stream), scratch
    position, gradient = draw.rows[0], draw.rows[1]
    for i in range(position.size):
        is_stale |= position[i] != target.position[i]
    if is_stale:
        _keep(draw, target.position, target.gradient, log_density(target))
    for i in range(position.size):
        ends[0, MOMENTUM, i] = ends[1, MOMENTUM, i] = rng.standard_normal()
    for side in range(2):
        assign(ends[side, POSITION], position)
        force_of(metric, gradient, ends[side, FORCE])
    start = 0.5 * dot(ends[0, MOMENTUM], ends[0, MOMENTUM]) - draw.logp[0]
    if not abs(start) < np.inf:
        return BAD_START, 0, 0, 0, 0.0, start, 0.0, 0.0
    _begin(spans[0], ends[0, MOMENTUM])

    ending, depth, steps, side, behind, ahead = DEEPEST, 0, 0, 1, 0, 0
    index, error, worst, accepted, log_weight = 0, 0.0, 0.0, 0.0, 0.0
    logp_behind = logp_ahead = draw.logp[0]
    while ending == DEEPEST and depth < deepest:
        if rng.random() < 0.5:  # turn round
            side, behind, ahead = 1 - side, ahead, behind
            logp_behind, logp_ahead = logp_ahead, logp_behind
            for i in range(position.size):
                spans[0, _FIRST, i], spans[0, _LAST, i] = spans[0, _LAST, i], spans[0, _FIRST, i]
        phase, sign = ends[side], 2 * side - 1
        top, new_index, new_error, new_log_weight = 0, 0, 0.0, -np.inf
        for leaf in range(1 << depth):
            logp, on_the_way = leapfrog(target, metric, phase, sign * step)
            steps, ahead = steps + 1, ahead + sign
            if logp == -np.inf and on_the_way - logp_ahead - start < _DIVERGENT:
                ending = WALL
                break
            change = 0.5 * dot(phase[MOMENTUM], phase[MOMENTUM]) - logp - start
            change, logp_ahead = change if abs(change) < np.inf else np.inf, logp
            worst = change if abs(change) > abs(worst) else worst
            accepted += np.exp(-change) if change > 0.0 else 1.0
            if change > _DIVERGENT:
                ending = DIVERGED
                break
            new_log_weight = np.logaddexp(new_log_weight, -change)
            if not leaf or rng.random() < np.exp(-change - new_log_weight):
                _keep(proposal, phase[POSITION], target.gradient, logp)
                new_index, new_error = ahead, change
            top, carry = top + 1, leaf
            _begin(spans[top], phase[MOMENTUM])
            while carry & 1 and ending == DEEPEST:
                top, carry = top - 1, carry >> 1
                ending = TURNED if _merge(spans[top], spans[top + 1]) else ending
            if ending == TURNED:
                break
        depth += 1
        if ending == DEEPEST:
            if rng.random() < np.exp(new_log_weight - log_weight):  # favours the new half
                _keep(draw, proposal.rows[0], proposal.rows[1], proposal.logp[0])
                index, error = new_index, new_error
            log_weight = np.logaddexp(log_weight, new_log_weight)
            ending = TURNED if _merge(spans[0], spans[1]) else ending
    assign(target.position, position)
    # A wall is met at any step size, and must not drive that to zero.
    acceptance = accepted / max(steps - (ending == WALL), 1)
    return ending, depth, steps, index, acceptance, start + error, error, worst
