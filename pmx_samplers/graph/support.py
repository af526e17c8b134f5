"""The supports of discrete distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.elemwise import DimShuffle

from pmx_samplers._compat import (
    has_derived_logp,
    inline,
    mixture_components,
    stock_op,
    truncation_parts,
)
from pmx_samplers.graph.normalise.one_hot import is_one_hot
from pmx_samplers.graph.ops import op_of

Bounds = tuple[Any, Any]


def _categories(p: Variable) -> Bounds:
    """Categories at either end that a constant p rules out are no part of the support."""
    while isinstance(op_of(p), DimShuffle) and p.owner.op.is_left_expand_dims:
        p = p.owner.inputs[0]
    if not isinstance(p, Constant):
        return 0, p.shape[-1] - 1
    possible = p.data > 0
    return possible.argmax(axis=-1), possible.shape[-1] - 1 - possible[..., ::-1].argmax(axis=-1)


# The lowest and highest value, from the distribution's parameters.
_BOUNDS: dict[Any, Callable[..., Bounds]] = {
    pm.DiracDelta: lambda c: (c, c),
    pm.Bernoulli: lambda p: (0, 1),
    pm.Categorical: _categories,
    pm.DiscreteUniform: lambda lower, upper: (lower, upper),
    pm.Binomial: lambda n, p: (0, n),
    pm.BetaBinomial: lambda n, alpha, beta: (0, n),
    pm.HyperGeometric: lambda good, bad, n: (pt.maximum(0, n - bad), pt.minimum(good, n)),
    pm.Multinomial: lambda n, p: (0, n[..., None]),
    pm.DirichletMultinomial: lambda n, a: (0, n[..., None]),
    pm.Poisson: lambda mu: (0, np.inf),
    pm.NegativeBinomial: lambda n, p: (0, np.inf),
    pm.Geometric: lambda p: (1, np.inf),
}


def bounds_of(rv: Variable) -> Bounds:
    """Expressions in the model's random variables for the ends of the support; ±inf if unknown."""
    op = stock_op(rv)
    if isinstance(op, pm.Truncated):
        base, lower, upper = truncation_parts(rv)
        low, high = bounds_of(base)
        return pt.maximum(low, pt.ceil(lower)), pt.minimum(high, pt.floor(upper))
    if isinstance(op, pm.Censored):
        base, lower, upper = truncation_parts(rv)
        low, high = bounds_of(base)
        return pt.clip(low, lower, upper), pt.clip(high, lower, upper)
    if is_one_hot(rv):
        return 0, op.dist_params(rv.owner)[1].shape[-1] - 1
    if components := mixture_components(rv):
        lows, highs = zip(*map(bounds_of, components), strict=True)
        return pt.min(list(map(pt.min, lows))), pt.max(list(map(pt.max, highs)))
    if type(rv.owner.op).__name__ == "DiscreteMarkovChainRV":  # of pymc-extras, if installed
        return 0, rv.owner.inputs[0].shape[-1] - 1
    for distribution, bounds in _BOUNDS.items():
        if isinstance(op, distribution):
            return bounds(*op.dist_params(rv.owner))
    if has_derived_logp(rv.owner.op) and (inner := inline(rv.owner)[rv.index]).owner:
        return bounds_of(inner)  # a CustomDist may just wrap a distribution
    return -np.inf, np.inf
