"""Prove each element of an expression a product of whole powers of x and of 1 − x.

A polynomial is such a product everywhere if it is one at a few random points. So the graph need
only show that it is a polynomial, however the user has broken the stick.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Prod, Sum

from pmx_samplers.graph import ops
from pmx_samplers.graph.evaluate import evaluate
from pmx_samplers.graph.ops import NoRule, shape_of, size_of

_MAX_POWERS = 2_000_000


def stick_powers(weights: Variable, inputs: Sequence[Variable]) -> np.ndarray:
    """The powers [of x or 1 − x, weight, input] in weights whose last axis adds up to 1."""
    size = sum(map(size_of, inputs))
    for x in ancestors([weights]):
        if not (x in inputs or isinstance(x, Constant) or (x.owner and _is_polynomial(x))):
            is_rescaled = isinstance(ops.scalar_op(x), ps.TrueDiv)
            raise NoRule(x, "the weights are rescaled" if is_rescaled else None)
    if size * size_of(weights) > _MAX_POWERS:
        raise NoRule(weights, "there are too many weights")

    def at(x: np.ndarray) -> np.ndarray:
        return evaluate([weights], ops.shaped_as(inputs, x))[0]

    def logs(x: np.ndarray) -> np.ndarray:
        return np.array([np.log(x), np.log1p(-x)])

    # Short pieces leave a long rest, which keeps its digits as 1 − Σw.
    base, probes = np.full(size, 0.5 / shape_of(weights)[-1]), np.array([0.3, 0.7])
    powers, moves = np.empty((2, size_of(weights), size)), logs(probes) - logs(base[:1])
    with np.errstate(all="ignore"):
        origin = at(base)
        for j in range(size):
            ratios = [at(np.where(np.arange(size) == j, x, base)) / origin for x in probes]
            powers[..., j] = np.linalg.inv(moves.T) @ np.log(ratios).reshape(2, -1)
        powers = powers.round()
        for x in base * np.random.default_rng(0).uniform(0.1, 1.9, (3, size)):
            product = origin.ravel() * np.exp(np.einsum("kij,kj->i", powers, logs(x) - logs(base)))
            if not np.allclose(at(x).ravel(), product, rtol=1e-9, atol=0):
                raise NoRule(weights, "the weights are no products of it and its complement")
            if not np.allclose(at(x).sum(axis=-1), 1, rtol=1e-12, atol=0):
                raise NoRule(weights, "the weights do not add up to 1; let the last have the rest")
    return powers


def _is_polynomial(x: Variable) -> bool:
    is_arithmetic = isinstance(ops.scalar_op(x), ps.Add | ps.Sub | ps.Mul | ps.Neg)
    return (
        is_arithmetic
        or isinstance(x.owner.op, CumOp | Sum | Prod)
        or bool(ops.moved_inputs(x.owner))
    )
