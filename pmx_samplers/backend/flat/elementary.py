"""exp, log and log1p as plain arithmetic, and the log gamma of a count from a table.

A call to the C library keeps its whole loop from using vectors. These are good to two units in the
last place, and treat 0, ±inf, NaN and subnormal numbers as it does.
"""

import functools
import math
from collections.abc import Sequence

import llvmlite.binding
import numpy as np
from llvmlite import ir

from pmx_samplers.backend.flat.numbers import REAL, Number

# log 2 in two parts. The first has so few bits that its multiples are exact.
_LOG_2 = float.fromhex("0x1.62e42fee00000p-1"), float.fromhex("0x1.a39ef35793c76p-33")
_ROUNDER = 1.5 * 2.0**52  # a sum with it has a whole number in its last bits
_MANTISSA, _BIAS = 52, 1023
_TABULATED = 4096


def exp(x: Number) -> Number:
    """2ᵏ eʳ with |r| ≤ ½ log 2, by Taylor's series."""
    vanishes = x < -746.0
    x = vanishes.choose(x.literal(0), (x > 710.0).choose(x.literal(710), x))
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k, whole = shifted - _ROUNDER, shifted.bits - _bits(_ROUNDER)
    r = x - k * _LOG_2[0] - k * _LOG_2[1]
    series = _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]) * (r * r) + r + 1
    half = whole >> 1  # 2ᵏ itself may be no float, although the result is one
    return vanishes.choose(x.literal(0), series * _power_of_2(half) * _power_of_2(whole - half))


def log(x: Number) -> Number:
    """Of 2ᵏ(1 + f) with 1 + f near 1, by the series of 2 artanh(s) in s = f / (2 + f)."""
    is_subnormal = x < np.finfo(float).tiny
    bits = is_subnormal.choose(x * 2.0**54, x).bits
    whole = (bits - _bits(math.sqrt(0.5))) >> _MANTISSA
    f = (bits - (whole << _MANTISSA)).as_float - 1
    k = (whole + _bits(_ROUNDER)).as_float - _ROUNDER - is_subnormal.choose(x.literal(54), 0)
    s = f / (f + 2)
    tail = _polynomial(s * s, [2 / n for n in range(3, 23, 2)]) * (s * s)
    result = k * _LOG_2[0] + (f - (s * (f - tail) - k * _LOG_2[1]))
    edge = x.equals(0).choose(x.literal(-np.inf), (x < 0).choose(x.literal(np.nan), x))
    return ((x > 0) & (x < np.inf)).choose(result, edge)


def log1p(x: Number) -> Number:
    """log(1 + x), corrected for the rounding of that sum."""
    u = x + 1
    return log(u) + ((u > 0) & (u < np.inf)).choose((x - (u - 1)) / u, 0)


def log_gamma_of_count(n: Number) -> Number:
    """Of an integer."""
    builder, name = n.builder, _log_gammas()[0]
    if name not in builder.module.globals:
        ir.GlobalVariable(builder.module, REAL, name).global_constant = True
    is_tabulated = (n < _TABULATED).truth
    with builder.if_else(is_tabulated, likely=True) as (near, far):
        with near:
            place = builder.gep(builder.module.globals[name], [(n > 0).choose(n, 0).value])
            looked_up = builder.load(place), builder.block
        with far:
            computed = n.cast("float64").call("lgamma").value, builder.block
    result = builder.phi(REAL)
    result.add_incoming(*looked_up)
    result.add_incoming(*computed)
    return Number(builder, result)


@functools.cache
def _log_gammas() -> tuple[str, np.ndarray]:
    """The table's symbol, made known to LLVM, and the table."""
    table = np.array([np.inf, *map(math.lgamma, range(1, _TABULATED))])
    llvmlite.binding.add_symbol(symbol := "pmx_samplers_log_gammas", table.ctypes.data)
    return symbol, table


def _polynomial(x: Number, coefficients: Sequence[float]) -> Number:
    """From the constant up, by Estrin's scheme, whose products do not wait for each other."""
    terms = list(map(x.literal, coefficients))
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [high.times_plus(x, low) for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x
    return terms[0]


def _power_of_2(k: Number) -> Number:
    return ((k + _BIAS) << _MANTISSA).as_float


def _bits(x: float) -> int:
    return int(np.float64(x).view(np.int64))
