"""The order in which a factor graph's elements are eliminated, and the cells that each one reads.

The element with the smallest clique goes first. Where none is small enough, a neighbour is fixed.

Jensen, Kjærulff and Kong (1995), Blocking Gibbs sampling in very large probabilistic expert
systems, International Journal of Human-Computer Studies 42, 647–666.
"""

import heapq
from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.interrupts import check_interrupt
from pmx_samplers.jit.native import kernel, leaf_kernel

ELEMENT, WIDTH, ROWS, INPUTS, MESSAGE = range(5)
"""The columns of `Buckets.shapes`."""


class Scopes(NamedTuple):
    """Tables in one array. Table f is over ``members[starts[f]:starts[f + 1]]``.

    Its cell is at ``bases[f]``, plus each member's stride times the number of its value.
    """

    starts: np.ndarray
    members: np.ndarray
    strides: np.ndarray
    bases: np.ndarray


class Buckets(NamedTuple):
    """One for each eliminated element, and a last one for the total.

    A bucket has a row for each state of its separator, and a column for each value of its element.
    Each of those cells is the sum of some inputs, whose places come next in `sources`. The rows'
    totals are its message, which is an input of a later bucket.
    """

    shapes: np.ndarray
    sources: np.ndarray


@kernel
def find_order(
    factors: Scopes, widths: np.ndarray, keys: np.ndarray, most_cells: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eliminated elements, and the starts and members of their separators.

    Ties go to the least of the `keys`, and the greatest is fixed.
    """
    size, count = widths.size, factors.bases.size
    room = factors.members.size + size * int(np.log2(most_cells))
    # Each entry of a table has its element, its table, and the element's next entry.
    entries, heads = np.empty((room, 3), np.int32), np.full(size, -1)
    starts, is_left = np.zeros(count + size + 1, np.int64), np.ones(size, np.bool_)
    graph, near = (entries, heads, starts, is_left), np.empty(64, np.int64)
    for f in range(count):
        _add_table(graph, f, factors.members[factors.starts[f] : factors.starts[f + 1]])
    cells = np.array([_clique(graph, v, widths, most_cells, near)[0] for v in range(size)])
    heap = [(cells[v], keys[v], v) for v in range(size)]
    heapq.heapify(heap)
    order, numbers, done = np.empty(size, np.int64), np.arange(size), 0
    while heap:
        check_interrupt()
        known, key, v = heapq.heappop(heap)
        if not is_left[v] or known != cells[v]:
            continue
        gone, length = v, _clique(graph, v, widths, most_cells, near)[1]
        if known <= most_cells:
            _add_table(graph, count + done, near[:length])
            order[done], done = v, done + 1
        else:
            for u in near[:length]:
                gone = u if keys[u] > keys[gone] else gone
            heapq.heappush(heap, (known, key, v))
        is_left[gone], entry = False, heads[gone]
        while entry >= 0:
            table = entries[entry, 1]
            for u in entries[starts[table] : starts[table + 1], 0]:
                new = _clique(graph, u, widths, most_cells, near)[0] if is_left[u] else cells[u]
                if new != cells[u]:
                    cells[u] = new
                    heapq.heappush(heap, (new, keys[u], numbers[u]))
            entry = entries[entry, 2]
    first = starts[count]
    members = entries[first : starts[count + done], 0].astype(np.int64)
    return order[:done], starts[count : count + done + 1] - first, members


@leaf_kernel
def _add_table(graph: tuple, table: int, members: np.ndarray) -> None:
    entries, heads, starts, _ = graph
    starts[table + 1] = starts[table] + members.size
    for i, v in enumerate(members):
        entry = starts[table] + i
        entries[entry, 0], entries[entry, 1], entries[entry, 2] = v, table, heads[v]
        heads[v] = entry


@leaf_kernel
def _clique(
    graph: tuple, v: int, widths: np.ndarray, most_cells: float, near: np.ndarray
) -> tuple[float, int]:
    """Its cells, or ∞ for too many, and how many of the element's neighbours are put in `near`.

    Tables that add no neighbour leave its list, so that a hub is not searched again and again.
    """
    entries, heads, starts, is_left = graph
    cells, length, before, entry = max(widths[v], 2.0), 0, -1, heads[v]
    while entry >= 0:
        table, found = entries[entry, 1], length
        for u in entries[starts[table] : starts[table + 1], 0]:
            is_new = is_left[u] and u != v
            for known in near[:length]:
                is_new &= known != u
            if is_new:
                near[length], length, cells = u, length + 1, cells * max(widths[u], 2)
                if cells > most_cells:
                    return np.inf, length
        if length > found:
            before = entry
        elif before < 0:
            heads[v] = entries[entry, 2]
        else:
            entries[before, 2] = entries[entry, 2]
        entry = entries[entry, 2]
    return cells if cells <= most_cells else np.inf, length


def messages_of(
    starts: np.ndarray, members: np.ndarray, widths: np.ndarray, first: int
) -> tuple[Scopes, np.ndarray]:
    """The tables over these separators, laid out from the `first` place; and their sizes.

    A width of 0 is that of a fixed element.
    """
    lengths, strides, sizes = np.diff(starts), np.ones_like(members), np.ones(starts.size - 1, int)
    for axis in range(lengths.max(initial=0)):
        entries = starts[:-1][has := lengths > axis] + axis
        strides[entries] = sizes[has] * (widths[members[entries]] > 0)
        sizes[has] *= np.maximum(widths[members[entries]], 1)
    return Scopes(starts, members, strides, first + sizes.cumsum() - sizes), sizes


def buckets_of(
    factors: Scopes, order: np.ndarray, messages: Scopes, widths: np.ndarray, steps: np.ndarray
) -> Buckets:
    """Each table is an input of its first member's bucket. The fixed elements are at their `steps`.

    A last message, over nothing, is the total.
    """
    ranks = np.full(widths.size, order.size)
    ranks[order] = np.arange(order.size)
    inputs = Scopes(
        np.append(factors.starts[:-1], factors.starts[-1] + messages.starts[:-1]),
        *(np.append(x, y) for x, y in zip(factors[1:], messages[1:], strict=True)),
    )
    homes = np.full(inputs.starts.size - 1, order.size)
    np.minimum.at(
        homes, np.repeat(np.arange(homes.size), np.diff(inputs.starts)), ranks[inputs.members]
    )
    rows = np.append(np.diff(messages.bases), 1)
    counts = np.bincount(homes, minlength=order.size + 1)
    columns = np.append(order, 0), np.append(widths[order], 1), rows, counts, messages.bases
    shapes = np.column_stack(columns)
    sources = np.empty(shapes[:, WIDTH:MESSAGE].prod(axis=1).sum(), np.uint32)
    _link(inputs, np.argsort(homes, kind="stable"), messages, shapes, widths, steps, sources)
    return Buckets(shapes, sources)


@kernel
def _link(
    inputs: Scopes,
    by_bucket: np.ndarray,
    messages: Scopes,
    shapes: np.ndarray,
    widths: np.ndarray,
    steps: np.ndarray,
    sources: np.ndarray,
) -> None:
    strides, done, at = np.zeros_like(widths), 0, 0
    for b in range(len(shapes)):
        count, cells = shapes[b, INPUTS], shapes[b, WIDTH] * shapes[b, ROWS]
        separator = messages.members[messages.starts[b] : messages.starts[b + 1]]
        for j, f in enumerate(by_bucket[done : done + count]):
            own, length = sources[at + j : at + cells * count : count], 1
            own[0] = inputs.bases[f]
            for p in range(inputs.starts[f], inputs.starts[f + 1]):
                u = inputs.members[p]
                strides[u] = inputs.strides[p]
                own[0] += strides[u] * steps[u] * (widths[u] == 0)
            for axis in range((cells > 1) * (1 + separator.size)):
                u = separator[axis - 1] if axis else shapes[b, ELEMENT]
                for cell in range(length, length * widths[u]):
                    own[cell] = own[cell - length] + strides[u]
                length *= max(widths[u], 1)
            for u in inputs.members[inputs.starts[f] : inputs.starts[f + 1]]:
                strides[u] = 0
        done, at = done + count, at + cells * count
