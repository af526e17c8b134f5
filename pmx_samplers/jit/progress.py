"""Say what a wait is for, when it begins."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Below PyMC's logger, so that it is shown, and silenced, with PyMC's own messages.
_log = logging.getLogger("pymc.pmx_samplers")

_SUBJECT: ContextVar[list[str]] = ContextVar("what is being built, until that has been said")
_announced: set[str] = set()


@contextmanager
def building(subject: str) -> Iterator[None]:
    """Name what is compiled inside the block, should anything be."""
    token = _SUBJECT.set([subject])
    try:
        yield
    finally:
        _SUBJECT.reset(token)


def announce(module: str = "") -> None:
    """Code is about to be compiled: a kernel of this module, or else a model's."""
    if unsaid := _SUBJECT.get([]):
        _log.info("Compiling %s...", unsaid.pop())
    folder = re.match(r"pmx_samplers\.(linalg|samplers\.\w+)", module)
    if folder and folder[0] not in _announced:
        _announced.add(folder[0])
        _log.info("Compiling the kernels of %s, once for this installation...", folder[0])
