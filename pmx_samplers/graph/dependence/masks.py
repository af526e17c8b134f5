"""Turn arithmetic with 0/1 masks, such as ``m * a + (1 - m) * b``, into a switch.

The expression is expanded into a polynomial in its masks and everything else. Setting each mask to
0 and to 1 then lets terms cancel exactly, whichever way the choice was spelled.
"""

from functools import reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.elemwise import DimShuffle

from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.ranges import Ranges
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, scalar_op

Polynomial = dict[tuple[int, ...], float]
"""The coefficient of each product of atoms, the atoms given by number."""

_MAX_MASKS, _MAX_PRODUCTS = 8, 256


def resolve_masks(variable: Variable, ranges: Ranges, fold: Folder) -> Variable:
    """An equal expression with switches in place of masks; the same one if it has no mask."""
    expansion = _Expansion(ranges, fold)
    try:
        polynomial = expansion.expand(variable)
    except NoRule:
        return variable
    masks = sorted(expansion.masks)
    if not 0 < len(masks) <= _MAX_MASKS:
        return variable
    return fold(pt.broadcast_to(expansion.branch(polynomial, masks), ops.shape_of(variable)))


class _Expansion:
    def __init__(self, ranges: Ranges, fold: Folder) -> None:
        self.ranges, self.fold = ranges, fold
        self.atoms: list[Variable] = []
        self.masks: set[int] = set()

    def expand(self, variable: Variable) -> Polynomial:
        if isinstance(variable, Constant):
            return self.constant(variable)
        scalar, inputs = scalar_op(variable), variable.owner.inputs if variable.owner else []
        if isinstance(ops.op_of(variable), DimShuffle) and scalar_op(inputs[0]):
            inner = inputs[0].owner
            return self.expand(self.fold(inner.op(*map(variable.owner.op, inner.inputs))))
        boolean = variable.dtype == "bool"
        if isinstance(scalar, ps.Cast) and (
            variable.dtype == "float64" or inputs[0].dtype == "bool"
        ):
            return self.expand(inputs[0])
        if isinstance(scalar, ps.Add) and not boolean:
            return reduce(_add, map(self.expand, inputs))
        if isinstance(scalar, ps.Sub | ps.Neg) and not boolean:
            first = self.expand(inputs[0]) if len(inputs) == 2 else {}
            return _add(first, _times({(): -1.0}, self.expand(inputs[-1])))
        if isinstance(scalar, ps.Mul) or (boolean and isinstance(scalar, ps.AND)):
            return reduce(_times, map(self.expand, inputs))
        if boolean and isinstance(scalar, ps.OR):
            return _complement(reduce(_times, (_complement(self.expand(x)) for x in inputs)))
        if boolean and isinstance(scalar, ps.Invert):
            return _complement(self.expand(inputs[0]))
        if isinstance(scalar, ps.Switch) and _is_mask(*inputs):
            condition = self.expand(inputs[0])
            return condition if ops.equals(inputs[1], 1) else _complement(condition)
        if isinstance(scalar, (*ops.COMPARISONS, ps.NEQ)):
            return self.comparison(scalar, *inputs)
        low, high = self.ranges(variable)
        return self.atom(variable, is_mask="float" not in variable.dtype and low >= 0 and high <= 1)

    def constant(self, variable: Constant) -> Polynomial:
        data = variable.data
        if data.size == 1 and np.isfinite(data).all():
            return {(): float(data.item())}
        if not (data.size and np.all((data == 0) | (data == 1))):
            return self.atom(variable, is_mask=False)
        mask = self.atom(self.fold(data != data.flat[0]), is_mask=True)
        return _complement(mask) if data.flat[0] else mask

    def comparison(self, scalar: ps.ScalarOp, left: Variable, right: Variable) -> Polynomial:
        """Each comparison in terms of ≤ or =, so that a mask and its opposite share an atom."""
        if isinstance(scalar, ps.GE | ps.LT):
            left, right = right, left
        plain = pt.eq(left, right) if isinstance(scalar, ps.NEQ) else pt.le(left, right)
        mask = self.atom(self.fold(plain), is_mask=True)
        return mask if isinstance(scalar, ps.LE | ps.GE) else _complement(mask)

    def atom(self, variable: Variable, is_mask: bool) -> Polynomial:
        if variable not in self.atoms:
            self.atoms.append(variable)
        number = self.atoms.index(variable)
        if is_mask:
            self.masks.add(number)
        return {(number,): 1.0}

    def branch(self, polynomial: Polynomial, masks: list[int], reached: Any = True) -> Variable:
        """The polynomial as nested switches. `reached` is where constant masks lead here."""
        if not masks:
            return self.rebuild(polynomial)
        mask, branches = self.atoms[masks[0]], []
        for value in (True, False):
            here = reached & (mask.data == value) if isinstance(mask, Constant) else reached
            off = {other for other in masks if value and _excludes(mask, self.atoms[other])}
            off |= set() if value else {masks[0]}
            kept = [
                {tuple(atom for atom in product if atom != masks[0]): coefficient}
                for product, coefficient in polynomial.items()
                if off.isdisjoint(product)
            ]
            if np.any(here):
                rest = [other for other in masks[1:] if other not in off]
                branches.append(self.branch(reduce(_add, kept, {}), rest, here))
        return pt.switch(mask, *branches) if len(branches) == 2 else branches[0]

    def rebuild(self, polynomial: Polynomial) -> Variable:
        sides: tuple[list[Variable], list[Variable]] = ([], [])
        for product, coefficient in polynomial.items():
            factors = [self.atoms[atom] for atom in product]
            if abs(coefficient) != 1 or not factors:
                factors.append(pt.constant(np.float64(abs(coefficient))))
            sides[coefficient < 0].append(reduce(pt.mul, factors))
        plus, minus = (
            reduce(pt.add, side) if side else pt.constant(np.float64(0)) for side in sides
        )
        return plus - minus if sides[1] else plus


def _is_mask(condition: Variable, one: Variable, other: Variable) -> bool:
    orders = [(one, other), (other, one)]
    return condition.dtype == "bool" and any(
        ops.equals(x, 1) and ops.equals(y, 0) for x, y in orders
    )


def _excludes(mask: Variable, other: Variable) -> bool:
    """Whether both ask if one array equals a constant, and the constants differ everywhere."""
    if not (isinstance(scalar_op(mask), ps.EQ) and isinstance(scalar_op(other), ps.EQ)):
        return False
    (x, a), (y, b) = mask.owner.inputs, other.owner.inputs
    return (
        x is y
        and isinstance(a, Constant)
        and isinstance(b, Constant)
        and bool(np.all(a.data != b.data))
    )


def _add(one: Polynomial, other: Polynomial) -> Polynomial:
    total = {product: one.get(product, 0.0) + other.get(product, 0.0) for product in one | other}
    return {product: coefficient for product, coefficient in total.items() if coefficient}


def _times(one: Polynomial, other: Polynomial) -> Polynomial:
    if len(one) * len(other) > _MAX_PRODUCTS:
        raise NoRule(None, "its expansion is too long")
    products = [{tuple(sorted(p + q)): a * b} for p, a in one.items() for q, b in other.items()]
    return reduce(_add, products, {})


def _complement(mask: Polynomial) -> Polynomial:
    return _add({(): 1.0}, _times({(): -1.0}, mask))
