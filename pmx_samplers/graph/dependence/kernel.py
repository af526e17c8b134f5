"""Greedy colouring of elements that are tied by shared terms."""

import numpy as np

from pmx_samplers.jit.interrupts import check_interrupt
from pmx_samplers.jit.native import kernel


@kernel
def greedy_colours(
    row_starts: np.ndarray, elements: np.ndarray, element_starts: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Give each element in turn the lowest colour that no element of any of its rows has.

    The arguments are the incidence matrix in compressed form, by row and by element.
    """
    size = element_starts.size - 1
    colours = np.full(size, size)
    barred_for = np.full(size + 1, -1)
    for element in range(size):
        check_interrupt()
        for row in rows[element_starts[element] : element_starts[element + 1]]:
            for neighbour in elements[row_starts[row] : row_starts[row + 1]]:
                barred_for[colours[neighbour]] = element
        lowest = 0
        while barred_for[lowest] == element:
            lowest += 1
        colours[element] = lowest
    return colours
