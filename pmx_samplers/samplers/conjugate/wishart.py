"""A Wishart Ω whose children are multivariate normals with precisions cΩ.

With residuals r, it gains a degree of freedom for each child, and its inverse scale gains c·rr′.
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers._compat import core_op, stock_op
from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import Move, Randomness, State, explained
from pmx_samplers.errors import UnsupportedModelError, WrongStepError
from pmx_samplers.graph import ops
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.ops import NoRule, shape_of
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.conjugate.children import Child, children_of
from pmx_samplers.samplers.conjugate.kernels.wishart import draw_wisharts


@dataclass(frozen=True)
class WishartConditional:
    """For each matrix of `rv`, its degrees of freedom and the inverse of its scale."""

    rv: Variable
    freedom: Variable
    spread: Variable

    def log_density(
        self, graph: ModelGraph, freedom: np.ndarray, spread: np.ndarray, point: Point
    ) -> float:
        """Of the value variable under these, but for a constant."""
        matrices, log_jacobian = graph.evaluate(graph.untransformed(self.rv), point)
        log_dets = np.linalg.slogdet(matrices)[1].ravel()
        total = (freedom - matrices.shape[-1] - 1) @ log_dets - spread.ravel() @ matrices.ravel()
        return float(0.5 * total + log_jacobian.sum())


@dataclass(frozen=True)
class _Multiple:
    """Each matrix is ``(factor * Ω[which]) ** power``. Both end in two axes of length 1."""

    which: Variable
    factor: Variable
    power: int = 1


def is_wishart(rv: Variable) -> bool:
    """Whether that is the variable's distribution."""
    return isinstance(stock_op(rv), pm.Wishart)


@remembered
def wishart_conditional(graph: ModelGraph, rv: Variable) -> WishartConditional:
    """Or a refusal."""
    transform = graph.model.rvs_to_transforms[rv]
    if getattr(transform, "name", None) != "cholesky-cov":
        raise UnsupportedModelError(
            f"the Wishart '{rv.name}' lacks the Cholesky transform that PyMC 6 gives it; without "
            "that, use LKJCholeskyCov"
        )
    placeholder, [value] = rv.type(rv.name), graph.expressions([rv])
    *batch, _, size = shape = graph.evaluate([value], graph.point)[0].shape
    matrices, count = graph.fold.declare(placeholder, shape), int(np.prod(batch))
    freedom, root = graph.expressions(rv.owner.op.dist_params(rv.owner))
    freedom = pt.broadcast_to(pt.cast(freedom, "float64"), batch).ravel()
    spread = pt.broadcast_to(pt.linalg.inv(root @ root.mT), shape).reshape((count, size, size))
    for owner in dict.fromkeys(term.owner for term in graph.terms([rv])):
        for child in [] if owner is rv else children_of(graph, owner, {rv: placeholder}):
            try:
                which, weighted, rows = map(graph.fold, _rows_of(graph, child, matrices))
            except NoRule as obstacle:
                raise WrongStepError(
                    f"'{rv.name}' is not conjugate to {graph.describe(owner)}: {obstacle}", [rv]
                ) from None
            freedom = freedom[which].inc(1.0)
            if count == 1:
                spread += weighted.T @ rows
            else:
                spread = spread[which].inc(weighted[:, :, None] * rows[:, None, :])
    return WishartConditional(rv, graph.fold(freedom), graph.fold(spread))


def _rows_of(graph: ModelGraph, child: Child, matrices: Variable) -> list[Variable]:
    """For each child its matrix, c·r and r."""
    varying = ops.Varying([matrices])
    if child.distribution is not pm.MvNormal:
        raise NoRule(child.value, "its children have to be MvNormal, and not partly observed")
    mean, covariance = child.parameters
    if child.value in varying or mean in varying:
        raise NoRule(child.value, "it enters in more than one place")
    found = _multiple(graph, covariance, matrices, varying)
    if found.power != -1:
        raise NoRule(covariance, "it is the covariance; write `tau=`, or `cov=inv(...)`")
    residuals = graph.fold(child.value - mean)
    *batch, size = shape_of(residuals)
    which, factor = (
        pt.broadcast_to(x[..., 0, 0], batch).ravel() for x in (found.which, found.factor)
    )
    rows = residuals.reshape((-1, size))
    return [which, factor[:, None] * rows, rows]


def _multiple(
    graph: ModelGraph, x: Variable, matrices: Variable, varying: ops.Varying
) -> _Multiple:
    if x is matrices:
        which = ops.positions(x)[..., :1, :1] // shape_of(x)[-1] ** 2
        return _Multiple(pt.constant(which), pt.ones(which.shape, "float64"))
    inputs, scalar = x.owner.inputs, ops.scalar_op(x)
    moving = [y for y in inputs if y in varying]
    if (root := ops.root_of(x)) is not None:  # from `chol=`
        op = core_op(ops.op_of(root))
        if type(op).__name__ == "Cholesky" and op.lower:
            return _multiple(graph, root.owner.inputs[0], matrices, varying)
    if (
        len(moving) != 1
        or not ops.has_fixed_shape(x)
        or shape_of(x)[-2:] != shape_of(matrices)[-2:]
    ):
        raise NoRule(x)
    inner, others = (
        _multiple(graph, moving[0], matrices, varying),
        [y for y in inputs if y not in moving],
    )
    if type(core_op(x.owner.op)).__name__ == "MatrixInverse":
        return replace(inner, power=-inner.power)
    is_quotient = isinstance(scalar, ps.TrueDiv) and inputs[0] is moving[0]
    if (isinstance(scalar, ps.Mul) or is_quotient) and all(
        shape_of(y)[-2:] == (1, 1) for y in others
    ):
        power = float(-inner.power if is_quotient else inner.power)
        return replace(inner, factor=inner.factor * pt.mul(np.float64(1), *others) ** power)
    if ops.sources(x) == moving and _keeps_matrices(graph, x):
        parts = (pt.broadcast_to(y, shape_of(moving[0])) for y in (inner.which, inner.factor))
        which, factor = (ops.move(x, [part])[..., :1, :1] for part in parts)
        return _Multiple(which, factor, inner.power)
    raise NoRule(x)


def _keeps_matrices(graph: ModelGraph, x: Variable) -> bool:
    """Whether the Op that moves elements into `x` moves whole matrices, transposed or not."""
    [origins] = graph.evaluate([graph.fold(ops.source_positions(x))], graph.point)
    size = origins.shape[-1]
    cells, offsets = np.arange(size**2).reshape(size, size), origins - origins[..., :1, :1]
    is_whole = np.all(offsets == cells) or np.all(offsets == cells.T)
    return bool(is_whole and not np.any(origins[..., 0, 0] % size**2))


class WishartMove(Move):
    """The kernel's packed factors are PyMC's unconstrained values."""

    def __init__(self, graph: ModelGraph, conditional: WishartConditional, random: Randomness):
        rv, (count, size, _) = conditional.rv, shape_of(conditional.spread)
        self._block, self._name = Block(graph, [rv]), rv.name
        self._program = program = Program(graph, [[conditional.freedom], [conditional.spread]])
        self.programs, packed = [program], self._block.buffer.reshape(count, -1)
        freedom, spread = program.outputs[0], program.outputs[1].reshape(count, size, size)
        self._draw = bind(draw_wisharts, program.handle, freedom, spread, packed, random.stream)

        check = LogpCheck(graph, [rv])
        with explained(program):
            for point in check.points():
                program(point)
                points = check.around(point)
                check.compare(
                    points, [conditional.log_density(graph, freedom, spread, p) for p in points]
                )

    def step(self, point: Point, state: State, sweep: int) -> None:
        self._program.load(point)
        if self._draw() >= 0:
            raise ValueError(
                f"the conditional of '{self._name}' is improper or not finite: its scale or a "
                "child is invalid or infinite. Give it a positive definite V, and nu of at least "
                "its dimension"
            )
        self._block.store(point)
