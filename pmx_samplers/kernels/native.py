"""The bridge into compiled code: the kernel decorator, and random generators by address."""

import ctypes
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first call, with NumPy's arithmetic, and cache on disk where that is possible.

    Never ``fastmath``: it lets LLVM assume that there is no −inf, and log weights have them.
    """
    try:
        return numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return numba.njit(error_model="numpy")(function)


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
def _generator_at(_: Any, stream: Any) -> Any:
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


generator: Callable[[np.ndarray], np.random.Generator] = _generator_at
"""In compiled code, the Generator behind `stream_of(rng)`. Drawing from it advances `rng`."""
