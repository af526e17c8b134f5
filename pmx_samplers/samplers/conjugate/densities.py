"""The densities of the conjugate families, as graphs of a value x and the statistics (a, b)."""

import inspect
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.graph.ops import shape_of
from pmx_samplers.samplers.conjugate.kernels.families import (
    BETA,
    DIRICHLET,
    GAMMA,
    NORMAL,
    log_normaliser,
)
from pmx_samplers.samplers.conjugate.pairs import Prior

_log_normaliser = inspect.unwrap(log_normaliser)


def sufficient_statistics(prior: Prior, x: Variable) -> tuple[Variable, Variable, Variable]:
    """(origin, T₁, T₂): the log density has a·T₁ + b·T₂, with b taken about the origin.

    Only a normal's origin is not 0. It is x itself, so that no digits are lost far from zero.
    """
    zero, y = pt.zeros(shape_of(x), "float64"), x**prior.power
    if prior.family == NORMAL:
        return x, zero, zero
    if prior.has_sticks:
        return zero, pt.log(y), pt.log(_after(y, 1.0))
    return zero, pt.log(y), {GAMMA: -y, BETA: pt.log1p(-y), DIRICHLET: zero}[prior.family]


def log_kernel(prior: Prior, a: Variable, b: Variable, x: Variable) -> Variable:
    """The log density of each element, but for `log_constant`."""
    if prior.family == NORMAL:
        return pt.switch(pt.eq(a, 0), 0.0, -0.5 * a * (x - b / a) ** 2)
    _, first, second = sufficient_statistics(prior, x)
    return (a - prior.power) * first + (b - 1 if prior.family == BETA else b) * second


def log_constant(prior: Prior, a: Variable, b: Variable) -> Variable:
    """What `log_kernel` integrates to. That of a Dirichlet is spread over its elements."""
    if prior.family == NORMAL:
        return _log_normaliser(NORMAL, a / (2 * np.pi), 0.0, pt)
    normaliser = partial(_log_normaliser, prior.family, b=b, functions=pt)
    if prior.has_sticks:
        each = _log_normaliser(BETA, a, stick_rests(a, b), pt)
        return pt.switch(_is_last(a), 0.0, each)
    if prior.family == DIRICHLET:
        return normaliser(a) - normaliser(a.sum(axis=-1, keepdims=True)) / shape_of(a)[-1]
    return normaliser(a)


def centre(prior: Prior, a: Variable, b: Variable) -> Variable:
    """The mode on PyMC's unconstrained scale, as a value of x."""
    if prior.has_sticks:
        rests = stick_rests(a, b)
        left = pt.log(rests / (a + rests))
        return pt.exp(left.cumsum(axis=-1) - left) * pt.switch(_is_last(a), 1.0, a / (a + rests))
    if prior.family == DIRICHLET:
        return a / a.sum(axis=-1, keepdims=True)
    return {NORMAL: b / a, GAMMA: (a / b) ** prior.power, BETA: a / (a + b)}[prior.family]


def stick_rests(a: Variable, b: Variable) -> Variable:
    """Each piece but the last is Beta(a, this) times what the earlier ones have left."""
    return _after(a + b[..., np.arange(shape_of(b)[-1]) - 1], 1.0)


def _after(x: Variable, last: float) -> Variable:
    """The sums of the later elements on the last axis, and `last` at its end."""
    sums = x[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    return pt.concatenate([sums, pt.full((*shape_of(x)[:-1], 1), last, "float64")], axis=-1)


def _is_last(x: Variable) -> np.ndarray:
    return np.arange(shape_of(x)[-1]) == shape_of(x)[-1] - 1
