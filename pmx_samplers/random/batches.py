"""NumPy's convention for `size`: the whole shape of the draws, to which parameters broadcast."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

Size = int | Sequence[int] | None


def shape_of_draws(size: Size, batch: tuple[int, ...]) -> tuple[int, ...]:
    """`size` as a tuple, checked against the parameters' batch shape, which is its default."""
    if size is None:
        return batch
    lengths: Any = (size,) if isinstance(size, int) or not np.iterable(size) else size
    try:
        shape = tuple(map(operator.index, lengths))
    except TypeError:
        raise TypeError(f"size must be an integer or a tuple of integers, not {size!r}.") from None
    if shape and min(shape) < 0:
        raise ValueError(f"size must not be negative, but is {size!r}.")
    if batch and not _broadcasts(batch, shape):
        raise ValueError(
            f"size={size!r} does not end in the parameters' batch shape {batch}. "
            f"For that many draws of the whole batch, pass size={(*shape, *batch)}."
        )
    return shape


def _broadcasts(batch: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    trailing = zip(reversed(batch), reversed(shape), strict=False)
    return len(batch) <= len(shape) and all(have in (1, want) for have, want in trailing)
