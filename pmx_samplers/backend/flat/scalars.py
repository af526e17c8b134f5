"""PyTensor's scalar Ops, as formulas in `Number`s."""

import ctypes
import functools
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import llvmlite.binding
import numpy as np
import pytensor.scalar as ps
from llvmlite import ir
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from pmx_samplers.backend.flat.elementary import exp, log, log1p, log_gamma_of_count
from pmx_samplers.backend.flat.numbers import Number

Formula = Callable[..., Number]


def _extreme(relation: str, *numbers: Number) -> Number:
    return reduce(lambda x, y: (x.compare(relation, y) | x.differs(x)).choose(x, y), numbers)


def _divided(x: Number, y: Number) -> tuple[Number, Number]:
    """As `np.divmod`. No integer is divided by 0 or −1, which can stop the processor."""
    divisor = y if y.is_real else (y.equals(0) | y.equals(-1)).choose(y.literal(1), y)
    rest = x % divisor
    quotient = (x - rest) / divisor
    if y.is_real:
        quotient = y.equals(0).choose(x / y, quotient.call("rint"))
    else:
        quotient = divisor.equals(y).choose(quotient, x * y)
    overshoots = rest.differs(0) & ((rest < 0) ^ (y < 0)) & rest.equals(rest)
    rest = rest.equals(0).choose(x.literal(0).call("copysign", y), rest) if y.is_real else rest
    return overshoots.choose(quotient - 1, quotient), overshoots.choose(rest + y, rest)


def _sigmoid(x: Number) -> Number:
    """Through the same exponential as the softplus of ±x, which LLVM then computes once."""
    tail = exp(-abs(x))
    return (x < 0).choose(tail, 1) / (tail + 1)


def _log1mexp(x: Number) -> Number:
    return (x < -np.log(2)).choose((-x.call("exp")).call("log1p"), (-x.call("expm1")).call("log"))


def _rounded(function: str) -> Formula:
    return lambda x: x.call(function) if x.is_real else x


# The operands of these have the dtype of the result.
_ARITHMETIC: dict[type, Formula] = {
    ps.Add: lambda *x: reduce(operator.add, x),
    ps.Mul: lambda *x: reduce(operator.mul, x),
    ps.AND: lambda *x: reduce(operator.and_, x),
    ps.OR: lambda *x: reduce(operator.or_, x),
    ps.XOR: lambda *x: reduce(operator.xor, x),
    ps.Sub: operator.sub,
    ps.Neg: operator.neg,
    ps.Abs: abs,
    ps.TrueDiv: operator.truediv,
    ps.IntDiv: lambda x, y: _divided(x, y)[0],
    ps.Mod: lambda x, y: _divided(x, y)[1],
    ps.Sqr: lambda x: x * x,
    ps.Sign: lambda x: (x > 0).choose(x.literal(1), (x < 0).choose(x.literal(-1), abs(x))),
    ps.Cast: lambda x: x,
    ps.Identity: lambda x: x,
    ps.Second: lambda _, y: y,
    type(ps.maximum): functools.partial(_extreme, ">"),
    type(ps.minimum): functools.partial(_extreme, "<"),
    ps.Clip: lambda x, low, high: (x < low).choose(low, (x > high).choose(high, x)),
    ps.Floor: _rounded("floor"),
    ps.Ceil: _rounded("ceil"),
    ps.Trunc: _rounded("trunc"),
    ps.RoundHalfToEven: _rounded("rint"),
    ps.RoundHalfAwayFromZero: _rounded("round"),
}
_REAL: dict[type, Formula] = {
    ps.Reciprocal: lambda x: x.literal(1) / x,
    ps.Exp: exp,
    ps.Log: log,
    ps.Log1p: log1p,
    ps.Sigmoid: _sigmoid,
    ps.Softplus: lambda x: log1p(exp(-abs(x))) + (x > 0).choose(x, 0),
    ps.Log1mexp: _log1mexp,
}
_C_NAMES = {
    getattr(ps, op): op.lower().replace("arc", "a")
    for names in (
        "Pow Exp2 Expm1 Log2 Log10 Sqrt Erf Erfc Sin Cos Tan Sinh Cosh Tanh",
        "ArcSin ArcCos ArcTan ArcTan2 ArcSinh ArcCosh ArcTanh",
    )
    for op in names.split()
} | {ps.GammaLn: "lgamma", ps.Gamma: "tgamma"}

# The operands of these have their common dtype.
_TESTS: dict[type, Formula] = {
    ps.LT: operator.lt,
    ps.LE: operator.le,
    ps.GT: operator.gt,
    ps.GE: operator.ge,
    ps.EQ: lambda x, y: x.equals(y),
    ps.NEQ: lambda x, y: x.differs(y),
    ps.IsNan: lambda x: x.differs(x),
    ps.IsInf: lambda x: abs(x.cast("float64")).equals(np.inf),
}


def formula(op: Any, inputs: Sequence[str], output: str) -> Formula | None:
    """How a scalar Op makes its output from inputs of these dtypes, or None if that is unknown."""
    kind, dtypes = type(op), [output] * len(inputs)
    if "uint64" in (*inputs, output):  # it does not fit a register
        return None
    if kind in _TESTS:
        rule, dtypes = _TESTS[kind], [np.result_type(*inputs).name] * len(inputs)
    elif kind is ps.Switch:
        rule, dtypes = Number.choose, [inputs[0], output, output]
    elif kind is ps.GammaLn and "float" not in inputs[0]:
        rule, dtypes = log_gamma_of_count, list(inputs)
    elif kind is ps.Invert:
        rule = lambda x: x ^ (1 if output == "bool" else -1)  # noqa: E731
    elif found := _ARITHMETIC.get(kind) or ("float" in output and _of_reals(op, len(inputs))):
        rule = found
    else:
        return None

    def apply(*numbers: Number) -> Number:
        triples = zip(numbers, inputs, dtypes, strict=True)
        result = rule(*(x if own == wanted else x.cast(wanted) for x, own, wanted in triples))
        return result if output in ("float64", "int64") else result.cast(output)

    return apply


def _of_reals(op: Any, count: int) -> Formula | None:
    if name := _C_NAMES.get(type(op)):
        return lambda x, *others: x.call(name, *others)
    module, _, function = (getattr(op, "nfunc_spec", None) or [""])[0].rpartition(".")
    if type(op) not in _REAL and module == "scipy.special" and (name := _scipys(function, count)):
        no_dispatch = ir.IntType(8 * ctypes.sizeof(ctypes.c_int))(1)
        return lambda x, *others: x.call(name, *others, Number(x.builder, no_dispatch))
    return _REAL.get(type(op))


@functools.cache
def _scipys(function: str, count: int) -> str | None:
    """The symbol of a special function of so many doubles, made known to LLVM."""
    signature = f'"double ({"double, " * count}int __pyx_skip_dispatch)"'
    for name, capsule in cython_special.__pyx_capi__.items():
        if name.removeprefix("__pyx_fuse_").lstrip("0123456789_") == function and signature in repr(
            capsule
        ):
            address = get_cython_function_address(cython_special.__name__, name)
            llvmlite.binding.add_symbol(symbol := f"pmx_samplers_{function}", address)
            return symbol
    return None
