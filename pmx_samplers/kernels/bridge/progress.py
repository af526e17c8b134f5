"""Say what a wait is for, when it begins."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Below PyMC's logger, so that it is shown, and silenced, with PyMC's own messages.
_log = logging.getLogger("pymc.pmx_samplers")

_SUBJECT: ContextVar[list[str]] = ContextVar("what is being built, until that has been said")
_unannounced = {"conjugate", "discrete", "gaussian", "hamiltonian", "rejection"}  # kernel families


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
    for family in _unannounced.intersection(module.split(".")[2:3]):
        _unannounced.discard(family)
        _log.info("Compiling pmx_samplers.kernels.%s, once for this installation...", family)
