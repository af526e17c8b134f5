"""Ctrl-C at any moment.

Python runs a signal's handler in whatever bytecode comes next, and Numba and LLVM run some where
they are not prepared for an exception: the process then crashes, or the interrupt is lost. So
kernels look for a signal themselves and hand their results over without bytecode, and a compiler
is not interrupted.
"""

import copy
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numba.extending
from llvmlite import ir
from numba import types
from numba.core import cgutils

# An intrinsic is called without the typing context that its definition takes first.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.extending.intrinsic


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block has ended."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield  # no handler runs here
        return
    held: list[Any] = []
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(*held[0])


@intrinsic
def check_interrupt(_: Any) -> Any:
    """In compiled code, run Python's signal handlers, and raise what Python code has raised."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(context.get_value_type(types.intc), [])
        check = cgutils.get_or_insert_function(builder.module, prototype, "PyErr_CheckSignals")
        builder.call(check, [])
        error = context.get_python_api(builder).err_occurred()
        with builder.if_then(cgutils.is_not_null(builder, error), likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(), build


@intrinsic
def for_python(_: Any, value: Any) -> Any:
    """In compiled code, a value that is about to be returned to Python, or raised."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if context.enable_nrt:
            context.nrt.incref(builder, value, arguments[0])
        return arguments[0]

    has_class = isinstance(value, types.Array | types.BaseTuple)
    return (_ForPython(value) if has_class else value)(value), build


class _ForPython(types.Type):
    def __init__(self, value: Any) -> None:
        self.value = value
        super().__init__(f"for_python({value})")

    @property
    def key(self) -> Any:
        return self.value


numba.extending.register_model(_ForPython)(lambda models, kind: models.lookup(kind.value))


@numba.extending.box(_ForPython)
def _box(kind: _ForPython, value: Any, boxing: Any) -> Any:
    """As Numba does, but it would unpickle the class of each array and named tuple, in Python."""
    api, environment = copy.copy(boxing.pyapi), boxing.env_manager

    def look_up(cls: type) -> Any:
        constant = partial(tuple.__new__, cls) if issubclass(cls, tuple) else cls
        api.incref(found := environment.read_const(environment.add_const(constant)))
        return found

    api.serialize_object, api.unserialize = lambda cls: cls, look_up
    api.call = lambda make, items: api.call_function_objargs(make, [items])
    return api.from_native_value(kind.value, value, environment)
