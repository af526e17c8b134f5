"""The model at a few probes, summed into the statistics of cells and the priors of places."""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.callback import add_log, run
from pmx_samplers.jit.native import leaf_kernel

A, B, LOCATION, ADDEND = -1, -2, -3, -4
"""In place of a second parameter: a scalar's two statistics, a coefficient's α, or an addend."""


class Entries(NamedTuple):
    """A callback from the changes' `state` to `values`, each with the parameters that it concerns.

    Each lies in one of the `cells` of one of the `series`. Either is −1 if it has none.
    """

    handle: np.ndarray
    state: np.ndarray
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray
    series: np.ndarray
    cells: np.ndarray


class Layout(NamedTuple):
    """Where entries go in the tables of a batch of series.

    `slots` has each series' table. A row of `places` has a parameter's table, its column, that of
    its row of Ω, and its rank in that. A table of −1 is none, and both end with an entry for −1.
    """

    slots: np.ndarray
    places: np.ndarray


@leaf_kernel
def tabulate_statistics(
    entries: Entries, layout: Layout, elements: np.ndarray, probes: np.ndarray, tables: np.ndarray
) -> None:
    """Fill `tables` by probe, series, cell and column. A row of `probes` has values of `elements`.

    The last cell is for the prior, and for all else that the series' changes do not move.
    """
    slots, places = layout
    tables.fill(0.0)
    for probe in range(len(probes)):
        for i in range(elements.size):
            entries.state[elements[i]] = probes[probe, i]
        run(entries.handle)
        if tables.shape[1] == tables.shape[3] == 1 and slots.size == 2:  # the addends of one series
            sums = tables[probe, 0]
            for i in range(entries.values.size):
                row = np.uintp(entries.cells[i] if entries.cells[i] >= 0 else len(sums) - 1)
                sums[row, 0] = add_log(sums[row, 0], entries.values[i])
            continue
        for i in range(entries.values.size):
            first, second, cell = entries.first[i], entries.second[i], entries.cells[i]
            own = 0 if cell == 0 else slots[entries.series[i]]
            table, column = own, 0
            if second != ADDEND:
                table, column = places[first, 0], places[first, 1] + (second == B)
                if second >= 0:
                    is_lower = places[second, 2] > 0 and places[second, 3] <= places[first, 3]
                    table, column = table if is_lower else -1, places[first, 2] + places[second, 3]
            if table >= 0:
                at = probe, table, cell if table == own else -1, column
                tables[at] = add_log(tables[at], entries.values[i])


class Priors(NamedTuple):
    """A callback from the changes' `state` to `addends`. A row of `links` is (addend, element)."""

    handle: np.ndarray
    state: np.ndarray
    addends: np.ndarray
    links: np.ndarray


@leaf_kernel
def tabulate_priors(
    priors: Priors, elements: np.ndarray, at: np.ndarray, table: np.ndarray
) -> None:
    """Add to `table` each element's addends at each of its values. The rows are for `elements`."""
    for place in range(at.shape[1]):
        for i in range(elements.size):
            priors.state[elements[i]] = at[i, place]
        run(priors.handle)
        for i in range(len(priors.links)):
            row = priors.links[i, 1]
            table[row, place] = add_log(table[row, place], priors.addends[priors.links[i, 0]])
