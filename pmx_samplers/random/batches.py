"""NumPy's convention for `size`: the whole shape of the draws, to which parameters broadcast."""

import operator
from collections.abc import Sequence

import numpy as np

Size = int | Sequence[int] | None


def shape_of_draws(size: Size, batch: tuple[int, ...]) -> tuple[int, ...]:
    """`size` as a tuple, checked against the parameters' batch shape, which is its default."""
    if size is None:
        return batch
    try:
        lengths = size if np.iterable(size) else (size,)
        shape = tuple(map(operator.index, lengths))  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"size must be an integer or a tuple of integers, not {size!r}.") from None
    if any(length < 0 for length in shape):
        raise ValueError(f"size must not be negative, but is {size!r}.")
    trailing = zip(reversed(batch), reversed(shape), strict=False)
    if len(batch) > len(shape) or any(have not in (1, want) for have, want in trailing):
        raise ValueError(
            f"size={size!r} does not end in the parameters' batch shape {batch}. "
            f"For that many draws of the whole batch, pass size={(*shape, *batch)}."
        )
    return shape
