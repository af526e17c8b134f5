"""Prove an expression a constant matrix times *effects*: coefficients, each with its own factor."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum

from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.algebra.expand import MAX_ENTRIES, spelled_out
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, Varying, shape_of, size_of


class Design(NamedTuple):
    """``offset + matrix @ (factors * x)``, where x is the inputs laid end to end."""

    offset: Variable
    matrix: np.ndarray
    factors: Variable
    is_scaled: np.ndarray  # where the factor is not known to be 1


def design_of(arrays: Sequence[Variable], inputs: Sequence[Variable], fold: Folder) -> Design:
    """That of these folded arrays laid end to end, or `NoRule`."""
    varying, size = Varying(inputs), sum(map(size_of, inputs))
    if size * sum(map(size_of, arrays)) > MAX_ENTRIES:
        raise NoRule(arrays[0], f"it has over {MAX_ENTRIES:,} coefficients")
    arrays = _regrouped(arrays, inputs, fold)
    products = [x for x in ancestors(arrays) if _is_scaled(x, varying)]
    products = [x for x in ancestors(arrays, products) if x in products]
    if sum(map(size_of, products)) > size:
        raise NoRule(arrays[0], "a coefficient has several factors")
    places, ones = [np.arange(size)], {x: np.ones(shape_of(x)) for x in inputs}
    factors, inner = pt.ones(size, "float64"), AffineForms(inputs, fold)
    for x in products:
        [reads] = find_reads([x], own_elements(inputs), size, fold)
        if (
            reads is None
            or np.any(np.diff(reads.indptr) != 1)
            or not ops.equals(inner(x).offset, 0)
        ):
            raise NoRule(x, "a factor multiplies more than a coefficient")
        places.append(reads.indices)
        factors = factors[fold(reads.indices)].set(fold.substitute(x, ones).ravel())

    outer = AffineForms([*inputs, *products], fold)
    forms, place = list(map(outer, arrays)), np.concatenate(places)
    if not all(form.is_constant and isinstance(form.scale, Constant) for form in forms):
        raise NoRule(arrays[0], "its design is not constant")
    wide = np.vstack([outer.matrix(form).toarray() * form.scale.data for form in forms])
    matrix, scaled = wide[:, :size].copy(), place[size:]
    if np.unique(scaled).size < scaled.size or matrix[:, scaled].any():
        raise NoRule(arrays[0], "a coefficient has several factors")
    matrix[:, scaled] = wide[:, size:]
    offset = pt.concatenate([form.offset * form.scale for form in forms])
    return Design(fold(offset), matrix, fold(factors), np.isin(places[0], scaled))


def _is_scaled(x: Variable, varying: Varying) -> bool:
    """Whether the inputs here meet a factor, or a condition, that is not constant."""
    is_product = x in varying and isinstance(ops.scalar_op(x), ps.Mul | ps.TrueDiv | ps.Switch)
    return is_product and not all(y in varying or isinstance(y, Constant) for y in x.owner.inputs)


def _regrouped(
    arrays: Sequence[Variable], inputs: Sequence[Variable], fold: Folder
) -> list[Variable]:
    """With constants taken out of products and scalars into sums: s(X * g) @ b is X @ (gsb)."""
    varying = Varying(inputs)

    @cache
    def visit(x: Variable) -> Variable:
        if x not in varying or not x.owner:
            return x
        operands = x.owner.inputs
        if isinstance(x.owner.op, Dot) and not any(isinstance(y, Constant) for y in operands):
            return visit(fold(spelled_out(x)))
        if not isinstance(ops.scalar_op(x), ps.Mul):
            return fold.substitute(x, {y: visit(y) for y in operands if y in varying})
        factors, one = list(map(fold, _factors(x))), np.float64(1)
        known = pt.mul(one, one, *(y for y in factors if isinstance(y, Constant)))
        factors = [y for y in factors if not isinstance(y, Constant)]
        scalars = [y.reshape(()) for y in factors if ops.is_scalar(y) and y not in varying]
        moving = next(y for y in factors if y in varying)
        if 0 < len(scalars) == len(factors) - 1 and is_combination(moving):
            factors = [fold.substitute(moving, {y: pt.mul(y, *scalars) for y in inputs})]
        return fold(known * pt.mul(one, *map(visit, factors)))

    def is_combination(x: Variable) -> bool:
        is_sum = any(isinstance(ops.op_of(y), Dot | Sum) and y in varying for y in ancestors([x]))
        return is_sum and ops.equals(AffineForms(inputs, fold)(x).offset, 0)

    return list(map(visit, arrays))


def _factors(x: Variable) -> list[Variable]:
    if isinstance(ops.op_of(x), DimShuffle):
        return list(map(x.owner.op, _factors(x.owner.inputs[0])))
    is_product = isinstance(ops.scalar_op(x), ps.Mul)
    return [z for y in x.owner.inputs for z in _factors(y)] if is_product else [x]
