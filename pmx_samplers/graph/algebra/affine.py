"""Prove an expression affine in some inputs, and read off its sparse coefficients."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum
from scipy import sparse

from pmx_samplers._compat import SCATTERS, core_op, index_tuple
from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.expand import MAX_ENTRIES, as_scalar, spelled_out, summed_first
from pmx_samplers.graph.algebra.separable import separated
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.normalise.slots import (
    Slots,
    accumulated,
    has_repeats,
    merged,
    to_matrix,
    to_slots,
)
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

    @property
    def is_constant(self) -> bool:
        """Whether its positions and weights are."""
        return isinstance(self.positions, Constant) and isinstance(self.weights, Constant)


@dataclass(frozen=True)
class Parts:
    """`scale` times a sum of forms with different scales, as in μ + σz. Each may be constant."""

    forms: Sequence[Affine]
    scale: Variable


class AffineForms:
    """Calling this on a folded expression gives its `Affine` form, or raises `NoRule`.

    With a `basis`, the inputs are that matrix times the x of the forms.
    """

    def __init__(
        self, inputs: Sequence[Variable], fold: Folder, basis: sparse.csr_array | None = None
    ) -> None:
        self._fold, self._one, self.basis = fold, fold(np.float64(1)), basis
        self._varying, self.size = ops.Varying(inputs), sum(map(size_of, inputs))
        self._whole: dict[Variable, Affine] = {}
        self._known: dict[Variable, Parts | NoRule] = {}
        starts = np.cumsum([0, *map(size_of, inputs)])
        for x, start in zip(inputs, starts, strict=False):
            own = ops.positions(x, start).reshape(-1, 1)
            slots: Slots = own, np.ones(own.shape)
            slots = slots if basis is None else to_slots(basis[own.ravel()])
            self._known[x] = self._alone(self._make(*slots, np.zeros(own.size)))

    def __call__(self, variable: Variable) -> Affine:
        if variable not in self._whole:
            parts = self.parts(variable)
            form = parts.forms[0] if len(parts.forms) == 1 else self._added(parts.forms)
            self._whole[variable] = self._scaled(form, parts.scale)
        return self._whole[variable]

    def parts(self, variable: Variable) -> Parts:
        """The form as a sum."""
        if variable not in self._known:
            try:
                if not ops.has_fixed_shape(variable):
                    raise NoRule(variable)
                self._known[variable] = _each(self._derive(variable), self._tidy)
            except NoRule as obstacle:
                self._known[variable] = obstacle
        if isinstance(known := self._known[variable], NoRule):
            raise known
        return known

    def broadcast(self, variable: Variable, shape: tuple[int, ...]) -> Affine:
        """The form of the expression when broadcast to a shape."""
        return self._spread(self(variable), variable, shape)

    def broadcast_parts(self, variable: Variable, shape: tuple[int, ...]) -> list[Affine]:
        """Forms with different scales that add up to that."""
        parts = self.parts(variable)
        return [self._scaled(self._spread(x, variable, shape), parts.scale) for x in parts.forms]

    def take(self, form: Affine, rows: Variable | np.ndarray) -> Affine:
        """The form of some elements."""
        rows = self._fold(rows)  # PyTensor takes seconds to index by a long array of NumPy's
        return self._make(form.positions[rows], form.weights[rows], form.offset[rows], form.scale)

    def matrix(self, form: Affine) -> sparse.csr_array:
        """The weights of a form that `is_constant`."""
        return to_matrix((form.positions.data, form.weights.data), self.size)

    def _make(
        self, positions: object, weights: object, offset: object, scale: object = None
    ) -> Affine:
        parts = (positions, weights, offset, self._one if scale is None else scale)
        return Affine(*map(self._fold, parts))

    def _alone(self, form: Affine) -> Parts:
        return Parts([replace(form, scale=self._one)], form.scale)

    def _free(self, offset: Variable | np.ndarray, size: int) -> Affine:
        return self._make(np.zeros((size, 0), dtype=int), np.zeros((size, 0)), offset)

    def _derive(self, variable: Variable) -> Parts:
        if variable not in self._varying:
            return self._alone(self._free(pt.cast(variable, "float64").ravel(), size_of(variable)))
        node = variable.owner
        if ops.scalar_op(variable):
            return self._elementwise(variable)
        if isinstance(node.op, Sum):
            return _each(self.parts(node.inputs[0]), lambda form: self._summed(variable, form))
        if ops.moved_inputs(node):
            return self._moved(variable)
        if isinstance(node.op, SCATTERS) and all(isinstance(x, Constant) for x in node.inputs[2:]):
            return self._alone(self._scattered(variable))
        if isinstance(node.op, CumOp) and node.op.mode == "add":
            parts = self.parts(node.inputs[0])
            if all(form.is_constant for form in parts.forms):
                return _each(parts, lambda form: self._accumulated(variable, form))
            if (equal := summed_first(variable)) is not None:
                return self.parts(self._fold(equal))
            with suppress(NoRule):
                return self.parts(self._by_scalars(variable))
        if type(core_op(node.op)).__name__ == "SolveTriangular" and node.inputs[0] in self._varying:
            raise NoRule(variable, "it is in a scale, or another divisor")
        return self.parts(self._fold(spelled_out(variable)))

    def _by_scalars(self, running: Variable) -> Variable:
        """A cumulative sum of steps that have a few scales, as a sum for each."""
        [x], op = running.owner.inputs, running.owner.op
        operands = x.owner.inputs if isinstance(ops.scalar_op(x), ps.Mul) else []
        moving = [y for y in operands if y in self._varying]
        factor = self._fold(pt.mul(self._one, *(y for y in operands if y not in moving)))
        if len(moving) != 1 or isinstance(factor, Constant) or as_scalar(factor) is not None:
            raise NoRule(running)
        return self._fold(
            pt.add(*(s * op(c * moving[0]) for s, c in separated(factor, self._fold)))
        )

    def _elementwise(self, variable: Variable) -> Parts:
        scalar, inputs, shape = ops.scalar_op(variable), variable.owner.inputs, shape_of(variable)
        moving = [x for x in inputs if x in self._varying]
        if isinstance(scalar, ps.Add | ps.Sub):
            operands = [self.broadcast_parts(x, shape) for x in inputs]
            if isinstance(scalar, ps.Sub):
                minus = self._fold(np.float64(-1))
                operands[1] = [self._scaled(form, minus) for form in operands[1]]
            forms = self._by_scale(form for operand in operands for form in operand)
            return Parts(list(forms.values()), self._one)
        if isinstance(scalar, ps.Switch) and inputs[0] not in self._varying:
            yes, no = self._aligned([self.broadcast(x, shape) for x in inputs[1:]])
            flag = pt.broadcast_to(inputs[0], shape).ravel()
            flags = (flag[:, None], flag[:, None], flag)
            positions, weights, offset = map(pt.switch, flags, _arrays(yes), _arrays(no))
            return self._alone(self._make(positions, weights, offset, yes.scale))
        if len(moving) == 1:
            if isinstance(scalar, ps.Cast) and np.can_cast(inputs[0].dtype, variable.dtype):
                return self.parts(moving[0])
            factor = None
            if isinstance(scalar, ps.Neg):
                factor = np.float64(-1)
            elif isinstance(scalar, ps.Mul):
                factor = pt.mul(self._one, *(x for x in inputs if x is not moving[0]))
            elif isinstance(scalar, ps.TrueDiv) and inputs[0] is moving[0]:
                factor = self._one / inputs[1]
            if factor is not None:
                parts = _each(self.parts(moving[0]), lambda x: self._spread(x, moving[0], shape))
                return self._times(parts, self._fold(factor), shape)
        raise NoRule(variable)

    def _moved(self, variable: Variable) -> Parts:
        rows, sources = self._fold(ops.source_positions(variable).ravel()), ops.sources(variable)
        if any(x in self._varying for x in variable.owner.inputs if x not in sources):
            raise NoRule(variable)

        def chosen(forms: list[Affine]) -> Affine:
            forms = self._aligned(forms)
            positions, weights, offset = map(pt.concatenate, zip(*map(_arrays, forms), strict=True))
            return self.take(self._make(positions, weights, offset, forms[0].scale), rows)

        if not isinstance(rows, Constant):  # each part would need slots of its own
            return self._alone(chosen([self(x) for x in sources]))
        if len(sources) == 1:
            return _each(self.parts(sources[0]), lambda form: self.take(form, rows))
        found = [self._by_scale(self.broadcast_parts(x, shape_of(x))) for x in sources]
        blanks = [self._free(np.zeros(size_of(x)), size_of(x)) for x in sources]
        forms = [
            chosen([own.get(s, replace(x, scale=s)) for own, x in zip(found, blanks, strict=True)])
            for s in dict.fromkeys(scale for own in found for scale in own)
        ]
        return self._alone(forms[0]) if len(forms) == 1 else Parts(forms, self._one)

    def _spread(self, form: Affine, variable: Variable, shape: tuple[int, ...]) -> Affine:
        if shape_of(variable) == shape:
            return form
        return self.take(form, np.broadcast_to(ops.positions(variable), shape).ravel())

    def _times(self, parts: Parts, factor: Variable, shape: tuple[int, ...]) -> Parts:
        if (scalar := as_scalar(factor)) is not None:
            return replace(parts, scale=self._product(parts.scale, scalar))
        flat = pt.broadcast_to(factor, shape).ravel()

        def times(form: Affine) -> Affine:
            offset = form.offset if ops.equals(form.offset, 0) else form.offset * flat
            return self._make(form.positions, form.weights * flat[:, None], offset, form.scale)

        return _each(parts, times)

    def _summed(self, variable: Variable, form: Affine) -> Affine:
        [x], axes = variable.owner.inputs, variable.owner.op.axis
        axes = list(range(x.ndim) if axes is None else axes)
        count, size = prod(shape_of(x)[axis] for axis in axes), size_of(variable)
        form = self.take(form, np.moveaxis(ops.positions(x), axes, range(-len(axes), 0)).ravel())
        wide = (size, count * form.slots)
        offset = form.offset.reshape((size, count)).sum(axis=1)
        return self._make(
            form.positions.reshape(wide), form.weights.reshape(wide), offset, form.scale
        )

    def _scattered(self, variable: Variable) -> Affine:
        """``x[index].inc(y)``, as for sums by group."""
        (x, y, *indices), op = variable.owner.inputs, variable.owner.op
        places = ops.positions(x)[index_tuple(op, [index.data for index in indices])]
        form, places = self.broadcast(y, places.shape), places.ravel()
        if not form.is_constant or getattr(op, "ignore_duplicates", False):
            raise NoRule(variable)
        entries = np.ones(places.size), (places, np.arange(places.size))
        matrix = sparse.csr_array(entries, (size_of(x), places.size)) @ self.matrix(form)
        if size_of(x) * int(np.diff(matrix.indptr).max(initial=0)) > MAX_ENTRIES:
            raise NoRule(variable, f"it has over {MAX_ENTRIES:,} coefficients")
        offset = pt.zeros(size_of(x), "float64")[self._fold(places)].inc(form.offset)
        return self._added([self(x), self._make(*to_slots(matrix), offset, form.scale)])

    def _accumulated(self, variable: Variable, form: Affine) -> Affine:
        if not (slots := accumulated(self.matrix(form), lines_of(variable), MAX_ENTRIES)):
            raise NoRule(variable, f"it has over {MAX_ENTRIES:,} coefficients")
        offset = form.offset.reshape(shape_of(variable)).cumsum(variable.owner.op.axis)
        return self._make(*slots, offset.ravel(), form.scale)

    def _product(self, one: Variable, other: Variable) -> Variable:
        if self._one in (one, other):
            return self._fold(pt.cast(other if one is self._one else one, "float64"))
        return self._fold(one * other)

    def _scaled(self, form: Affine, factor: Variable) -> Affine:
        return replace(form, scale=self._product(form.scale, factor))

    def _unscaled(self, form: Affine) -> Affine:
        if form.scale is self._one:
            return form
        weights, offset = (x if ops.equals(x, 0) else x * form.scale for x in _arrays(form)[1:])
        return self._make(form.positions, weights, offset)

    def _by_scale(self, forms: Iterable[Affine]) -> dict[Variable, Affine]:
        """Their sum for each scale that varies, and that of all others."""
        groups: dict[Variable, list[Affine]] = {}
        for form in forms:
            if isinstance(form.scale, Constant) or not form.slots:
                form = self._unscaled(form)
            groups.setdefault(form.scale, []).append(replace(form, scale=self._one))
        return {scale: replace(self._added(group), scale=scale) for scale, group in groups.items()}

    def _added(self, forms: Sequence[Affine]) -> Affine:
        if len(forms) == 1:
            return self._unscaled(forms[0])
        positions, weights, offsets = zip(*map(_arrays, map(self._unscaled, forms)), strict=True)
        joined = pt.concatenate(positions, 1), pt.concatenate(weights, 1)
        return self._tidy(self._make(*joined, pt.add(*offsets)))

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
        """Merge the slots that are known to read one input, and drop those known to be unused."""
        if size_of(form.positions) > MAX_ENTRIES:
            raise NoRule(form.positions, f"it has over {MAX_ENTRIES:,} coefficients")
        if not isinstance(form.positions, Constant):
            return form
        if has_repeats(form.positions.data):
            if form.is_constant:
                return self._make(*to_slots(self.matrix(form)), form.offset, form.scale)
            positions, cells = merged(form.positions.data)
            weights = pt.zeros(positions.size + 1, "float64")[cells].inc(form.weights.ravel())
            return self._make(
                positions, weights[:-1].reshape(positions.shape), form.offset, form.scale
            )
        used = form.positions.data >= 0
        if isinstance(form.weights, Constant):
            used &= form.weights.data != 0
        if used.all():
            return form
        rows = np.arange(len(used))[:, None]
        order = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max(initial=0)]
        positions = np.where(used, form.positions.data, -1)[rows, order]
        weights = form.weights.ravel()[pt.constant(rows * form.slots + order)]
        return self._make(positions, weights, form.offset, form.scale)


def lines_of(running: Variable) -> np.ndarray:
    """The flat positions of a cumulative sum, with a row for each line that it runs along."""
    lines = np.moveaxis(ops.positions(running), running.owner.op.axis or 0, -1)
    return lines.reshape(prod(lines.shape[:-1]), lines.shape[-1])


def _each(parts: Parts, rule: Callable[[Affine], Affine]) -> Parts:
    return replace(parts, forms=list(map(rule, parts.forms)))


def _arrays(form: Affine) -> tuple[Variable, Variable, Variable]:
    return form.positions, form.weights, form.offset
