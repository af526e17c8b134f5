"""Prove each element of an expression a power of one positive input, times a factor free of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.math import Dot, Sum

from pmx_samplers._compat import core_op
from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.algebra.expand import spelled_out
from pmx_samplers.graph.algebra.ranges import Ranges
from pmx_samplers.graph.dependence.masks import resolve_masks
from pmx_samplers.graph.normalise.fold import Folder
from pmx_samplers.graph.ops import NoRule, shape_of, size_of

FREE, ZERO = -1, -2
"""In place of a position: the element does not read the inputs; it is 0, whatever they are."""

_EXPONENTS = {
    ps.Sqrt: 0.5,
    ps.Sqr: 2.0,
    ps.Reciprocal: -1.0,
    ps.Abs: 1.0,
    ps.Neg: 1.0,
    ps.Sign: 0.0,
}


@dataclass(frozen=True)
class Monomial:
    """Element i is ``factor[i] * x[positions[i]] ** power``, with x the inputs laid end to end.

    The factor is the expression at x = 1. `positions` broadcasts to the expression's shape.

    Attributes
    ----------
    bare
        Whether each element is just its input, with no factor and no power.
    complemented
        Whether some elements read 1 − x[j] in place of x[j]. Their position is j + len(x).
    """

    positions: Variable
    power: float = 1.0
    bare: bool = True
    complemented: bool = False


class Monomials:
    """Calling this on a folded expression that reads the inputs gives its form, or `NoRule`.

    The form holds wherever the model has mass: `never` says whether a condition is false there.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        ranges: Ranges,
        fold: Folder,
        never: Callable[[Variable], bool],
    ) -> None:
        self._inputs, self._ranges, self._fold, self._never = inputs, ranges, fold, never
        self._varying, self._affine = ops.Varying(inputs), AffineForms(inputs, fold)
        starts = np.cumsum([0, *map(size_of, inputs)])
        self._size = int(starts[-1])
        pairs = zip(inputs, starts, strict=False)
        self._known = {x: Monomial(fold(ops.positions(x, start))) for x, start in pairs}

    def __call__(self, variable: Variable) -> Monomial:
        if variable not in self._known:
            if not ops.has_fixed_shape(variable):
                raise NoRule(variable)
            try:
                form = self._derive(variable)
            except NoRule as obstacle:
                try:
                    form = self._exclusive(variable)
                except NoRule:
                    raise obstacle from None
            self._known[variable] = replace(form, positions=self._fold(form.positions))
        return self._known[variable]

    def common_position(self, variable: Variable) -> int:
        """The one input element that scales the whole array."""
        positions = self(variable).positions
        found = set(np.unique(positions.data)) - {ZERO} if isinstance(positions, Constant) else ()
        if len(found) != 1 or FREE in found:
            raise NoRule(variable, "it scales only a part of the matrix")
        return int(min(found))

    def _derive(self, variable: Variable) -> Monomial:
        node, scalar = variable.owner, ops.scalar_op(variable)
        if isinstance(scalar, ps.Add | ps.Sub | ps.Mul):
            resolved = resolve_masks(variable, self._ranges, self._fold)
            if resolved is not variable:
                return self._choice([resolved], lambda positions: positions[0])
        if isinstance(scalar, ps.Switch) and node.inputs[0] not in self._varying:
            return self._choice(node.inputs[1:], lambda both: pt.switch(node.inputs[0], *both))
        if scalar:
            return self._elementwise(variable)
        if sources := ops.sources(variable):
            if any(x in self._varying for x in node.inputs if x not in sources):
                raise NoRule(variable)
            shapes = list(map(shape_of, sources))
            return self._choice(
                sources, lambda each: ops.move(variable, map(pt.broadcast_to, each, shapes))
            )
        if type(core_op(node.op)).__name__ == "MatrixInverse":
            position = pt.constant(self.common_position(node.inputs[0]), dtype="int64")
            inner = self(node.inputs[0])
            return Monomial(position, -inner.power, False, inner.complemented)
        if (
            isinstance(node.op, Dot)
            and node.outputs[0].ndim == 2
            and shape_of(node.inputs[0])[1] == 1
        ):
            return self(self._fold(node.inputs[0] * node.inputs[1]))  # an outer product
        if isinstance(core_op(node.op), Dot) and all(x in self._varying for x in node.inputs):
            position = pt.constant(np.int64(self.common_position(node.inputs[0])))  # as in LL′
            if position.data == self.common_position(node.inputs[1]) < self._size:
                return Monomial(position, sum(self(x).power for x in node.inputs), False)
        if isinstance(core_op(node.op), Dot | Sum):
            return self._selection(variable)
        raise NoRule(variable)

    def _choice(
        self, sources: Sequence[Variable], choose: Callable[[list[Variable]], Variable]
    ) -> Monomial:
        """Each element is that of one source, as `choose` picks among their positions."""
        forms = {x: self(x) for x in sources if x in self._varying}
        if len({form.power for form in forms.values()}) > 1:
            raise NoRule(sources[0], "it enters with different powers")
        positions = [
            forms[x].positions
            if x in forms
            else pt.constant(np.int64(ZERO if _is_zero(x) else FREE))
            for x in sources
        ]
        return Monomial(
            choose(positions),
            next((form.power for form in forms.values()), 1.0),
            all(form.bare for form in forms.values()),
            any(form.complemented for form in forms.values()),
        )

    def _elementwise(self, variable: Variable) -> Monomial:
        scalar, inputs = ops.scalar_op(variable), variable.owner.inputs
        moving = [x for x in inputs if x in self._varying]
        exponents = [1.0] * len(moving)
        if isinstance(scalar, ps.Cast) and "float" in variable.dtype:
            return self(inputs[0])
        if isinstance(scalar, ps.Sub) and ops.equals(inputs[0], 1) and self(inputs[1]).bare:
            positions = self(inputs[1]).positions
            flipped = pt.switch(positions < 0, FREE, (positions + self._size) % (2 * self._size))
            return Monomial(flipped, complemented=True)
        if isinstance(scalar, ps.Add | ps.Sub):
            if not all(x in self._varying or _is_zero(x) for x in inputs):
                raise NoRule(variable, "something is added to it")
            if len({self(x).power for x in moving}) > 1:
                raise NoRule(variable, "it enters with different powers")
            exponents[1:] = [0.0] * (len(moving) - 1)
        elif isinstance(scalar, ps.TrueDiv):
            exponents = [e for x, e in zip(inputs, (1.0, -1.0), strict=True) if x in self._varying]
        elif (
            isinstance(scalar, ps.Pow)
            and isinstance(inputs[1], Constant)
            and ops.is_scalar(inputs[1])
        ):
            exponents = [float(inputs[1].data.item())]
        elif type(scalar) in _EXPONENTS:
            exponents = [_EXPONENTS[type(scalar)]]
        elif not isinstance(scalar, ps.Mul):
            raise NoRule(variable)
        forms = [self(x) for x in moving]
        power = sum(form.power * exponent for form, exponent in zip(forms, exponents, strict=True))
        positions = _shared([form.positions for form in forms], variable)
        return Monomial(positions, power, False, any(form.complemented for form in forms))

    def _exclusive(self, variable: Variable) -> Monomial:
        """A sum in which masks leave only one addend, such as that over ordered segments."""
        op, inputs = core_op(variable.owner.op), variable.owner.inputs
        if isinstance(op, Dot):
            return self(self._fold(spelled_out(variable)))
        if isinstance(op, Sum):
            forms, axes, positions = [self(inputs[0])], op.axis, self._present(inputs[0])
        elif isinstance(ops.scalar_op(variable), ps.Add):
            parts = [resolve_masks(x, self._ranges, self._fold) for x in _operands(variable)]
            forms, axes = [self(x) for x in parts if x in self._varying], 0
            positions = pt.stack(pt.broadcast_arrays(*map(self._present, parts)))
        else:
            raise NoRule(variable)
        overlaps = self._fold(pt.neq(positions, ZERO).sum(axes) > 1)
        if len({form.power for form in forms}) > 1 or not self._never(overlaps):
            raise NoRule(variable)
        bare, complemented = all(x.bare for x in forms), any(x.complemented for x in forms)
        return Monomial(positions.max(axes), forms[0].power, bare, complemented)

    def _present(self, variable: Variable) -> Variable:
        """Its positions, with ZERO also where a factor is 0."""
        positions = self(variable).positions if variable in self._varying else pt.constant(FREE)
        if isinstance(positions, Constant):
            halves = {x: np.full(shape_of(x), 0.5) for x in self._inputs}
            positions = pt.switch(
                pt.eq(self._fold.substitute(variable, halves), 0), ZERO, positions
            )
        return pt.broadcast_to(positions, shape_of(variable))

    def _selection(self, variable: Variable) -> Monomial:
        """A linear map that takes one input for each element, such as a one-hot design matrix."""
        form = self._affine(variable)
        if form.slots != 1 or not ops.equals(form.offset, 0):
            raise NoRule(variable, "several of its elements are added up")
        bare = ops.equals(form.weights, 1) and ops.equals(form.scale, 1)
        return Monomial(form.positions.reshape(shape_of(variable)), bare=bare)


def _operands(total: Variable) -> list[Variable]:
    """Those of a sum, however it is bracketed."""
    if not isinstance(ops.scalar_op(total), ps.Add) or total.dtype == "bool":
        return [total]
    return [x for part in total.owner.inputs for x in _operands(part)]


def _is_zero(variable: Variable) -> bool:
    return ops.equals(variable, 0)


def _shared(all_positions: list[Variable], variable: Variable) -> Variable:
    """The positions of operands that read the same inputs wherever they are not zero."""
    if all(positions is all_positions[0] for positions in all_positions):
        return all_positions[0]
    if all(isinstance(positions, Constant) for positions in all_positions):
        arrays = np.array(np.broadcast_arrays(*(positions.data for positions in all_positions)))
        if np.all((arrays == arrays.max(axis=0)) | (arrays == ZERO)):
            return pt.constant(arrays.max(axis=0))
    raise NoRule(
        variable, "several of its elements meet in one parameter, or may (prefer `switch` to masks)"
    )
