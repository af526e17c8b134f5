"""Prove an expression affine in some inputs, and read off its sparse coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.math import Sum

from pmx_samplers.graph import ops
from pmx_samplers.graph.expand import MAX_ENTRIES, as_scalar, spelled_out
from pmx_samplers.graph.fold import Folder
from pmx_samplers.graph.ops import NoRule, shape_of, size_of


@dataclass(frozen=True)
class Affine:
    """Element i, flat, is ``scale * (offset[i] + Σ_j weights[i, j] * x[positions[i, j]])``.

    x is the inputs laid end to end. An unused slot has position −1 and weight 0. The scalar
    `scale` is kept apart because the rest is then often constant.
    """

    positions: Variable
    weights: Variable
    offset: Variable
    scale: Variable

    @property
    def slots(self) -> int:
        """How many inputs an element can read."""
        return shape_of(self.positions)[1]


class AffineForms:
    """Calling this on a folded expression gives its `Affine` form, or raises `NoRule`."""

    def __init__(self, inputs: Sequence[Variable], fold: Folder) -> None:
        self._fold, self._one = fold, fold(np.float64(1))
        self._varying = ops.Varying(inputs)
        starts = np.cumsum([0, *map(size_of, inputs)])
        self._known = {
            x: self._make(
                ops.positions(x, start).reshape(-1, 1),
                np.ones((size_of(x), 1)),
                np.zeros(size_of(x)),
            )
            for x, start in zip(inputs, starts, strict=False)
        }

    def __call__(self, variable: Variable) -> Affine:
        if variable not in self._known:
            if not ops.has_fixed_shape(variable):
                raise NoRule(variable)
            self._known[variable] = self._tidy(self._derive(variable))
        return self._known[variable]

    def broadcast(self, variable: Variable, shape: tuple[int, ...]) -> Affine:
        """The form of the expression when broadcast to a shape."""
        if shape_of(variable) == shape:
            return self(variable)
        return self.take(self(variable), np.broadcast_to(ops.positions(variable), shape).ravel())

    def take(self, form: Affine, rows: Variable | np.ndarray) -> Affine:
        """The form of some elements."""
        return self._make(form.positions[rows], form.weights[rows], form.offset[rows], form.scale)

    def _make(
        self, positions: object, weights: object, offset: object, scale: object = None
    ) -> Affine:
        parts = (positions, weights, offset, self._one if scale is None else scale)
        return Affine(*map(self._fold, parts))

    def _derive(self, variable: Variable) -> Affine:
        if variable not in self._varying:
            size, offset = size_of(variable), pt.cast(variable, "float64").ravel()
            return self._make(np.zeros((size, 0), dtype=int), np.zeros((size, 0)), offset)
        node = variable.owner
        if ops.scalar_op(variable):
            return self._elementwise(variable)
        if isinstance(node.op, Sum):
            return self._summed(variable)
        if ops.moved_inputs(node):
            rows = self._fold(ops.source_positions(variable).ravel())
            if any(x in self._varying for x in node.inputs if x not in ops.sources(variable)):
                raise NoRule(variable)
            forms = self._aligned([self(x) for x in ops.sources(variable)])
            positions, weights, offset = map(pt.concatenate, zip(*map(_arrays, forms), strict=True))
            return self.take(self._make(positions, weights, offset, forms[0].scale), rows)
        return self(self._fold(spelled_out(variable)))

    def _elementwise(self, variable: Variable) -> Affine:
        scalar, inputs, shape = ops.scalar_op(variable), variable.owner.inputs, shape_of(variable)
        moving = [x for x in inputs if x in self._varying]
        if isinstance(scalar, ps.Add | ps.Sub):
            forms = [self.broadcast(x, shape) for x in inputs]
            if isinstance(scalar, ps.Sub):
                forms[1] = self._times(forms[1], self._fold(np.float64(-1)), shape)
            positions, weights, offsets = zip(
                *map(_arrays, map(self._unscaled, forms)), strict=True
            )
            return self._make(
                pt.concatenate(positions, 1), pt.concatenate(weights, 1), pt.add(*offsets)
            )
        if isinstance(scalar, ps.Switch) and inputs[0] not in self._varying:
            yes, no = self._aligned([self.broadcast(x, shape) for x in inputs[1:]])
            flag = pt.broadcast_to(inputs[0], shape).ravel()
            flags = (flag[:, None], flag[:, None], flag)
            positions, weights, offset = map(pt.switch, flags, _arrays(yes), _arrays(no))
            return self._make(positions, weights, offset, yes.scale)
        if len(moving) == 1:
            if isinstance(scalar, ps.Cast) and np.can_cast(inputs[0].dtype, variable.dtype):
                return self(moving[0])
            factor = None
            if isinstance(scalar, ps.Neg):
                factor = np.float64(-1)
            elif isinstance(scalar, ps.Mul):
                factor = pt.mul(self._one, *(x for x in inputs if x is not moving[0]))
            elif isinstance(scalar, ps.TrueDiv) and inputs[0] is moving[0]:
                factor = self._one / inputs[1]
            if factor is not None:
                return self._times(self.broadcast(moving[0], shape), self._fold(factor), shape)
        raise NoRule(variable)

    def _times(self, form: Affine, factor: Variable, shape: tuple[int, ...]) -> Affine:
        if (scalar := as_scalar(factor)) is not None:
            return replace(form, scale=self._fold(form.scale * scalar))
        flat = pt.broadcast_to(factor, shape).ravel()
        offset = form.offset if ops.equals(form.offset, 0) else form.offset * flat
        return self._make(form.positions, form.weights * flat[:, None], offset, form.scale)

    def _summed(self, variable: Variable) -> Affine:
        [x], axes = variable.owner.inputs, variable.owner.op.axis
        axes = list(range(x.ndim) if axes is None else axes)
        count, size = prod(shape_of(x)[axis] for axis in axes), size_of(variable)
        rows = np.moveaxis(ops.positions(x), axes, range(-len(axes), 0)).ravel()
        form = self.take(self(x), rows)
        wide = (size, count * form.slots)
        offset = form.offset.reshape((size, count)).sum(axis=1)
        return self._make(
            form.positions.reshape(wide), form.weights.reshape(wide), offset, form.scale
        )

    def _unscaled(self, form: Affine) -> Affine:
        if form.scale is self._one:
            return form
        weights, offset = (x if ops.equals(x, 0) else x * form.scale for x in _arrays(form)[1:])
        return self._make(form.positions, weights, offset)

    def _aligned(self, forms: list[Affine]) -> list[Affine]:
        """The same forms with one scale and one number of slots."""
        if any(form.scale is not forms[0].scale for form in forms):
            forms = [self._unscaled(form) for form in forms]
        slots, padded = max(form.slots for form in forms), []
        for form in forms:
            unused = np.zeros((size_of(form.offset), slots - form.slots), dtype=int)
            positions = pt.concatenate([form.positions, unused - 1], axis=1)
            weights = pt.concatenate([form.weights, unused.astype(float)], axis=1)
            padded.append(self._make(positions, weights, form.offset, form.scale))
        return padded

    def _tidy(self, form: Affine) -> Affine:
        """Drop the slots that are known to be unused."""
        if size_of(form.positions) > MAX_ENTRIES:
            raise NoRule(form.positions, f"it has over {MAX_ENTRIES:,} coefficients")
        if not isinstance(form.positions, Constant):
            return form
        used = form.positions.data >= 0
        if isinstance(form.weights, Constant):
            used &= form.weights.data != 0
        if used.all():
            return form
        rows = np.arange(len(used))[:, None]
        order = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max(initial=0)]
        positions = np.where(used, form.positions.data, -1)[rows, order]
        weights = form.weights.ravel()[rows * form.slots + order]
        return self._make(positions, weights, form.offset, form.scale)


def _arrays(form: Affine) -> tuple[Variable, Variable, Variable]:
    return form.positions, form.weights, form.offset
