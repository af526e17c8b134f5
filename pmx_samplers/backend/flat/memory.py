"""Arrays and loops in the function that is being written.

Each array lies at an offset from an address in the handle. Nothing is allocated at run time: all
intermediate arrays have their place in one *arena*.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Self

import numpy as np
from llvmlite import ir

from pmx_samplers.backend.flat.numbers import INTEGER, Number, stored_type

Shape = tuple[int, ...]
Index = tuple[Any, ...]
"""An integer of the function for each axis."""
Reader = Callable[[Index], Number]
"""Writes the code for one element. All that it needs from other loops has been written before."""
Step = Callable[[Number, Index], Number]

ARENA = 1
"""The arena's slot in the handle. The slots after it are the caller's."""

ALIGNMENT = 64
_SHORT = range(8, 64)  # LLVM would unroll these loops whole, and then not use vectors
_STATUS = ir.IntType(32)
_CALLBACK = ir.FunctionType(_STATUS, [INTEGER.as_pointer()])


@dataclass(frozen=True)
class View:
    """A strided array in the buffer that begins `start` bytes after the address in `slot`.

    `offset` and `strides` count elements. Buffers that are written to never overlap.
    """

    slot: int
    start: int
    dtype: str
    shape: Shape
    strides: Shape
    offset: int = 0

    @classmethod
    def whole(cls, slot: int, start: int, dtype: str, shape: Shape) -> Self:
        """Of all of a buffer, in C order."""
        return cls(slot, start, dtype, shape, _c_strides(shape))

    @property
    def is_contiguous(self) -> bool:
        """Whether it is in C order, without gaps."""
        axes = zip(self.shape, self.strides, _c_strides(self.shape), strict=True)
        return all(length <= 1 or own == plain for length, own, plain in axes)

    def reshaped(self, shape: Shape) -> Self:
        """Of a view that is contiguous."""
        if prod(shape) != prod(self.shape):
            raise ValueError(f"cannot reshape an array of shape {self.shape} into {shape}")
        return replace(self, shape=shape, strides=_c_strides(shape))

    def shuffled(self, order: Sequence[int | str]) -> Self:
        """With these axes, and a new one for each "x"."""
        axes = [(1, 0) if isinstance(i, str) else (self.shape[i], self.strides[i]) for i in order]
        return replace(self, shape=tuple(n for n, _ in axes), strides=tuple(s for _, s in axes))

    def broadcast(self, shape: Shape) -> Self:
        """As NumPy would stretch it, or its error."""
        np.broadcast_to(np.broadcast_to(0, self.shape), shape)
        strides = [0 if n == 1 else s for n, s in zip(self.shape, self.strides, strict=True)]
        return replace(self, shape=shape, strides=(0,) * (len(shape) - len(strides)) + (*strides,))

    def sliced(self, axis: int, part: slice) -> Self:
        """With a part of one axis."""
        taken, shape, strides = range(self.shape[axis])[part], [*self.shape], [*self.strides]
        offset = self.offset + taken.start * strides[axis]
        shape[axis], strides[axis] = len(taken), strides[axis] * taken.step
        return replace(self, shape=tuple(shape), strides=tuple(strides), offset=offset)


def _c_strides(shape: Shape) -> Shape:
    return tuple(prod(shape[axis + 1 :]) for axis in range(len(shape)))


class Function:
    """The callback ``int NAME(intptr_t *handle)``, written from top to bottom."""

    NAME = "flat_callback"

    def __init__(self) -> None:
        self.module = ir.Module()
        self.arena_bytes = 0
        function = ir.Function(self.module, _CALLBACK, self.NAME)
        self._handle, self._entry = function.args[0], ir.IRBuilder(function.append_basic_block())
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._entry.position_before(self._entry.branch(self.builder.block))
        self._buffers: dict[tuple[int, int], tuple[Any, Any]] = {}

    def allocate(self, dtype: str, shape: Shape) -> View:
        """A new array in the arena."""
        start, size = self.arena_bytes, max(prod(shape), 1) * np.dtype(dtype).itemsize
        self.arena_bytes += -(-size // ALIGNMENT) * ALIGNMENT
        return View.whole(ARENA, start, dtype, shape)

    def load(self, view: View, index: Index) -> Number:
        """One element."""
        pointer, buffer = self._element(view, index)
        value = self.builder.load(pointer)
        value.set_metadata("tbaa", buffer)
        return Number.from_stored(self.builder, value, view.dtype)

    def store(self, view: View, index: Index, number: Number) -> None:
        """Write one element, cast to the view's dtype."""
        pointer, buffer = self._element(view, index)
        self.builder.store(number.as_stored(view.dtype), pointer).set_metadata("tbaa", buffer)

    def fill(self, view: View, element: Reader) -> None:
        """Write all elements."""
        with self.loops(view.shape) as index:
            self.store(view, index, element(index))

    def fold(self, shape: Shape, folds: Sequence[tuple[Number, Step]], dtype: str) -> list[Number]:
        """What is left of each first value after its step for each index. All share the loops."""
        cells = [self._entry.alloca(stored_type(dtype)) for _ in folds]  # these become registers

        def current(cell: Any) -> Number:
            return Number.from_stored(self.builder, self.builder.load(cell), dtype)

        for cell, (first, _) in zip(cells, folds, strict=True):
            self.builder.store(first.as_stored(dtype), cell)
        with self.loops(shape) as index:
            for cell, (_, step) in zip(cells, folds, strict=True):
                self.builder.store(step(current(cell), index).as_stored(dtype), cell)
        return list(map(current, cells))

    @contextmanager
    def loops(self, shape: Shape) -> Iterator[Index]:
        """What is written inside runs for each index, in C order."""
        with ExitStack() as stack:
            yield tuple(stack.enter_context(self._loop(length)) for length in shape)

    def require(self, condition: Number) -> None:
        """Return the status of a failure unless it holds."""
        with self.builder.if_then(self.builder.not_(condition.truth), likely=False):
            self.builder.ret(_STATUS(1))

    def call(self, slot: int) -> None:
        """Run the callback whose handle is in `slot`, and pass on its status if it fails."""
        builder = self.builder
        handle = builder.inttoptr(self._address(slot), INTEGER.as_pointer())
        callback = builder.inttoptr(builder.load(handle), _CALLBACK.as_pointer())
        status = builder.call(callback, [handle])
        with builder.if_then(builder.icmp_signed("!=", status, _STATUS(0)), likely=False):
            builder.ret(status)

    def finish(self) -> str:
        """Its text."""
        self.builder.ret(_STATUS(0))
        return str(self.module)

    @contextmanager
    def _loop(self, length: int) -> Iterator[Any]:
        if length == 1:
            yield INTEGER(0)
            return
        builder, before = self.builder, self.builder.block
        body, after = (builder.function.append_basic_block() for _ in range(2))
        builder.cbranch(ir.IntType(1)(length > 0), body, after)
        builder.position_at_end(body)
        count = builder.phi(INTEGER)
        yield count
        following = builder.add(count, INTEGER(1), flags=["nsw"])
        count.add_incoming(INTEGER(0), before)
        count.add_incoming(following, builder.block)
        again = builder.cbranch(builder.icmp_signed("<", following, INTEGER(length)), body, after)
        if length in _SHORT:
            hints = ir.values.MDValue(self.module, [], str(len(self.module.metadata)))
            hints.operands = hints, self.module.add_metadata(["llvm.loop.unroll.disable"])
            again.set_metadata("llvm.loop", hints)
        builder.position_at_end(after)

    def _address(self, slot: int) -> Any:
        return self._entry.load(self._entry.gep(self._handle, [INTEGER(slot)]))

    def _element(self, view: View, index: Index) -> tuple[Any, Any]:
        """Its pointer, and a tag that tells LLVM which other accesses cannot touch it."""
        builder, key = self.builder, (view.slot, view.start)
        if key not in self._buffers:
            address = self._entry.add(self._address(view.slot), INTEGER(view.start))
            pointer = self._entry.inttoptr(address, stored_type(view.dtype).as_pointer())
            kind = self.module.add_metadata([str(key), self.module.add_metadata(["buffers"])])
            self._buffers[key] = pointer, self.module.add_metadata([kind, kind, INTEGER(0)])
        (pointer, tag), position = self._buffers[key], INTEGER(view.offset)
        for i, length, stride in zip(index, view.shape, view.strides, strict=True):
            if stride and length != 1:
                position = builder.add(position, builder.mul(i, INTEGER(stride)))
        return builder.gep(pointer, [position], inbounds=True), tag
