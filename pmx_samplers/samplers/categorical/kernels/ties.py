"""Moves that keep a tie, made on the elements' own weights and then accepted by all other terms.

A move costs a few lookups in a table. Many of them in a row are reversible for those weights, so
one evaluation of the other terms accepts or rejects them all. That is delayed acceptance, and
nothing exact rests on their keeping a tie.

Christen and Fox (2005), Markov chain Monte Carlo using an approximation, Journal of Computational
and Graphical Statistics 14, 795–810.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.core.kernels.categorical import (
    IMPOSSIBLE,
    UNDEFINED,
    accumulate,
    draw_index,
    invert,
)
from pmx_samplers.jit.callback import add_log, run
from pmx_samplers.jit.native import generator, leaf_kernel
from pmx_samplers.samplers.categorical.kernels.directions import Lattice, find_direction
from pmx_samplers.samplers.categorical.kernels.enumeration import Elements, count_of, worse

LINES, EXCHANGES, LOOSE, PUSHES = range(4)
"""Moves that keep sums; that keep how often values are taken; that keep less; and of a start."""


class Parts(NamedTuple):
    """Element i is in part ``of[i]``, whose `members` begin at its entry of `starts`."""

    of: np.ndarray
    members: np.ndarray
    starts: np.ndarray


class Table(NamedTuple):
    """Element i has value number ``steps[i]`` among ``counts[i]``. `spare` is scratch."""

    logs: np.ndarray
    cumulative: np.ndarray
    counts: np.ndarray
    steps: np.ndarray
    spare: np.ndarray


class Groups(NamedTuple):
    """Elements that exchange values. ``holders[offsets[i] + step]`` has that value in i's group.

    That is −1 if none has, and −2 if any number may, as they may be unmatched. `chain` is scratch.
    """

    parts: Parts
    offsets: np.ndarray
    holders: np.ndarray
    chain: np.ndarray


class Rest(NamedTuple):
    """A callback that fills `addends`, each of one of the independent `parts`, or of the part −1.

    The rows of `sums` have the parts' totals; those after a move; and scratch.
    """

    handle: np.ndarray
    addends: np.ndarray
    owners: np.ndarray
    parts: Parts
    sums: np.ndarray


@leaf_kernel
def prepare(table: Table, elements: Elements, stream: np.ndarray) -> tuple[int, int]:
    """Complete a table from its `logs`, and draw each element whose value is impossible."""
    rng, failure = generator(stream), (0, 0)
    for i in range(table.steps.size):
        table.counts[i] = count = count_of(elements, i)
        logs, cumulative = table.logs[i, :count], table.cumulative[i, :count]
        for k in range(count if elements.is_lenient[0] else 0):
            logs[k] = logs[k] if logs[k] < np.inf else -np.inf
        status = accumulate(logs, cumulative)
        if status:
            failure, table.steps[i] = worse(failure, (status, i)), int(count * rng.random())
        elif logs[table.steps[i]] == -np.inf:
            table.steps[i] = invert(cumulative, rng.random())
    _write(table, elements)
    return failure


@leaf_kernel
def walk(
    table: Table,
    elements: Elements,
    rest: Rest,
    lattice: Lattice,
    groups: Groups,
    kind: int,
    rounds: int,
    share: float,
    stream: np.ndarray,
) -> tuple[int, int, int, float]:
    """In each round, so many moves for each element, and one evaluation of the `rest`.

    Returns 0 or a failure; the element concerned; how many steps have changed, over all rounds; and
    the share of the parts' changes that was accepted.
    """
    rng, parts, steps, before = generator(stream), rest.parts, table.steps, table.spare
    changed, tried, accepted, gains = 0, 0, 0, rest.sums[2]
    _evaluate(rest, rest.sums[0])
    for part in range(parts.starts.size - 1):
        if not abs(rest.sums[0, part]) < np.inf:
            status = IMPOSSIBLE if rest.sums[0, part] < 0 else UNDEFINED
            return status, parts.members[parts.starts[part]], 0, 0.0
    for _ in range(rounds):
        are_distinct = kind == EXCHANGES and _find_holders(groups, steps)
        for i in range(steps.size):
            before[i] = steps[i]
        for part in range(parts.starts.size - 1):
            size, gains[part] = parts.starts[part + 1] - parts.starts[part], 0.0
            count = share * size if kind < LOOSE else size ** max(3 * rng.random() - 2, 0.0)
            push = (
                int(table.logs.shape[1] ** rng.random() ** 2) * _sign(rng) if kind == PUSHES else 0
            )
            for _ in range(max(int(count), 1)):
                i, choice = _member(parts, part, rng), rng.random()
                if kind == LINES:
                    _along(table, lattice.vector, find_direction(lattice, i, 0.0, rng), rng)
                elif kind == EXCHANGES and are_distinct and choice < 0.7:
                    _eject(table, groups, i, rng)
                elif kind == EXCHANGES:
                    _swap(table, groups, i, are_distinct, rng)
                elif kind == PUSHES:
                    lattice.vector[0, 0], lattice.vector[0, 1] = i, push
                    gains[part] += _shift(table, lattice.vector, 1, 1)
                elif choice < 0.5:
                    length = find_direction(lattice, i, 0.3 + choice, rng)
                    gains[part] += _shift(table, lattice.vector, length, _sign(rng))
                else:
                    for _ in range(1 + (choice > 0.7) + (choice > 0.95)):
                        steps[i] = invert(table.cumulative[i, : table.counts[i]], rng.random())
                        i = _member(parts, part, rng)
        _write(table, elements)
        _evaluate(rest, rest.sums[1])
        for part in range(parts.starts.size - 1):
            members, new = (
                parts.members[parts.starts[part] : parts.starts[part + 1]],
                rest.sums[1, part],
            )
            if not (new < np.inf or elements.is_lenient[0]):
                return UNDEFINED, members[0], 0, 0.0
            is_accepted, moved = (
                rest.sums[0, part] - rng.exponential() < new + gains[part] < np.inf,
                0,
            )
            for i in members:
                moved += steps[np.uintp(i)] != before[np.uintp(i)]
                steps[np.uintp(i)] = steps[np.uintp(i)] if is_accepted else before[np.uintp(i)]
            if is_accepted:
                rest.sums[0, part], changed = new, changed + moved
            tried, accepted = tried + (moved > 0), accepted + (moved > 0 and is_accepted)
    _write(table, elements)
    return 0, 0, changed, accepted / tried if tried else 1.0


@leaf_kernel
def _write(table: Table, elements: Elements) -> None:
    for i in range(table.steps.size):
        elements.state[i] = elements.lower[i] + table.steps[i] * elements.strides[i]


@leaf_kernel
def _evaluate(rest: Rest, sums: np.ndarray) -> None:
    run(rest.handle)
    sums.fill(0.0)
    part, total = -1, 0.0
    for row in range(rest.owners.size):
        if rest.owners[row] != part:
            sums[part], part = total, rest.owners[row]
            total = sums[part]
        total = add_log(total, rest.addends[row])
    sums[part] = total
    sums[-1] = 0.0


@leaf_kernel
def _sign(rng: np.random.Generator) -> int:
    return 1 if rng.random() < 0.5 else -1


@leaf_kernel
def _member(parts: Parts, part: int, rng: np.random.Generator) -> int:
    start = parts.starts[part]
    return parts.members[start + int((parts.starts[part + 1] - start) * rng.random())]


@leaf_kernel
def _gain(table: Table, i: int, step: int) -> float:
    is_inside = 0 <= step < table.counts[i]
    return table.logs[i, step] - table.logs[i, table.steps[i]] if is_inside else -np.inf


@leaf_kernel
def _gain_along(table: Table, vector: np.ndarray, length: int, multiple: int) -> float:
    gain = 0.0
    for k in range(length):
        gain += _gain(table, vector[k, 0], table.steps[vector[k, 0]] + multiple * vector[k, 1])
    return gain


@leaf_kernel
def _shift(table: Table, vector: np.ndarray, length: int, multiple: int) -> float:
    """By a multiple of the vector, if that is possible. Returns the gain in the own weights."""
    gain = _gain_along(table, vector, length, multiple)
    if gain == -np.inf:
        return 0.0
    for k in range(length):
        table.steps[vector[k, 0]] += multiple * vector[k, 1]
    return gain


@leaf_kernel
def _along(table: Table, vector: np.ndarray, length: int, rng: np.random.Generator) -> None:
    """Draw the multiple from its conditional."""
    width = table.logs.shape[1]
    low, high = -width * (length > 0), width * (length > 0)
    for k in range(length):
        i, amount = vector[k, 0], vector[k, 1]
        down, up = (
            table.steps[i] // abs(amount),
            (table.counts[i] - 1 - table.steps[i]) // abs(amount),
        )
        low, high = max(low, -down if amount > 0 else -up), min(high, up if amount > 0 else down)
    if low < high:
        weights = table.cumulative[-1, : high - low + 1]
        for multiple in range(low, high + 1):
            weights[multiple - low] = _gain_along(table, vector, length, multiple)
        _shift(table, vector, length, low + draw_index(weights, weights, rng.random()))


@leaf_kernel
def _find_holders(groups: Groups, steps: np.ndarray) -> bool:
    """False if some value is held twice."""
    for key in range(groups.holders.size):
        groups.holders[key] = min(groups.holders[key], -1)
    for i in range(steps.size):
        if groups.holders[groups.offsets[i] + steps[i]] >= 0:
            return False
        _hold(groups, i, steps[i], i)
    return True


@leaf_kernel
def _hold(groups: Groups, i: int, step: int, holder: int) -> None:
    if groups.holders[groups.offsets[i] + step] != -2:
        groups.holders[groups.offsets[i] + step] = holder


@leaf_kernel
def _swap(table: Table, groups: Groups, i: int, is_noted: bool, rng: np.random.Generator) -> None:
    j, steps = _member(groups.parts, groups.parts.of[i], rng), table.steps
    gap = groups.offsets[j] - groups.offsets[i]
    mine, theirs = steps[j] + gap, steps[i] - gap
    gain = _gain(table, i, mine) + _gain(table, j, theirs)
    if gain > rng.logistic():  # Barker's rule, as Metropolis's would alternate the parity
        steps[i], steps[j] = mine, theirs
        if is_noted:
            _hold(groups, i, mine, i)
            _hold(groups, j, theirs, j)


@leaf_kernel
def _eject(table: Table, groups: Groups, i: int, rng: np.random.Generator) -> None:
    """An ejection chain: i draws another value, then its holder does, and so on to a vacant one.

    Each draw has the ratio of Liu's (1996) Metropolised Gibbs sampler. After a random length the
    last one has to take the value that the first has left, and has the ratio of its weights.
    """
    steps, holders, chain, gain = table.steps, groups.holders, groups.chain, 0.0
    left, longest = groups.offsets[i] + steps[i], min(int(1 / (1 - rng.random())), len(chain) - 1)
    for length in range(1, longest + 2):
        if length <= longest:
            cumulative = table.cumulative[i, : table.counts[i]]
            below, others = _beside(cumulative, steps[i])
            target = others * rng.random()
            target += (cumulative[steps[i]] - below) * (target >= below)
            step = invert(cumulative, target / cumulative[-1])
            if step == steps[i] or table.logs[i, step] == -np.inf:  # no others, but for rounding
                return
            gain += np.log(others / _beside(cumulative, step)[1])
        elif holders[left] == -2:
            return
        else:
            step = left - groups.offsets[i]
            gain += _gain(table, i, step)
        chain[length - 1, 0], chain[length - 1, 1] = i, step
        key = groups.offsets[i] + step
        i = holders[key]
        if key == left or i < 0:
            if not gain > -rng.exponential():
                return
            _hold(groups, chain[0, 0], steps[chain[0, 0]], -1)
            for k in range(length):
                steps[chain[k, 0]] = chain[k, 1]
                _hold(groups, chain[k, 0], chain[k, 1], chain[k, 0])
            return
        for k in range(length):
            if chain[k, 0] == i:
                return


@leaf_kernel
def _beside(cumulative: np.ndarray, step: int) -> tuple[float, float]:
    """The weight of the values below this one, and of all but this one."""
    below = cumulative[step - 1] if step else 0.0
    return below, below + (cumulative[-1] - cumulative[step])
