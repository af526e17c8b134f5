"""Normal coefficients in small blocks, integrated out, and conjugate scales after them.

Every normal logp that reads the coefficients, their priors included, is a row of a least squares
problem. If all rows of a block are scaled by one precision λ, the block leaves
λ^((rows − coefficients) / 2) exp(−λ RSS / 2), to which a Gamma prior is conjugate.

Lindley and Smith (1972), Bayes estimates for the linear model, JRSS B 34, 1–41.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.marginal import Integral, MarginalGraph
from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.distributions.ops import KernelOp
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.graph.algebra.affine import AffineForms
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import NoRule, Varying, shape_of, shaped_as, size_of
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind
from pmx_samplers.linalg import least_squares
from pmx_samplers.samplers.conjugate.analysis import ConjugateBlock, ConjugateConditional
from pmx_samplers.samplers.conjugate.children import Child, children_of
from pmx_samplers.samplers.conjugate.integral import integral_of
from pmx_samplers.samplers.conjugate.kernels.families import GAMMA

SMALL_BLOCK = 64
"""Coefficients, beyond which a block is better left to the banded kernels."""

_COEFFICIENTS = (pm.Normal, pm.Flat, pm.MvNormal)


class LeastSquares(KernelOp):
    """(positions, weights, residuals, noise) → the best x plus L′⁻¹ noise, and log det L."""

    kernel = least_squares.solve_blocks

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [input_shapes[-1], ()]


class Rows(NamedTuple):
    """Row i adds −½ λ[scales[i]] (residuals[i] − Σ_j weights[i, j] x[positions[i, j]])².

    An unused slot has position −1, and λ[−1] is 1.
    """

    positions: Variable
    weights: Variable
    residuals: Variable
    scales: Variable

    def fitted(self, x: Variable) -> Variable:
        """The sum over j."""
        return pt.switch(self.positions < 0, 0.0, self.weights * x[self.positions]).sum(axis=1)


@dataclass(frozen=True)
class RegressionIntegral:
    """An `Integral`.

    Attributes
    ----------
    solution, density
        The conditional mean of the coefficients laid end to end, and their log density.
    drawn, noise
        A draw, given standard normals in that setting.
    scales
        If any are to be integrated out next: their conditional without the `rows`.
    """

    graph: ModelGraph
    rvs: Sequence[Variable]
    terms: list[Term]
    rows: list[Rows]
    solution: Variable
    density: Variable
    drawn: Variable
    noise: Variable
    scales: ConjugateConditional | None

    def log_conditional(self, point: Point) -> float:
        return float(self.graph.evaluate([self.density], point)[0])

    def move(self, random: Randomness) -> Move:
        return RegressionMove(self, random)

    @property
    def is_moving(self) -> bool:
        """Whether discrete variables choose which coefficients meet."""
        return any(shape_of(x)[1] > 1 and not isinstance(x, Constant) for x, *_ in self.rows)


@remembered
def regression_integrals(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Integral]:
    """That over the variables with normal priors, then that over the others; or a refusal."""
    coefficients = [rv for rv in rvs if isinstance(rv.owner.op, _COEFFICIENTS)]
    if not coefficients or any(graph.model.rvs_to_transforms[rv] for rv in coefficients):
        raise UnsupportedModelError(f"{names_of(rvs)} has no plain normal coefficients")
    block = ConjugateBlock(graph, [rv for rv in rvs if rv not in coefficients])
    fold, inputs = graph.fold, [graph.inputs[rv] for rv in coefficients]
    parts = _rows(graph, coefficients, block)
    rows, size = _stacked(graph, parts), sum(map(size_of, inputs))

    # A coefficient has the scale of any of its rows, and then all of them must have it.
    own = pt.full(size + 1, -1, "int64")[rows.positions].set(rows.scales[:, None])
    agree = fold(pt.all((rows.positions < 0) | pt.eq(own[rows.positions], rows.scales[:, None])))
    _check_blocks(graph, rvs, rows, agree, size)
    powers = [graph.expressions([rv])[0].ravel() ** p.power for rv, p in block.priors.items()]
    precisions = pt.concatenate([*powers, pt.ones(1, "float64")])

    solution, log_det = map(fold, LeastSquares()(*rows[:3], np.zeros(size)))
    log_det = pt.switch(agree, log_det, np.nan) + 0.5 * pt.log(precisions)[own[:-1]].sum()
    away = rows.fitted(pt.concatenate([x.ravel() for x in inputs]) - solution)
    density = fold(log_det - 0.5 * (precisions[rows.scales] * away**2).sum())
    noise = graph.setting(np.zeros(size))
    drawn = fold(LeastSquares()(*rows[:3], noise / pt.sqrt(precisions)[own[:-1]])[0])
    terms = [
        Term(term.owner, fold.substitute(term.logp, shaped_as(inputs, solution)))
        for term in graph.logps_reading(coefficients)
    ]
    terms.append(Term(coefficients[0], fold(-log_det)))
    scales = block.conditional(coefficients) if block.priors else None
    first = RegressionIntegral(
        graph, coefficients, terms, parts, solution, density, drawn, noise, scales
    )
    if scales is None:
        return [first]
    squares = pt.switch(agree, 0.5, np.nan) * (rows.residuals - rows.fitted(solution)) ** 2
    left = [block.contribution(rows.scales, 0.5, squares), block.contribution(own[:-1], -0.5, 0.0)]
    conditional = replace(scales, contributions=scales.contributions + left)
    return [first, integral_of(MarginalGraph(graph, first), conditional)]


def _rows(graph: ModelGraph, rvs: Sequence[Variable], block: ConjugateBlock) -> list[Rows]:
    inputs = [graph.inputs[rv] for rv in rvs]
    affine, varying, found = AffineForms(inputs, graph.fold), Varying(inputs), []
    placeholders = {rv: graph.model.rvs_to_values[rv] for rv in rvs} | block.placeholders
    for owner in dict.fromkeys(term.owner for term in graph.terms(rvs)):
        for child in children_of(graph, owner, placeholders):
            try:
                if not child.distribution or any(
                    x in varying for x in (child.value, *child.parameters)
                ):
                    found.append(_rows_of(child, affine, varying, block))
            except NoRule as obstacle:
                raise UnsupportedModelError(
                    f"{graph.describe(owner)} is no regression on {names_of(rvs)}: {obstacle}"
                ) from None
    if not found:
        raise UnsupportedModelError(f"nothing reads {names_of(rvs)}")
    return found


def _rows_of(child: Child, affine: AffineForms, varying: Varying, block: ConjugateBlock) -> Rows:
    if child.distribution not in (pm.Normal, pm.LogNormal, pm.MvNormal):
        raise NoRule(child.value, "it is not normal")
    fold, (mean, spread) = block.fold, child.parameters
    error = fold(
        mean - (pt.log(child.value) if child.distribution is pm.LogNormal else child.value)
    )
    if spread in varying or error in block.varying:
        raise NoRule(spread, "a coefficient is in its scale, or a scale in its mean")
    unit = fold.substitute(spread, {x: np.ones(shape_of(x)) for x in block.inputs.values()})
    is_joint, scales = child.distribution is pm.MvNormal, pt.constant(np.int64(-1))
    if spread in block.varying:
        form = block.monomials(spread)
        priors = [p for rv, p in block.priors.items() if spread in Varying([block.inputs[rv]])]
        if any(
            (p.family, form.power * p.power) != (GAMMA, -1 if is_joint else -0.5) for p in priors
        ):
            raise NoRule(spread, "its scale is not conjugate")
        scales = pt.broadcast_to(pt.maximum(form.positions, -1), shape_of(spread))
        if is_joint:  # that one scale has the whole matrix is left to the check by number
            scales = scales.max(axis=(-2, -1))[..., None]
    if is_joint:
        factor = pt.specify_shape(pt.linalg.cholesky(unit), shape_of(unit))
        error = pt.linalg.solve_triangular(factor, error, lower=True, b_ndim=1)
    error = fold(error if is_joint else error / unit)
    line = affine(error)
    weights = line.weights * line.scale
    positions = line.positions
    if not isinstance(line.weights, Constant):
        positions = pt.switch(pt.eq(line.weights, 0), -1, positions)
    scales = pt.broadcast_to(scales, shape_of(error)).ravel()
    return Rows(*map(fold, (positions, weights, -line.offset * line.scale, scales)))


def _stacked(graph: ModelGraph, parts: Sequence[Rows]) -> Rows:
    slots, padded = max(shape_of(part.positions)[1] for part in parts), []
    for positions, weights, residuals, scales in parts:
        unused = np.zeros((size_of(scales), slots - shape_of(positions)[1]), dtype=int)
        wide = (
            pt.concatenate([positions, unused - 1], 1),
            pt.concatenate([weights, 0.0 * unused], 1),
        )
        padded.append((*wide, residuals, scales))
    return Rows(*(graph.fold(pt.concatenate(x)) for x in zip(*padded, strict=True)))


def _check_blocks(
    graph: ModelGraph, rvs: Sequence[Variable], rows: Rows, agree: Variable, size: int
) -> None:
    positions, agrees = graph.evaluate([rows.positions, agree], graph.point)
    if not agrees:
        raise UnsupportedModelError(
            f"{names_of(rvs)} is not jointly conjugate: the prior of a mean has to be scaled by "
            "the same variance as its data"
        )
    used = positions >= 0
    firsts = np.broadcast_to(positions.max(axis=1, keepdims=True), positions.shape)
    meetings = sparse.coo_array(
        (np.ones(used.sum()), (firsts[used], positions[used])), (size, size)
    )
    if np.bincount(connected_components(meetings, directed=False)[1]).max() > SMALL_BLOCK:
        raise UnsupportedModelError(f"over {SMALL_BLOCK} elements of {names_of(rvs)} are tied")


class RegressionMove(Move):
    """Draw all blocks at once. The step that integrates them out checks their conditional."""

    def __init__(self, integral: RegressionIntegral, random: Randomness) -> None:
        graph, self._rvs, self._random = integral.graph, integral.rvs, random
        self._noise, self._program = (
            graph.settings[integral.noise],
            Program(graph, [[integral.drawn]]),
        )
        self.programs, self._solve = [self._program], bind(run, self._program.handle)
        self._block = Block(graph, integral.rvs, self._program.outputs[0])

    def step(self, point: Point, state: State, sweep: int) -> None:
        self._random.rng.standard_normal(out=self._noise)
        self._program.load(point)
        self._solve()
        if not np.isfinite(self._block.buffer).all():
            raise ValueError(
                f"the conditional of {names_of(self._rvs)} is improper or not finite: a flat prior "
                "has too few data, or covariates are all but collinear. Give it a proper prior, "
                "and centre the covariates"
            )
        self._block.store(point)
