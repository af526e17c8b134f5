"""Windows into a support that is too large to enumerate.

A window is a set of evenly spaced values that holds an element's present one, chosen in the same
way from any of its members. A draw from the conditional within it is then exact, and nothing is
truncated. There are two kinds:

- The *tile*, of a fixed partition of the integers. Tuning lays one over nearly all of the mass.
- A *random* window, of any position and stride. It rests on no tuning, and leads from tile to tile.

Compare Walker (2014), Sampling unnormalized probabilities: an alternative to the
Metropolis–Hastings algorithm, SIAM Journal on Scientific Computing 36, A482–A494.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.native import generator, leaf_kernel
from pmx_samplers.samplers.categorical.kernels.enumeration import Elements

TILE = 32
"""The values in a tile."""

FARTHEST = 36
"""The base-2 logarithm of the longest random stride."""

_RANDOM = 8  # the values in a random window
_MARGIN = 1.3  # a tile's extent over the range of the draws


class Tiles(NamedTuple):
    """The support of each element, where one of its tiles begins, and the stride of them all."""

    lowest: np.ndarray
    highest: np.ndarray
    anchors: np.ndarray
    strides: np.ndarray


def fit_tiles(tiles: Tiles, low: np.ndarray, high: np.ndarray) -> None:
    """Lay a tile over the range from `low` to `high`, and waste none of it outside the support."""
    tiles.strides[:] = np.maximum(np.ceil(_MARGIN * (high - low) / TILE), 1)
    extent = TILE * tiles.strides
    centred = (low + high + 1 - extent) // 2
    tiles.anchors[:] = np.maximum(np.minimum(centred, tiles.highest + 1 - extent), tiles.lowest)


@leaf_kernel
def _inside(elements: Elements, tiles: Tiles, i: int) -> int:
    """The present value. A chain that starts outside the support is brought to its edge."""
    elements.state[i] = max(min(elements.state[i], tiles.highest[i]), tiles.lowest[i])
    return elements.state[i]


@leaf_kernel
def _place(elements: Elements, tiles: Tiles, i: int, before: int, count: int, stride: int) -> None:
    """`count` values, so many of them `before` the present one, less those outside the support."""
    x = elements.state[i]
    elements.lower[i] = x - stride * min(before, (x - tiles.lowest[i]) // stride)
    elements.upper[i] = x + stride * min(count - 1 - before, (tiles.highest[i] - x) // stride)
    elements.strides[i] = stride


@leaf_kernel
def place_tiles(elements: Elements, tiles: Tiles) -> None:
    """Give each element the tile that it is in."""
    elements.is_lenient[0] = False
    for i in range(elements.state.size):
        before = (_inside(elements, tiles, i) - tiles.anchors[i]) // tiles.strides[i] % TILE
        _place(elements, tiles, i, before, TILE, tiles.strides[i])


@leaf_kernel
def place_at_random(elements: Elements, tiles: Tiles, octave: int, stream: np.ndarray) -> None:
    """Give each element a random window, of the stride ``2**octave``; a random one if that is −1.

    Half of those are finer than the tile's, a quarter reach the next tiles, and the rest anywhere.
    So far out the logp may fail. That counts as zero here, and is an error once a tile meets it.
    """
    rng = generator(stream)
    kind, share = rng.random(), rng.random()
    elements.is_lenient[0] = True
    for i in range(elements.state.size):
        _inside(elements, tiles, i)
        longest = max((tiles.highest[i] - tiles.lowest[i]) // 2, 1)
        if octave >= 0:
            stride = 1 << octave
        elif kind < 0.5:
            stride = int(tiles.strides[i] ** share)
        elif kind < 0.75:
            stride = int(tiles.strides[i] * 8.0**share)
        else:
            stride = int(min(2.0**FARTHEST, longest) ** share)
        _place(elements, tiles, i, int(_RANDOM * rng.random()), _RANDOM, min(stride, longest))


@leaf_kernel
def place_evenly(
    elements: Elements, tiles: Tiles, count: int, stride: int, steps: np.ndarray, stream: np.ndarray
) -> None:
    """Give each element a random window of one stride, or all its values if it has few enough.

    `steps` gets the number of its present value there.
    """
    rng = generator(stream)
    for i in range(elements.state.size):
        x = _inside(elements, tiles, i)
        if tiles.highest[i] - tiles.lowest[i] < count * stride:
            before = (x - tiles.lowest[i]) // stride
        else:
            before = int(count * rng.random())
        _place(elements, tiles, i, before, count, stride)
        steps[i] = (x - elements.lower[i]) // stride
