"""Numbers in the function that is being written, with NumPy's arithmetic.

In a register every float is a double, and every integer or boolean has 64 bits. `cast` then rounds
or wraps a result as its dtype would.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partialmethod
from typing import Any

import numpy as np
from llvmlite import ir

INTEGER, REAL = ir.IntType(64), ir.DoubleType()


def stored_type(dtype: str) -> Any:
    """How an element of this dtype lies in memory."""
    floats = {"float64": REAL, "float32": ir.FloatType()}
    return floats.get(dtype) or ir.IntType(8 * np.dtype(dtype).itemsize)


@dataclass(frozen=True, eq=False)
class Number:
    """A value in a register. The other operand of an operator is of the same kind, or a literal."""

    builder: Any
    value: Any

    @classmethod
    def of(cls, builder: Any, literal: Any) -> "Number":
        """A constant."""
        is_real = isinstance(literal, float | np.floating)
        return cls(builder, REAL(float(literal)) if is_real else INTEGER(int(literal)))

    @classmethod
    def from_stored(cls, builder: Any, value: Any, dtype: str) -> "Number":
        """An element as it was loaded."""
        kind = np.dtype(dtype).kind
        widen = {"f": builder.fpext, "i": builder.sext}.get(kind, builder.zext)
        return cls(builder, widen(value, REAL if kind == "f" else INTEGER))

    def as_stored(self, dtype: str) -> Any:
        """The element to store."""
        builder, value, target = self.builder, self.value, stored_type(dtype)
        if dtype == "bool":
            return builder.zext(self.truth, target)
        if np.dtype(dtype).kind == "f":
            return (builder.fptrunc if self.is_real else builder.sitofp)(value, target)
        if self.is_real:  # LLVM leaves undefined what does not fit; this is NumPy's result on x86
            value = (abs(self) < 2.0**63).choose(
                self._new(builder.fptosi(value, INTEGER)), -(2**63)
            )
            value = value.value
        return builder.trunc(value, target)

    def cast(self, dtype: str) -> "Number":
        """As NumPy's `astype`."""
        return self.from_stored(self.builder, self.as_stored(dtype), dtype)

    @property
    def is_real(self) -> bool:
        """Whether it is a float."""
        return self.value.type == REAL

    @property
    def truth(self) -> Any:
        """The bit that says whether it is not 0."""
        compare = self.builder.fcmp_unordered if self.is_real else self.builder.icmp_signed
        return compare("!=", self.value, self.value.type(0))

    @property
    def bits(self) -> "Number":
        """The integer with this float's bits."""
        return self._new(self.builder.bitcast(self.value, INTEGER))

    @property
    def as_float(self) -> "Number":
        """The float with this integer's bits."""
        return self._new(self.builder.bitcast(self.value, REAL))

    def times_plus(self, factor: "Number", addend: "Number") -> "Number":
        """In one instruction, where the processor has that."""
        return self.call("llvm.fmuladd.f64", factor, addend)

    def choose(self, if_true: "Number", if_false: Any) -> "Number":
        """As ``np.where(self, if_true, if_false)``."""
        return self._new(self.builder.select(self.truth, if_true.value, if_true._like(if_false)))

    def call(self, name: str, *others: Any) -> "Number":
        """A pure C function that returns a double, of this and the `others`."""
        module, arguments = self.builder.module, [self.value, *map(self._like, others)]
        if name not in module.globals:
            prototype = ir.FunctionType(REAL, [x.type for x in arguments])
            attributes = ir.Function(module, prototype, name).attributes
            attributes.add("readnone")
            attributes.add("nounwind")
        return self._new(self.builder.call(module.globals[name], arguments))

    def apply(self, of_reals: str, of_integers: str, other: Any, **options: Any) -> "Number":
        """The instruction of one of these names."""
        instruction: Callable[..., Any] = getattr(
            self.builder, of_reals if self.is_real else of_integers
        )
        return self._new(instruction(self.value, self._like(other), **options))

    def accumulate(self, other: "Number") -> "Number":
        """A sum whose order is free, so that its loop can use vectors."""
        return self.apply("fadd", "add", other, flags=["reassoc"] if self.is_real else [])

    def compare(self, relation: str, other: Any) -> "Number":
        """1 or 0. NaN is unequal to everything, and in no other relation."""
        builder = self.builder
        of_reals = builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered
        compare = of_reals if self.is_real else builder.icmp_signed
        return self._new(builder.zext(compare(relation, self.value, self._like(other)), INTEGER))

    __add__ = partialmethod(apply, "fadd", "add")
    __sub__ = partialmethod(apply, "fsub", "sub")
    __mul__ = partialmethod(apply, "fmul", "mul")
    __truediv__ = partialmethod(apply, "fdiv", "sdiv")  # of integers, these two round towards 0
    __mod__ = partialmethod(apply, "frem", "srem")
    __and__ = partialmethod(apply, "", "and_")
    __or__ = partialmethod(apply, "", "or_")
    __xor__ = partialmethod(apply, "", "xor")
    __lshift__ = partialmethod(apply, "", "shl")
    __rshift__ = partialmethod(apply, "", "ashr")
    __lt__ = partialmethod(compare, "<")
    __le__ = partialmethod(compare, "<=")
    __gt__ = partialmethod(compare, ">")
    __ge__ = partialmethod(compare, ">=")
    equals = partialmethod(compare, "==")
    differs = partialmethod(compare, "!=")

    def __neg__(self) -> "Number":
        return self._new((self.builder.fneg if self.is_real else self.builder.neg)(self.value))

    def __abs__(self) -> "Number":
        return self.call("fabs") if self.is_real else (self < 0).choose(-self, self)

    def literal(self, value: float) -> "Number":
        """A constant of the same kind."""
        return self._new(self._like(value))

    def _new(self, value: Any) -> "Number":
        return Number(self.builder, value)

    def _like(self, other: Any) -> Any:
        if isinstance(other, Number):
            return other.value
        return REAL(float(other)) if self.is_real else INTEGER(other)
