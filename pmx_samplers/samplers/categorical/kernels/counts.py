"""Labels drawn with their conjugate parameters integrated out, from sufficient statistics.

A label's weights are the ratios of its parameters' normalisers with and without what it adds to
them. Where that is one count, the ratio is the count's share of its total.

Griffiths and Steyvers (2004), Finding scientific topics, PNAS 101, 5228–5235; Neal (2000), Markov
chain sampling methods for Dirichlet process mixture models, JCGS 9, 249–265.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import IMPOSSIBLE, UNDEFINED
from pmx_samplers.jit.callback import add_log
from pmx_samplers.jit.interrupts import check_interrupt
from pmx_samplers.jit.native import generator, inlined_leaf_kernel, leaf_kernel
from pmx_samplers.samplers.categorical.kernels.enumeration import worse
from pmx_samplers.samplers.categorical.kernels.ordering import Scopes
from pmx_samplers.samplers.conjugate.kernels import special
from pmx_samplers.samplers.conjugate.kernels.families import (
    BETA,
    DIRICHLET,
    NORMAL,
    log_normaliser,
)

TOTAL = DIRICHLET + 1
"""The family of the sum of a Dirichlet's or a Beta's statistics."""


class Entries(NamedTuple):
    """Tables over a few labels each. Label i is in those of ``own[starts[i]:starts[i + 1]]``."""

    scopes: Scopes
    starts: np.ndarray
    own: np.ndarray


class Counts(NamedTuple):
    """Entries that add 1 to a statistic and to its total, of which `values` has a copy.

    That is of the statistics at `sources`, in an order that keeps a label's side by side. The two
    places are an entry's row of `origins` plus its cell's row of `patterns`. The first place is
    for entries that go nowhere. A label `is_apart` if no two of its entries can meet in a total.
    """

    values: np.ndarray
    floors: np.ndarray
    sources: np.ndarray
    entries: Entries
    origins: np.ndarray
    patterns: np.ndarray
    is_apart: np.ndarray


class Statistics(NamedTuple):
    """(a, b) of element t at ``values[2 * t]``, which rounding never takes below its `floors`.

    An element's `partners` is its total; for a normal, the precision that scales it, whose
    reference value is 1 / `units`; or −1. The others are a cache and scratch.
    """

    values: np.ndarray
    floors: np.ndarray
    families: np.ndarray
    partners: np.ndarray
    units: np.ndarray
    normalisers: np.ndarray
    is_touched: np.ndarray
    touched: np.ndarray
    saved: np.ndarray


class Sticks(NamedTuple):
    """Label i has its weights from the stick ``of[i]``, unless that is −1.

    Piece k of stick s is Beta(`values` at ``places[s, k]`` and at the other place of that pair).
    """

    of: np.ndarray
    places: np.ndarray


class Labels(NamedTuple):
    """The number of each one's value and its count of values; and the tables that weigh them.

    A cell of the `others` has a target, a and b in `additions`. One of `factors` is in `logs`.
    """

    steps: np.ndarray
    widths: np.ndarray
    counts: Counts
    sticks: Sticks
    others: Entries
    additions: np.ndarray
    factors: Entries
    logs: np.ndarray


@leaf_kernel
def find_apart(counts: Counts, widths: np.ndarray, most: int, marks: np.ndarray) -> None:
    """Fill `is_apart`, for labels of at most so many entries. `marks` has −1 for each place."""
    entries, mark = counts.entries, 0
    for i in range(widths.size):
        own = entries.own[entries.starts[i] : entries.starts[i + 1]]
        is_apart = own.size <= most
        for k in range(widths[i] * is_apart):
            mark += 1
            for entry in own:
                first = entries.scopes.starts[entry]
                is_apart &= entries.scopes.starts[entry + 1] == first + 1
                is_apart &= entries.scopes.strides[first] == 1
                if is_apart:
                    total = (
                        counts.origins[entry, 1]
                        + counts.patterns[entries.scopes.bases[entry] + k, 1]
                    )
                    is_apart, marks[total] = marks[total] != mark or total == 0, mark
        counts.is_apart[i] = is_apart


@leaf_kernel
def add_all(labels: Labels, statistics: Statistics) -> None:
    """From the `floors` of the parameters' own elements, all statistics of the present labels."""
    values, floors = statistics.values, statistics.floors
    for t, partner in enumerate(statistics.partners):
        if partner >= 0:
            floors[2 * partner] += (
                -0.5 if statistics.families[t] == NORMAL else floors[2 * t] + floors[2 * t + 1]
            )
    for place in range(values.size):
        values[place] = floors[place]
    for t, partner in enumerate(statistics.partners):
        if statistics.families[t] == NORMAL:
            floors[2 * t + 1] = -np.inf
            if partner >= 0:
                values[2 * partner + 1] -= _explained(statistics, t)
                floors[2 * partner + 1] = -np.inf
    for place, source in enumerate(labels.counts.sources):
        labels.counts.values[place] = labels.counts.floors[place] = floors[source] if place else 1.0
    for entry in range(len(labels.counts.origins)):
        _count(labels.counts, entry, labels.steps, 1.0)
    for i in range(labels.sticks.of.size):
        _break(labels.sticks, i, labels.steps[i], statistics, 1.0)
    for entry in range(labels.others.scopes.bases.size):
        _add(labels, _cell(labels.others.scopes, entry, labels.steps, -1)[0], statistics, 1.0, 0)
        statistics.is_touched[statistics.touched[0]] = False
        statistics.is_touched[statistics.touched[1]] = False
    for t in range(statistics.partners.size if labels.additions.size else 0):
        statistics.normalisers[t] = _normaliser(statistics, t)


@leaf_kernel
def draw_labels(
    labels: Labels, statistics: Statistics, space: np.ndarray, sweeps: int, stream: np.ndarray
) -> tuple[int, int]:
    """Each in turn. Returns 0, IMPOSSIBLE or UNDEFINED, and the label concerned."""
    rng, failure = generator(stream), (0, 0)
    for _ in range(sweeps):
        check_interrupt()
        for i in range(labels.steps.size):
            weights, width = space[0, : labels.widths[i]], labels.widths[i]
            _apply(labels, i, statistics, -1.0)
            status = weigh(labels, i, statistics, weights, space[1, :width])
            uniform = rng.random()
            labels.steps[i] = int(uniform * width) if status else _inverted(weights, uniform)
            _apply(labels, i, statistics, 1.0)
            if status:
                failure = worse(failure, (status, i))
    return failure


@leaf_kernel
def weights_of(labels: Labels, i: int, statistics: Statistics, space: np.ndarray) -> None:
    """Leave the log weights of one label in ``space[1]``, and take it out of the statistics."""
    _apply(labels, i, statistics, -1.0)
    weights, logs = space[0, : labels.widths[i]], space[1, : labels.widths[i]]
    _shares(labels, i, statistics, weights, logs)
    _logs(labels, i, statistics, logs)
    for k in range(logs.size):
        logs[k] += np.log(weights[k])


@inlined_leaf_kernel
def weigh(
    labels: Labels, i: int, statistics: Statistics, weights: np.ndarray, logs: np.ndarray
) -> int:
    """The cumulative weights of a label that is out of the statistics; and 0 or a failure."""
    has_logs = _shares(labels, i, statistics, weights, logs)
    if labels.additions.size or labels.logs.size or has_logs:
        _logs(labels, i, statistics, logs)
        peak = -np.inf
        for k in range(logs.size):
            if weights[k] < 1e-100:
                logs[k], weights[k] = add_log(logs[k], np.log(weights[k])), 1.0
            peak = max(peak, logs[k])
        for k in range(logs.size):
            weights[k] *= (
                0.0 if logs[k] - peak < -746.0 or logs[k] == -np.inf else np.exp(logs[k] - peak)
            )
    total = 0.0
    for k in range(weights.size):
        weights[k] = total = total + weights[k]
    return 0 if 0.0 < total < np.inf else IMPOSSIBLE if total == 0.0 else UNDEFINED


@inlined_leaf_kernel
def _inverted(cumulative: np.ndarray, uniform: float) -> int:
    """As `invert`. Counting takes no longer than the weights did, and waits for no branch."""
    target, step = uniform * cumulative[cumulative.size - 1], 0
    for k in range(cumulative.size - 1):
        step += cumulative[k] <= target
    return step


@inlined_leaf_kernel
def _shares(
    labels: Labels, i: int, statistics: Statistics, weights: np.ndarray, logs: np.ndarray
) -> bool:
    """The product of the shares of its counts. True if a part of it has gone into `logs`."""
    counts, values, has_logs = labels.counts, statistics.values, False
    first, end = counts.entries.starts[i], counts.entries.starts[i + 1]
    for k in range(weights.size):
        weights[k], logs[k] = 1.0, 0.0
    for k in range(weights.size if labels.sticks.of.size and labels.sticks.of[i] >= 0 else 0):
        if k + 1 < weights.size:
            place = labels.sticks.places[labels.sticks.of[i], k]
            left = weights[k] / (values[place] + values[place ^ 1])
            weights[k], weights[k + 1] = left * values[place], left * values[place ^ 1]
    if counts.is_apart[i]:
        for entry in counts.entries.own[first:end]:
            cell = np.uintp(counts.entries.scopes.bases[np.uintp(entry)])
            count, total = counts.origins[np.uintp(entry), 0], counts.origins[np.uintp(entry), 1]
            for k in range(np.uintp(weights.size)):
                share = counts.values[np.uintp(count + counts.patterns[cell + k, 0])]
                weights[k] *= share / counts.values[np.uintp(total + counts.patterns[cell + k, 1])]
        return False
    for k in range(weights.size):
        labels.steps[i] = k
        for p in range(first, end):
            weights[k] *= _count(counts, counts.entries.own[p], labels.steps, 1.0)
            if weights[k] < 1e-100:
                logs[k], weights[k], has_logs = logs[k] + np.log(weights[k]), 1.0, True
        for p in range(first, end):
            _count(counts, counts.entries.own[p], labels.steps, -1.0)
    return has_logs


@leaf_kernel
def _logs(labels: Labels, i: int, statistics: Statistics, logs: np.ndarray) -> None:
    """Add the factors, and the gains of the normalisers from its other entries."""
    factors, others, values = labels.factors, labels.others, statistics.values
    for entry in factors.own[factors.starts[i] : factors.starts[i + 1]]:
        cell, stride = _cell(factors.scopes, entry, labels.steps, i)
        for k in range(logs.size):
            logs[k] = add_log(logs[k], labels.logs[np.uintp(cell + k * stride)])
    for k in range(logs.size if others.starts[i + 1] > others.starts[i] else 0):
        count, gain = 0, 0.0
        for entry in others.own[others.starts[i] : others.starts[i + 1]]:
            cell, stride = _cell(others.scopes, entry, labels.steps, i)
            count = _add(labels, cell + k * stride, statistics, 1.0, count)
        for j in range(count):
            t = np.uintp(statistics.touched[j])
            gain += _normaliser(statistics, statistics.touched[j]) - statistics.normalisers[t]
            values[t + t], values[t + t + np.uintp(1)] = (
                statistics.saved[j, 0],
                statistics.saved[j, 1],
            )
            statistics.is_touched[t] = False
        logs[k] = add_log(logs[k], gain)


@inlined_leaf_kernel
def _apply(labels: Labels, i: int, statistics: Statistics, sign: float) -> None:
    """Put a label into the statistics, or take it out."""
    counts, others, count = labels.counts, labels.others, 0
    for p in range(counts.entries.starts[np.uintp(i)], counts.entries.starts[np.uintp(i + 1)]):
        entry = counts.entries.own[np.uintp(p)]
        if counts.is_apart[np.uintp(i)]:
            cell = counts.entries.scopes.bases[np.uintp(entry)] + labels.steps[np.uintp(i)]
            _count_at(counts, np.uintp(entry), np.uintp(cell), sign)
        else:
            _count(counts, entry, labels.steps, sign)
    if not (labels.sticks.of.size or labels.additions.size):
        return
    if labels.sticks.of.size:
        _break(labels.sticks, i, labels.steps[i], statistics, sign)
    for entry in others.own[others.starts[i] : others.starts[i + 1]]:
        count = _add(
            labels, _cell(others.scopes, entry, labels.steps, -1)[0], statistics, sign, count
        )
    for t in statistics.touched[:count]:
        statistics.normalisers[t], statistics.is_touched[t] = _normaliser(statistics, t), False


@inlined_leaf_kernel
def _cell(scopes: Scopes, entry: int, steps: np.ndarray, i: int) -> tuple[int, int]:
    """The entry's present cell, but with label i at its first value; and that one's stride."""
    cell, stride = scopes.bases[np.uintp(entry)], 0
    for p in range(scopes.starts[np.uintp(entry)], scopes.starts[np.uintp(entry + 1)]):
        if scopes.members[np.uintp(p)] == i:
            stride = scopes.strides[np.uintp(p)]
        else:
            cell += scopes.strides[np.uintp(p)] * steps[np.uintp(scopes.members[np.uintp(p)])]
    return cell, stride


@inlined_leaf_kernel
def _count(counts: Counts, entry: int, steps: np.ndarray, sign: float) -> float:
    """Add ±1 at the entry's present cell. Returns the share that its count had before."""
    cell = _cell(counts.entries.scopes, entry, steps, -1)[0]
    return _count_at(counts, np.uintp(entry), np.uintp(cell), sign)


@inlined_leaf_kernel
def _count_at(counts: Counts, entry: np.uintp, cell: np.uintp, sign: float) -> float:
    values, floors = counts.values, counts.floors
    count = np.uintp(counts.origins[entry, 0] + counts.patterns[cell, 0])
    total = np.uintp(counts.origins[entry, 1] + counts.patterns[cell, 1])
    share = values[count] / values[total]
    values[count] = max(values[count] + sign, floors[count])
    values[total] = max(values[total] + sign, floors[total])
    return share


@leaf_kernel
def _break(sticks: Sticks, i: int, step: int, statistics: Statistics, sign: float) -> None:
    values = statistics.values
    for k in range(min(step + 1, sticks.places.shape[1]) if sticks.of[i] >= 0 else 0):
        place = sticks.places[sticks.of[i], k] ^ (k < step)
        values[place] = max(values[place] + sign, statistics.floors[place])


@inlined_leaf_kernel
def _add(labels: Labels, cell: int, statistics: Statistics, sign: float, count: int) -> int:
    """Add ± a cell's (a, b). Returns the `count` of touched elements, whose values are saved."""
    values, t = statistics.values, int(labels.additions[cell])
    a, b = sign * labels.additions[cell + 1], sign * labels.additions[cell + 2]
    if t < 0 or (a == 0.0 and b == 0.0):
        return count
    family, partner = statistics.families[t], statistics.partners[t]
    for u in (t, partner):
        if u >= 0 and not statistics.is_touched[u]:
            statistics.is_touched[u], statistics.touched[count] = True, u
            statistics.saved[count, 0], statistics.saved[count, 1] = (
                values[2 * u],
                values[2 * u + 1],
            )
            count += 1
    before = _explained(statistics, t) if family == NORMAL and partner >= 0 else 0.0
    values[2 * t], values[2 * t + 1] = values[2 * t] + a, values[2 * t + 1] + b
    if family == NORMAL and partner >= 0:
        values[2 * partner + 1] += before - _explained(statistics, t)
    elif partner >= 0:
        values[2 * partner] = max(values[2 * partner] + a + b, statistics.floors[2 * partner])
    if sign < 0.0:
        values[2 * t] = max(values[2 * t], statistics.floors[2 * t])
        values[2 * t + 1] = max(values[2 * t + 1], statistics.floors[2 * t + 1])
    return count


@inlined_leaf_kernel
def _explained(statistics: Statistics, t: int) -> float:
    """What a mean takes off the rate of its precision."""
    return 0.5 * statistics.units[t] * statistics.values[2 * t + 1] ** 2 / statistics.values[2 * t]


@inlined_leaf_kernel
def _normaliser(statistics: Statistics, t: int) -> float:
    family, a, b = statistics.families[t], statistics.values[2 * t], statistics.values[2 * t + 1]
    if family == TOTAL:
        return -special.gammaln(a)
    if family == BETA:
        return special.gammaln(a) + special.gammaln(b)
    is_scaled = family == NORMAL and statistics.partners[t] >= 0
    return log_normaliser(family, a, 0.0 if is_scaled else b, special)


@leaf_kernel
def permute_sticks(
    places: np.ndarray,
    floors: np.ndarray,
    counts: np.ndarray,
    order: np.ndarray,
    tries: int,
    stream: np.ndarray,
) -> float:
    """Swap random columns of the sticks' `counts`, and entries of `order`, by the sticks' marginal.

    Returns its gain. Papaspiliopoulos and Roberts (2008), Biometrika 95, 169–186.
    """
    rng, total = generator(stream), 0.0
    for _ in range(tries):
        one, other = int(order.size * rng.random()), int(order.size * rng.random())
        gain, is_idle = 0.0, True
        for row in counts:
            is_idle &= row[one] == row[other]
        for sign in (-1.0, 1.0):
            for s in range(0 if is_idle else len(counts)):
                later = 0.0
                for k in range(order.size - 1, min(one, other), -1):
                    later += counts[s, k]
                    if k - 1 <= max(one, other):
                        a, b = floors[places[s, k - 1]], floors[places[s, k - 1] ^ 1]
                        gain += sign * log_normaliser(
                            BETA, a + counts[s, k - 1], b + later, special
                        )
                counts[s, one], counts[s, other] = counts[s, other], counts[s, one]
        if gain > rng.logistic():
            order[one], order[other], total = order[other], order[one], total + gain
            for row in counts:
                row[one], row[other] = row[other], row[one]
    return total
