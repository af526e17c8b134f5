"""Standard normals z with a scale each, read as the products w = scale × z.

In the steps of a walk, running sums of z are dense, and any change of a scale moves all that
follows. In w the precision is a band, and each scale is in the prior of its own w alone.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp

from pmx_samplers.backend.program import Program
from pmx_samplers.core.views import View
from pmx_samplers.graph import ops
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point, Term

_LEAST = 1e-14  # of a walk's length, a scale at which z keeps two digits


class Centred(View):
    """The variable `rv` stands for its `product` with a positive `scale`."""

    def __init__(
        self, outer: ModelGraph, rv: Variable, product: Variable, scale: Variable, are_steps: bool
    ) -> None:
        super().__init__(outer)
        self._are_steps = are_steps
        self._rv, self._scale, x = rv, scale, outer.inputs[rv]
        self._name, self._replacements = (
            x.name,
            {product: x.reshape(ops.shape_of(product)), x: x / scale},
        )
        [scales] = outer.evaluate([scale], outer.point)
        self.point = outer.point | {x.name: outer.point[x.name] * scales}

    def rewritten(self, term: Term) -> Variable:
        logp = self.fold.substitute(term.logp, self._replacements)
        return logp.sum() - pt.log(self._scale).sum() if term.owner is self._rv else logp

    def logps_reading(self, rvs: Sequence[Variable]) -> list[Term]:
        varying = self.varying(rvs)
        return [x for x in super().logps_reading([*rvs, self._rv]) if x.logp in varying]

    def owners_reading(self, rvs: Iterable[Variable]) -> list[Variable]:
        return self.outer.owners_reading([*rvs, self._rv])

    def log_integrated(self, point: Point) -> float:
        return super().log_integrated(point) + np.log(self._scales(point)).sum()

    def compiled(self) -> Sequence[Program]:
        return [self._program]

    def enter(self, point: Point) -> Point:
        return point | {self._name: point[self._name] * self._scales(point)}

    def leave(self, inner: Point, point: Point) -> None:
        steps, scales = inner[self._name], self._scales(inner)
        if self._are_steps and not scales.min() > _LEAST * abs(steps).sum():
            raise ValueError(
                f"a scale of '{self._rv.name}' has fallen to {scales.min():.1e}, where its step is "
                "lost in the sum of the others; give the scales a prior that keeps them from 0"
            )
        point.update(inner | {self._name: (steps / scales).astype(self._rv.dtype)})

    @cached_property
    def _program(self) -> Program:
        return Program(self.outer, [[self._scale]])

    def _scales(self, point: Point) -> np.ndarray:
        return self._program(point)[0].reshape(ops.shape_of(self._scale))


@remembered
def centred(graph: ModelGraph, rvs: Sequence[Variable], only_steps: bool = True) -> list[Centred]:
    """A view for each of the variables that has such scales, each of the one before.

    Scales that follow a formula of few values may fall so low that the products lose their digits.
    """
    inputs, arrays = (
        {graph.inputs[rv]: rv for rv in rvs},
        [x.logp for x in graph.logps_reading(rvs)],
    )
    if only_steps:
        sums = [x for x in ancestors(arrays) if isinstance(ops.op_of(x), CumOp)]
        products = [
            y for x in sums if x.owner.op.mode == "add" for y in _products(x.owner.inputs[0])
        ]
    else:
        products = [x for x in ancestors(arrays) if isinstance(ops.scalar_op(x), ps.Mul)]
    for product in sorted(products, key=lambda x: -len(_factors(x))):
        factors = _factors(product)
        for z in (x for x in factors if _bare(x) in inputs and x.type == product.type):
            scale = pt.mul(np.float64(1), *(x for x in factors if x is not z))
            scale, rv = pt.broadcast_to(scale, ops.shape_of(product)), inputs[_bare(z)]
            scale = graph.fold(scale.reshape(ops.shape_of(_bare(z))))
            varies = graph.size(parents := graph.parents([scale])) >= ops.size_of(z)
            if factors.count(z) == 1 and varies and rv not in parents and is_positive(scale):
                view = Centred(graph, rv, product, scale, only_steps)
                return [view, *centred(view, [x for x in rvs if x is not rv], only_steps)]
    return []


def _bare(x: Variable) -> Variable:
    """Without the axes of length 1 that were added to it."""
    return _bare(x.owner.inputs[0]) if getattr(ops.op_of(x), "is_expand_dims", False) else x


def _factors(x: Variable) -> list[Variable]:
    is_product = isinstance(ops.scalar_op(x), ps.Mul)
    return [z for y in x.owner.inputs for z in _factors(y)] if is_product else [x]


def _products(x: Variable) -> Iterator[Variable]:
    if isinstance(ops.scalar_op(x), ps.Mul) and ops.has_fixed_shape(x):
        yield x
    if isinstance(ops.scalar_op(x), ps.Add | ps.Sub | ps.Mul) or (x.owner and ops.sources(x)):
        for y in x.owner.inputs:
            yield from _products(y)


def is_positive(x: Variable) -> bool:
    """By construction, but for underflow."""
    if isinstance(x, Constant):
        return bool(np.all((x.data > 0) & (x.data < np.inf)))
    if isinstance(op := ops.scalar_op(x), ps.Exp | ps.Softplus | ps.Sigmoid):
        return True
    if isinstance(op, ps.Add | ps.Mul | ps.TrueDiv | ps.Reciprocal | ps.Sqrt | ps.Sqr | ps.Pow):
        return all(map(is_positive, x.owner.inputs[: 1 if isinstance(op, ps.Pow) else None]))
    return bool(x.owner and ops.sources(x)) and all(map(is_positive, ops.sources(x)))
