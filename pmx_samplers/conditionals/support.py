"""The supports of discrete distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import discrete, truncated
from pytensor.graph.basic import Variable

from pmx_samplers._compat import truncation_parts

Bounds = tuple[Any, Any]

# The lowest and highest value, from the distribution's parameters.
_BOUNDS: dict[Any, Callable[..., Bounds]] = {
    discrete.Bernoulli: lambda p: (0, 1),
    discrete.Categorical: lambda p: (0, p.shape[-1] - 1),
    discrete.DiscreteUniform: lambda lower, upper: (lower, upper),
    discrete.Binomial: lambda n, p: (0, n),
    discrete.BetaBinomial: lambda n, alpha, beta: (0, n),
    discrete.HyperGeometric: lambda good, bad, n: (pt.maximum(0, n - bad), pt.minimum(good, n)),
    discrete.Poisson: lambda mu: (0, np.inf),
    discrete.NegativeBinomial: lambda n, p: (0, np.inf),
    discrete.Geometric: lambda p: (1, np.inf),
}


def bounds_of(rv: Variable) -> Bounds:
    """Expressions in the model's random variables for the ends of the support; ±inf if unknown."""
    op = rv.owner.op
    if isinstance(op, truncated.TruncatedRV):
        base, lower, upper = truncation_parts(rv)
        low, high = bounds_of(base)
        return pt.maximum(low, pt.ceil(lower)), pt.minimum(high, pt.floor(upper))
    if type(op).__name__ == "DiscreteMarkovChainRV":  # pymc-extras, which may not be installed
        return 0, rv.owner.inputs[0].shape[-1] - 1
    for distribution, bounds in _BOUNDS.items():
        if isinstance(op, distribution):
            return bounds(*op.dist_params(rv.owner))
    return -np.inf, np.inf
