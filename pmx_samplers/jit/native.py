"""The bridge into compiled code: kernels, their calls, and a generator by its address."""

import ctypes
import functools
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding
import numba
import numba.extending
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import caching, ccallback, cgutils, compiler_lock, registry, serialize

from pmx_samplers.jit import cache, progress
from pmx_samplers.jit.interrupts import intrinsic
from pmx_samplers.jit.unoptimised import Kernel, compiling

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

COMPILING = compiler_lock.global_compiler_lock
"""Held while anything is compiled. It is Numba's own lock, so there is no second to wait on."""

_ASSEMBLED: dict[str, Any] = {}


def kernel(function: Function) -> Function:
    """Compile on first call, with NumPy's arithmetic, and cache on disk where that is possible.

    Never ``fastmath``, not even a caller's: LLVM would assume no −inf, and log weights have them.
    """
    return _jit(function, _nrt=True)


def leaf_kernel(function: Function) -> Function:
    """A kernel that counts no references: it neither allocates an array nor gets a new one back.

    Each view would otherwise cost atomic operations, which are most of a label's draw, and each
    array that Python passes in would cost an allocation.
    """
    return _jit(function, _nrt=False)


def inlined_kernel(function: Function) -> Function:
    """A kernel that becomes a part of each caller: its arguments cost more to pass than it does."""
    return _jit(function, _nrt=True, forceinline=True)


def inlined_leaf_kernel(function: Function) -> Function:
    """Both of those."""
    return _jit(function, _nrt=False, forceinline=True)


def with_methods(cls: Class) -> Class:
    """Let compiled code call the kernels of a named tuple as its methods.

    A caller is compiled for each class that it meets, with that class's kernels alone.
    """
    for name, member in vars(cls).items():
        if isinstance(member, Kernel):
            _declare_method(name)
    return cls


@functools.cache
def _declare_method(name: str) -> None:
    @numba.extending.overload_method(types.BaseNamedTuple, name, strict=False)
    def method(self: Any, *arguments: Any) -> Callable[..., Any]:
        own = getattr(self.instance_class, name)
        return lambda self, *arguments: own(self, *arguments)


def _jit(function: Function, **options: Any) -> Function:
    options |= {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}
    return _cached(Kernel(function, options | {"nopython": True}), function)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Like `numba.cfunc`, and cached as a kernel is."""
    compiled = ccallback.CFunc(function, (signature.args, signature.return_type), {}, {})
    with compiling():
        _cached(compiled, function).compile()
    return compiled


def assemble(text: str, name: str, folder: Path) -> int:
    """The address of the function `name` in this LLVM module, whose code is cached in `folder`."""
    codegen = registry.cpu_target.target_context.codegen()
    symbol = f"{name}_{cache.identity(text, codegen.magic_tuple())}"
    with compiling():
        if symbol not in _ASSEMBLED:
            if saved := cache.load(folder / symbol):
                library = codegen.unserialize_library(saved)
            else:
                progress.announce()
                library = codegen.create_library(symbol)
                library.enable_object_caching()
                target = library.create_ir_module(symbol)
                module = llvmlite.binding.parse_assembly(text.replace(f'"{name}"', f'"{symbol}"'))
                module.triple, module.data_layout = target.triple, target.data_layout
                library.add_llvm_module(module)
                library.finalize()
                cache.save(folder / symbol, pickle.dumps(library.serialize_using_object_code()))
            _ASSEMBLED[symbol] = library
        return _ASSEMBLED[symbol].get_pointer_to_function(symbol)


def _cached(compiled: Any, function: Callable[..., Any]) -> Any:
    with suppress(RuntimeError):  # Numba knows no folder for it that is writable
        compiled._cache = caching.FunctionCache(function)
        compiled._cache._cache_file = _Overloads(compiled._cache, function.__module__)
    return compiled


class _Overloads:
    """A function's machine code on disk, in one file for each signature, named by its identity.

    Numba's own files miss an edit to a called function, and are numbered in an index, so two
    processes can give one number to different signatures.
    """

    def __init__(self, numbas: Any, module: str) -> None:
        self._module = module
        self._folder = Path(numbas.cache_path, "pmx_samplers")
        self._function = numbas._impl.filename_base, numbas._impl.locator.get_source_stamp()

    def load(self, key: Any) -> Any:
        match cache.load(self._path(key)):
            case (saved_key, code) if saved_key == key:  # two types can print alike
                return code
        progress.announce(self._module)
        return None

    def save(self, key: Any, code: Any) -> None:
        cache.save(self._path(key), serialize.dumps((key, code)))

    def flush(self) -> None:
        """Nothing here can be stale."""

    def _path(self, key: Any) -> Path:
        return self._folder / cache.identity(self._function, key, numba.config.BOUNDSCHECK)


def stream_of(rng: np.random.Generator) -> np.ndarray:
    """The addresses from which a kernel rebuilds `rng` with `generator`. Keep `rng` alive.

    Passing a Generator into Numba costs 18 µs a call, which is more than a whole sweep.
    """
    bits: Any = rng.bit_generator.ctypes
    functions = (bits.next_uint64, bits.next_uint32, bits.next_double)
    addresses = [ctypes.cast(function, ctypes.c_void_p).value for function in functions]
    return np.array([bits.state_address, *addresses], dtype=np.uintp)


_GENERATOR = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
_BIT_GENERATOR = types.NumPyRandomBitGeneratorType("NumPyRandomBitGeneratorType")


@intrinsic
def generator(_: Any, stream: Any) -> Any:
    """In compiled code, the Generator behind `stream_of(rng)`. Drawing from it advances `rng`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = context.make_array(stream)(context, builder, arguments[0]).data
        bits = cgutils.create_struct_proxy(_BIT_GENERATOR)(context, builder)
        state, bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double = (
            builder.load(cgutils.gep(builder, addresses, i)) for i in range(4)
        )
        bits.state_address = bits.state = state
        rng = cgutils.create_struct_proxy(_GENERATOR)(context, builder)
        rng.bit_generator = bits._getvalue()
        return rng._getvalue()

    return _GENERATOR(stream), build


@intrinsic
def pointer_to(_: Any, address: Any) -> Any:
    """In compiled code, an integer address as a pointer that `numba.carray` accepts."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), build


@intrinsic
def call_first_entry(_: Any, handle: Any) -> Any:
    """In compiled code, call the C function ``int f(intptr_t *)`` at ``handle[0]`` on `handle`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = context.make_array(handle)(context, builder, arguments[0]).data
        prototype = ir.FunctionType(context.get_value_type(types.intc), [entries.type])
        return builder.call(
            builder.inttoptr(builder.load(entries), prototype.as_pointer()), [entries]
        )

    return types.intc(handle), build


def entry(compiled: Any, *examples: Any) -> Callable[..., Any]:
    """A kernel compiled now, and called without type dispatch, which takes longer than a draw.

    Its arguments must have the types and the layout of the `examples`: nothing checks that.
    """
    return compiled.compile(tuple(map(numba.typeof, examples)))


def bind(compiled: Any, *arguments: Any) -> Callable[[], Any]:
    """A kernel with all its arguments fixed, compiled now, and called without type dispatch."""
    return functools.partial(entry(compiled, *arguments), *arguments)
