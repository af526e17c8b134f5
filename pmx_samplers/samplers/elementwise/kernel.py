"""Moves of many independent groups at once, each accepted on its own terms.

A step t is 0 at the present state, and both moves depend on differences of t alone. So they serve
any group of transformations (Liu and Sabatti 2000), of which adding t to the state is one.

Neal (2003), Slice sampling, Annals of Statistics 31, 705–767.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.callback import add_log, attempt
from pmx_samplers.jit.native import generator, inlined_leaf_kernel, kernel, leaf_kernel

_SHORT, _SHORT_SHARE = 0.2, 0.125  # a full Newton step sticks in the tails
_STEEPEST = 4.0  # the longest drift, in standard deviations beyond the usual
_SHRINKS, _LEFT = 100, 0.02  # the most rounds of a slice; the share of groups that may stay put
_DIP, _NEGLIGIBLE = 0.5, 10.0  # in log density: the least valley; the lowest ground beyond it


class Terms(NamedTuple):
    """A callback that gives each group's log density, and maybe the gradient in t."""

    handle: np.ndarray
    values: np.ndarray
    gradient: np.ndarray


class Groups(NamedTuple):
    """Each row of `elements` has a group's places in `t`, padded with −1.

    The `quadratic` terms have the curvature that differences show. The `rest` have the same values
    at t = 0 as the `kept` ones, which may be quicker.
    """

    t: np.ndarray
    elements: np.ndarray
    quadratic: Terms
    rest: Terms
    kept: Terms


@kernel
def newton(
    groups: Groups,
    learned: np.ndarray,
    shares: np.ndarray,
    radii: np.ndarray,
    outcomes: np.ndarray,
    stream: np.ndarray,
) -> int:
    """Propose t = hSg + √(h(2 − h)) S^½ z, with S⁻¹ the `learned` curvature plus the exact one.

    h is each group's share. If there are `radii` of trust regions, groups that are far from their
    modes climb instead. Leaves the accepted steps in t, and returns the failed evaluations. The
    rows of `outcomes` say which were accepted, and which were far.
    """
    rng, (t, elements, quadratic, rest, kept) = generator(stream), groups
    (count, width), is_exact = elements.shape, not rest.handle[0]
    t[:] = 0.0
    before, drifts = _evaluated(groups, kept)
    roots, accepted, is_far = _with_exact_curvatures(groups, learned), outcomes[0], outcomes[1]
    moves, taken, step = np.empty((count, width)), np.ones(count), np.empty(width)
    most = np.inf if is_exact else np.sqrt(width) + _STEEPEST
    for g in range(count):
        if not is_exact:
            taken[g] = shares[g] * (_SHORT if rng.random() < _SHORT_SHARE else 1.0)
        h = taken[g]
        _factorize(roots, g)
        length, longest = _whiten(roots, drifts, g, most), 0.0
        is_far[g] = radii.size > 0 and most < length < np.inf
        for i in range(width):
            z = rng.standard_normal()
            moves[g, i] = h * drifts[g, i] + np.sqrt(h * (2.0 - h)) * z
            step[i], drifts[g, i] = drifts[g, i] * length / most if is_far[g] else moves[g, i], z
        for i in range(width - 1, -1, -1):
            for j in range(i + 1, width):
                step[i] -= roots[g, j, i] * step[j]
            step[i] /= roots[g, i, i]
            longest = max(longest, abs(step[i]))
        if is_far[g]:
            radii[g] = min(radii[g], longest)
        for i in range(width):
            step[i] *= radii[g] / longest if is_far[g] else 1.0
            if elements[g, i] >= 0:
                t[elements[g, i]] = step[i] if abs(step[i]) < np.inf else 0.0
    (after, back), failures = _evaluated(groups, rest), 0
    for g in range(count):
        h, gain = taken[g], after[g] - before[g]
        _whiten(roots, back, g, most)
        odds = gain + rng.standard_exponential()
        for i in range(width):
            reverse = (moves[g, i] + h * back[g, i]) ** 2 / (h * (2.0 - h))
            odds += 0.5 * (drifts[g, i] ** 2 - reverse)
        failures += not after[g] < np.inf
        accepted[g] = (gain if is_far[g] else odds) > 0.0 and after[g] < np.inf
        for i in range(0 if accepted[g] else width):
            if elements[g, i] >= 0:
                t[elements[g, i]] = 0.0
    attempt(quadratic.handle)
    return failures


@kernel
def _with_exact_curvatures(groups: Groups, learned: np.ndarray) -> np.ndarray:
    """The quadratic terms have just been evaluated at 0."""
    (count, width), gradient = groups.elements.shape, groups.quadratic.gradient
    sums, slopes = learned.copy(), gradient.copy()
    for j in range(width):
        _set_axis(groups, j, np.ones(count))
        attempt(groups.quadratic.handle)
        for g in range(count):
            for i in range(width):
                own = groups.elements[g, i]
                sums[g, i, j] += slopes[own] - gradient[own] if own >= 0 else i == j
    return sums


@kernel
def curvatures(groups: Groups, steps: np.ndarray) -> np.ndarray:
    """Those of the rest, by a secant over each group's step along each axis."""
    count, width = groups.elements.shape
    groups.t[:] = 0.0
    found, here = np.zeros((count, width, width)), _gradients(groups, groups.rest)
    for j in range(width):
        _set_axis(groups, j, steps[:, j].copy())
        there = _gradients(groups, groups.rest)
        for g in range(count):
            for i in range(width):
                found[g, i, j] = (here[g, i] - there[g, i]) / steps[g, j]
    return found


@kernel
def slices(
    groups: Groups, axis: int, widths: np.ndarray, jumps: np.ndarray, stream: np.ndarray
) -> tuple[int, bool]:
    """Slice along one axis, from t as it is, by shrinking a random interval.

    The last few groups stay where they are, which the reverse path would also let them. One of zero
    density takes any point. Returns the failures, and whether it has seen mass beyond a valley.
    """
    rng, t, places = generator(stream), groups.t, groups.elements[:, axis]
    count, failures, has_valley = places.size, 0, False
    here, ends, waiting = _values(groups), np.empty((count, 2)), np.flatnonzero(places >= 0)
    levels, beyond = np.empty(count), np.full((count, 2), -np.inf)
    for g in range(count):
        ends[g, 0], jumps[g] = -widths[g] * rng.random(), 0.0
        ends[g, 1], levels[g] = ends[g, 0] + widths[g], here[g] - rng.standard_exponential()
        levels[g] = levels[g] if levels[g] < np.inf else -np.inf
    left = waiting.size
    for _ in range(_SHRINKS):
        for g in waiting[:left]:
            t[places[g]] = ends[g, 0] + (ends[g, 1] - ends[g, 0]) * rng.random()
        values, before, left = _values(groups), left, 0
        for g in waiting[:before]:
            step = t[places[g]]
            failures += not values[g] < np.inf
            if levels[g] < values[g] < np.inf:
                jumps[g] = step
                continue
            if levels[g] == -np.inf:
                ends[g, 0], ends[g, 1] = 1.2 * ends[g, 0] - 0.1, 1.2 * ends[g, 1] + 0.1
            else:
                side = int(step > 0.0)
                highest = beyond[g, side] = max(beyond[g, side], values[g])
                has_valley |= highest > max(values[g] + _DIP, here[g] - _NEGLIGIBLE)
                ends[g, side] = step
            t[places[g]], waiting[left], left = 0.0, g, left + 1
        if left <= _LEFT * count:
            break
    if left:
        attempt(groups.quadratic.handle)
    return failures, has_valley


@leaf_kernel
def keep_accepted(
    kept: np.ndarray, proposed: np.ndarray, group_of: np.ndarray, accepted: np.ndarray
) -> None:
    """Copy the cells of the groups that were `accepted`."""
    for i in range(kept.size):
        kept[i] = proposed[i] if accepted[group_of[i]] else kept[i]


@kernel
def _values(groups: Groups) -> np.ndarray:
    has_run = attempt(groups.quadratic.handle) & attempt(groups.rest.handle)
    values = np.empty(len(groups.elements))
    for g in range(values.size):
        values[g] = (
            add_log(groups.quadratic.values[g], groups.rest.values[g]) if has_run else np.nan
        )
    return values


@kernel
def _evaluated(groups: Groups, rest: Terms) -> tuple[np.ndarray, np.ndarray]:
    """The values and the gradients of all terms, by group."""
    quadratic, elements = groups.quadratic, groups.elements
    has_run, values = attempt(quadratic.handle), np.empty(len(elements))
    gradients = _gradients(groups, rest)
    for g in range(len(elements)):
        values[g] = add_log(quadratic.values[g], rest.values[g]) if has_run else np.nan
        for i in range(elements.shape[1]):
            gradients[g, i] += quadratic.gradient[elements[g, i]] if elements[g, i] >= 0 else 0.0
    return values, gradients


@kernel
def _gradients(groups: Groups, terms: Terms) -> np.ndarray:
    elements, gradients = groups.elements, np.zeros(groups.elements.shape)
    if not attempt(terms.handle):
        terms.values[:] = np.nan
    for g in range(len(elements)):
        for i in range(elements.shape[1]):
            gradients[g, i] = terms.gradient[elements[g, i]] if elements[g, i] >= 0 else 0.0
    return gradients


@leaf_kernel
def _set_axis(groups: Groups, axis: int, steps: np.ndarray) -> None:
    for g in range(steps.size):
        for j in range(groups.elements.shape[1]):
            if groups.elements[g, j] >= 0:
                groups.t[groups.elements[g, j]] = steps[g] if j == axis else 0.0


@inlined_leaf_kernel
def _factorize(roots: np.ndarray, g: int) -> None:
    """Cholesky's, in place. Any positive pivot makes a valid proposal."""
    for i in range(roots.shape[1]):
        for j in range(i + 1):
            value = roots[g, i, j]
            for k in range(j):
                value -= roots[g, i, k] * roots[g, j, k]
            if j < i:
                roots[g, i, j] = value / roots[g, j, j]
            else:
                value = max(abs(value), 1e-14 * abs(roots[g, i, i]))
                roots[g, i, i] = np.sqrt(value) if 0.0 < value < np.inf else 1.0


@inlined_leaf_kernel
def _whiten(roots: np.ndarray, gradients: np.ndarray, g: int, most: float) -> float:
    """Turn a gradient into L⁻¹ times it, cut to the length `most` (Roberts and Tweedie 1996).

    Returns the length that it had.
    """
    square = 0.0
    for i in range(roots.shape[1]):
        for j in range(i):
            gradients[g, i] -= roots[g, i, j] * gradients[g, j]
        gradients[g, i] /= roots[g, i, i]
        square += gradients[g, i] ** 2
    if not square <= most * most:
        for i in range(roots.shape[1]):
            gradients[g, i] = gradients[g, i] * most / np.sqrt(square) if square < np.inf else 0.0
    return np.sqrt(square)
