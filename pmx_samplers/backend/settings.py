"""Settings of the whole process, changed for a while without harm to other threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal

import pytensor

from pmx_samplers.jit.native import COMPILING
from pmx_samplers.jit.unoptimised import without_collection


@contextmanager
def for_building() -> Iterator[None]:
    """One thread at a time, and without a stack trace in each of our many graph variables."""
    with COMPILING, without_collection(), pytensor.config.change_flags(traceback__limit=0):
        yield


@contextmanager
def filtered(
    action: Literal["error", "ignore"], message: str = "", category: type[Warning] = Warning
) -> Iterator[None]:
    """Apply `action` to the matching warnings that this thread issues inside the block.

    `warnings.catch_warnings` would apply it to all threads, and for good if two blocks overlap.
    """
    thread: int | None = threading.get_ident()

    class InThisThread(type):
        def __subclasscheck__(cls, issued: type) -> bool:
            return threading.get_ident() == thread and issubclass(issued, category)

    ours: Any = InThisThread("Filtered", (Warning,), {})
    warnings.filterwarnings(action, message, ours)
    try:
        yield
    finally:
        thread = None  # another thread's `catch_warnings` may yet put the filter back
        for entry in [entry for entry in warnings.filters if entry[2] is ours]:
            with suppress(ValueError):
                warnings.filters.remove(entry)  # type: ignore[attr-defined]
