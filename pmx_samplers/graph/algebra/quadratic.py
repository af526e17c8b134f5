"""Prove a logp quadratic in some inputs: a weighted sum of products of affine expressions."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import prod

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.math import Sum

from pmx_samplers.distributions.bands import factored
from pmx_samplers.distributions.ops import BandedQuadratic
from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.algebra.expand import as_scalar, spelled_out
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, shape_of, size_of
from pmx_samplers.linalg import sparse_batches


@dataclass(frozen=True, eq=False)
class Product:
    """The addends ``scale * weights * left * right``, all broadcast together.

    `left` and `right` are affine in the inputs. The rest is free of them, and `scale` is a scalar.
    Where they are the same, `square` is the array that multiplies them.
    """

    left: Variable
    right: Variable
    weights: Variable
    scale: Variable
    square: Variable | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the addends."""
        return np.broadcast_shapes(*map(shape_of, (self.left, self.right, self.weights)))

    @property
    def size(self) -> int:
        """The number of addends."""
        return prod(self.shape)

    @property
    def quotient(self) -> tuple[Variable, Variable]:
        """`left` as residuals and their standard deviation, which may be 1."""
        if isinstance(ops.scalar_op(self.left), ps.TrueDiv):
            return self.left.owner.inputs[0], self.left.owner.inputs[1]
        return self.left, pt.constant(np.float64(1))


class QuadraticForms:
    """Calling this on a folded array gives products that add up to its total, or `NoRule`.

    Addends that are free of the inputs are left out.
    """

    def __init__(self, inputs: Sequence[Variable], fold: Folder, affine: AffineForms) -> None:
        self.affine = affine
        self._fold, self._varying, self._one = fold, ops.Varying(inputs), fold(np.float64(1))

    def __call__(self, logp: Variable) -> list[Product]:
        return list(self._visit(logp, self._one, self._one))

    def _visit(self, variable: Variable, weights: Variable, scale: Variable) -> Iterator[Product]:
        """The products of ``(scale * weights * variable).sum()``."""
        if variable not in self._varying:
            return
        if not ops.has_fixed_shape(variable):
            raise NoRule(variable)
        weights, scale = self._fold(weights), self._fold(scale)
        if (uniform := as_scalar(weights)) is not None:
            weights, scale = self._one, self._fold(scale * uniform)
        with suppress(NoRule):
            self.affine.parts(variable)
            yield Product(variable, self._one, weights, scale)
            return
        node = variable.owner
        if ops.scalar_op(variable):
            yield from self._elementwise(variable, weights, scale)
        elif isinstance(node.op, Sum):
            [x] = node.inputs
            axes = range(x.ndim) if node.op.axis is None else node.op.axis
            spread = pt.expand_dims(pt.broadcast_to(weights, shape_of(variable)), tuple(axes))
            yield from self._visit(x, spread, scale)
        elif ops.moved_inputs(node):
            yield from self._moved(variable, weights, scale)
        elif isinstance(node.op, BandedQuadratic) and node.inputs[-2] not in self._varying:
            yield self._banded(variable, weights, scale)
        else:
            yield from self._visit(self._fold(spelled_out(variable)), weights, scale)

    def _elementwise(
        self, variable: Variable, weights: Variable, scale: Variable
    ) -> Iterator[Product]:
        scalar, inputs = ops.scalar_op(variable), variable.owner.inputs
        moving = [x for x in inputs if x in self._varying]
        free = [x for x in inputs if x not in self._varying]
        if isinstance(scalar, ps.Sqr) or (isinstance(scalar, ps.Pow) and ops.equals(inputs[1], 2)):
            moving, free, scalar = [inputs[0]] * 2, [], ps.mul
        if isinstance(scalar, ps.Mul) and len(moving) == 2:
            for factor in moving:
                self.affine(factor)
            full = pt.broadcast_to(pt.mul(weights, self._one, *free), shape_of(variable))
            square = variable if moving[0] is moving[1] else None
            yield Product(moving[0], moving[1], self._fold(full), scale, square)
            return

        if isinstance(scalar, ps.Add) or (
            isinstance(scalar, ps.Cast) and "float" in variable.dtype
        ):
            parts = [(x, self._one) for x in moving]
        elif isinstance(scalar, ps.Sub | ps.Neg):
            parts = [*((x, self._one) for x in inputs[:-1]), (inputs[-1], -self._one)]
        elif isinstance(scalar, ps.Mul) and len(moving) == 1:
            parts = [(moving[0], pt.mul(self._one, *free))]
        elif isinstance(scalar, ps.TrueDiv) and inputs[1] not in self._varying:
            parts = [(inputs[0], self._one / inputs[1])]
        elif isinstance(scalar, ps.Switch) and inputs[0] not in self._varying:
            chosen = pt.cast(pt.neq(inputs[0], 0), "float64")
            parts = [(inputs[1], chosen), (inputs[2], 1 - chosen)]
        elif isinstance(scalar, ps.Switch):
            for branch in inputs[1:]:  # a parameter check is seldom the real obstacle
                self(branch)
            is_bound = any(ops.equals(branch, -np.inf) for branch in inputs[1:])
            raise NoRule(variable, "it is bounded" if is_bound else "it chooses a branch")
        else:
            raise NoRule(variable)
        for operand, factor in parts:
            if operand in self._varying:
                full = pt.broadcast_to(weights * factor, shape_of(variable))
                pairs = enumerate(zip(shape_of(operand), shape_of(variable), strict=True))
                copied = [axis for axis, (own, all_) in pairs if own != all_]
                yield from self._visit(
                    operand, full.sum(copied, keepdims=True) if copied else full, scale
                )

    def _moved(self, variable: Variable, weights: Variable, scale: Variable) -> Iterator[Product]:
        sources = ops.sources(variable)
        if any(x in self._varying for x in variable.owner.inputs if x not in sources):
            raise NoRule(variable)
        ends = np.cumsum(list(map(size_of, sources)))
        origins = ops.source_positions(variable).ravel()
        flat = pt.broadcast_to(weights, shape_of(variable)).ravel()
        totals = pt.zeros(int(ends[-1]), dtype="float64")[origins].inc(flat)
        for x, end in zip(sources, ends, strict=True):
            yield from self._visit(x, totals[end - size_of(x) : end].reshape(shape_of(x)), scale)

    def _banded(self, variable: Variable, weights: Variable, scale: Variable) -> Product:
        """r′Ωr, as the sum of Ω[i, j] r[i] r[j] over one triangle, twice where i > j."""
        *pattern, entries, residual = variable.owner.inputs
        self.affine(residual)
        factor, entries = factored(entries)
        if pattern:
            _, i, j = (x.astype(int) for x in sparse_batches.indices(pattern[0].data))
        else:
            width, length = shape_of(entries)
            possible = np.add.outer(np.arange(width), np.arange(length)) < length
            k, j = np.nonzero(possible & (getattr(self._fold(entries), "data", 1) != 0))
            i, entries = j + k, entries[k, j]
        entries = pt.shape_padright(weights) * entries * np.where(i > j, 2.0, 1.0)
        parts = (residual[..., j], residual[..., i], entries, scale * factor)
        left, right, weights, scale = map(self._fold, parts)
        return Product(left, right, weights, scale, variable if left is right else None)
