"""The logp of ordered logistic data from the two cut points around each observation.

PyMC's has the chances of all categories, as differences that lose their digits in the upper tail.
"""

from contextlib import suppress
from itertools import product

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable, equal_computations

from pmx_samplers._compat import stock_op
from pmx_samplers.graph import ops


def ordinal_logp(model: pm.Model, rv: Variable) -> Variable | None:
    """In the model's random variables; None if the variable is of another kind.

    σ(a) − σ(b) = σ(a) σ(−b) (1 − exp(b − a)), and the last factor is free of the predictor.
    """
    is_data = rv in model.observed_RVs and isinstance(stock_op(rv), pm.Categorical)
    if not (is_data and (found := _parameters(*rv.owner.op.dist_params(rv.owner)))):
        return None
    (eta, cuts), y = found, model.rvs_to_values[rv]
    count = cuts.shape[-1]
    rows = count * pt.arange(cuts.size // count).reshape(cuts.shape[:-1], ndim=cuts.ndim - 1)
    gaps = cuts[..., :-1] - cuts[..., 1:]
    widths = pt.concatenate([pt.zeros_like(cuts[..., :1]), pt.log1mexp(gaps)], axis=-1)
    above, below = (rows + pt.clip(x, 0, count - 1) for x in (y, y - 1))
    logp = pt.switch(y < count, widths.ravel()[above] - pt.softplus(eta - cuts.ravel()[above]), 0)
    logp -= pt.switch(y > 0, pt.softplus(cuts.ravel()[below] - eta), 0)
    logp = pt.switch((y < 0) | (y > count), -np.inf, logp)
    return check_parameters(logp, gaps <= 0, msg="the cut points are in order")


def _parameters(chances: Variable) -> tuple[Variable, Variable] | None:
    """The predictor and the cut points, if PyMC makes just these chances of them."""
    x = chances
    while x.owner and not isinstance(ops.scalar_op(x), ps.Sigmoid):
        x = x.owner.inputs[-2 if isinstance(x.owner.op, pt.basic.Join) else 0]
    if not (x.owner and isinstance(ops.scalar_op(x := x.owner.inputs[0]), ps.Sub)):
        return None
    for cuts, eta in product(*map(_unexpanded, x.owner.inputs)):
        with suppress(ValueError, IndexError):  # their shapes do not fit
            again = pm.OrderedLogistic.compute_p(eta, cuts)
            if equal_computations(_unexpanded(chances)[-1:], [again]):
                return eta, cuts
    return None


def _unexpanded(x: Variable) -> list[Variable]:
    """It, and what it was before each addition of axes, or copy for a Deterministic."""
    is_copy = isinstance(ops.scalar_op(x), ps.Identity) or isinstance(ops.op_of(x), ViewOp)
    is_expanded = is_copy or getattr(ops.op_of(x), "is_expand_dims", False)
    return [x, *(_unexpanded(x.owner.inputs[0]) if is_expanded else ())]
