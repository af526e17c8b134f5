"""The table of conjugate pairs. A new pair is one entry of `PAIRS`.

`kernels.families` says what the statistics (a, b) mean in each family.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from inspect import signature
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pmx_samplers.distributions.ops import BandedQuadratic
from pmx_samplers.distributions.precision_mvnormal import PrecisionMvNormal
from pmx_samplers.samplers.conjugate.kernels.families import BETA, DIRICHLET, GAMMA, NORMAL

Statistics = Callable[..., tuple[Any, Any]]


@dataclass(frozen=True)
class Prior:
    """A prior under which ``θ ** power`` is of `family`; `statistics` takes its parameters."""

    distribution: Any
    family: int
    statistics: Statistics
    power: float = 1.0

    @property
    def has_sticks(self) -> bool:
        """Whether it is of the family DIRICHLET, with statistics b."""
        return self.distribution is pm.StickBreakingWeights


def _sticks(alpha: Any, count: Any) -> tuple[Any, Any]:
    left = count.ravel()[0] - pt.arange(count.ravel()[0] + 1)
    return pt.switch(left > 0, 1.0, alpha[..., None]), pt.switch(left > 1, -1.0, 0.0)


PRIORS = (
    Prior(pm.Gamma, GAMMA, lambda alpha, scale: (alpha, 1 / scale)),
    Prior(pm.Exponential, GAMMA, lambda scale: (1, 1 / scale)),
    Prior(pm.InverseGamma, GAMMA, lambda alpha, beta: (alpha, beta), power=-1),
    Prior(pm.Beta, BETA, lambda alpha, beta: (alpha, beta)),
    Prior(pm.Uniform, BETA, lambda lower, upper: (1, 1)),  # on (0, 1) only
    Prior(pm.Normal, NORMAL, lambda mu, sigma: (1 / sigma**2, mu / sigma**2)),
    Prior(pm.Flat, NORMAL, lambda: (0, 0)),
    Prior(pm.Dirichlet, DIRICHLET, lambda a: (a, 0)),
    Prior(pm.StickBreakingWeights, DIRICHLET, _sticks),
)


class Link(Enum):
    """How the child's parameter may depend on θ, and the θ at which `statistics` is given it."""

    SCALE = auto()  # element by element c * θ[j] ** power; at θ = 1
    WHOLE = auto()  # one θ[j] ** power scales the whole matrix; at θ = 1
    BARE = auto()  # θ[j] or 1 − θ[j]; not used
    CHOSEN = auto()  # θ[j] in each cell, of which the value chooses one; not used
    AFFINE = auto()  # offset + c * θ[j]; at θ = 0


@dataclass(frozen=True)
class Pair:
    """What a child adds to (a, b). `statistics` takes its value, then its Op's parameters."""

    family: int
    child: type
    parameter: str
    link: Link
    statistics: Statistics
    power: float = 1.0

    @property
    def slot(self) -> int:
        """The place of `parameter` among the child's parameters."""
        return list(signature(self.statistics).parameters).index(self.parameter) - 1


class LogFactor:
    """Stands for the addend ``y * log(x)`` of a Potential, as if it were a child."""


def _spread(y: Any, mu: Any, sigma: Any) -> tuple[Any, Any]:
    return 0.5, 0.5 * ((y - mu) / sigma) ** 2


def _level(y: Any, mu: Any, sigma: Any) -> tuple[Any, Any]:
    return 1 / sigma**2, (y - mu) / sigma**2


def _dense_spread(y: Any, mu: Any, cov: Any) -> tuple[Any, Any]:
    residual = y - mu
    whitened = (pt.linalg.inv(cov) * residual[..., None, :]).sum(axis=-1)
    return 0.5 * y.shape[-1], 0.5 * (whitened * residual).sum(axis=-1)


def _banded_spread(y: Any, mu: Any, bands: Any, nullity: Any = 0) -> tuple[Any, Any]:
    return 0.5 * (y.shape[-1] - nullity), 0.5 * BandedQuadratic()(bands, y - mu)


def _sparse_spread(y: Any, mu: Any, pattern: Any, values: Any, nullity: Any = 0) -> tuple[Any, Any]:
    squares = BandedQuadratic()(pt.cast(pattern, "int32"), values, y - mu)
    return 0.5 * (y.shape[-1] - nullity), 0.5 * squares


def _areal_spread(y: Any, squares: Any, tau: Any) -> tuple[Any, Any]:
    """`children` gives a CAR's sum of squares in place of its other parameters."""
    return 0.5 * y.shape[-1], 0.5 * tau * squares


def _zero_sum_spread(y: Any, sigma: Any, lengths: Any) -> tuple[Any, Any]:
    return 0.5 * pt.prod(1 - 1 / lengths), 0.5 * (y / sigma) ** 2


SCALE, WHOLE, BARE, CHOSEN, AFFINE = Link

PAIRS = (
    Pair(GAMMA, pm.Poisson, "mu", SCALE, lambda y, mu: (y, mu)),
    Pair(GAMMA, pm.Exponential, "scale", SCALE, lambda y, scale: (1, y / scale), power=-1),
    Pair(GAMMA, pm.Gamma, "scale", SCALE, lambda y, alpha, scale: (alpha, y / scale), power=-1),
    Pair(GAMMA, pm.InverseGamma, "beta", SCALE, lambda y, alpha, beta: (alpha, beta / y)),
    Pair(GAMMA, pm.Laplace, "b", SCALE, lambda y, mu, b: (1, abs(y - mu) / b), power=-1),
    Pair(GAMMA, pm.Normal, "sigma", SCALE, _spread, power=-0.5),
    Pair(GAMMA, pm.HalfNormal, "sigma", SCALE, _spread, power=-0.5),
    Pair(
        GAMMA,
        pm.LogNormal,
        "sigma",
        SCALE,
        lambda y, mu, sigma: _spread(pt.log(y), mu, sigma),
        power=-0.5,
    ),
    Pair(GAMMA, pm.MvNormal, "cov", WHOLE, _dense_spread, power=-1),
    Pair(GAMMA, PrecisionMvNormal, "bands", WHOLE, _banded_spread),
    Pair(GAMMA, PrecisionMvNormal, "values", WHOLE, _sparse_spread),
    Pair(GAMMA, pm.CAR, "tau", WHOLE, _areal_spread),
    Pair(GAMMA, pm.ZeroSumNormal, "sigma", SCALE, _zero_sum_spread, power=-0.5),
    Pair(BETA, pm.Bernoulli, "p", BARE, lambda y, p: (y, 1 - y)),
    Pair(BETA, pm.Binomial, "p", BARE, lambda y, n, p: (y, n - y)),
    Pair(BETA, pm.NegativeBinomial, "p", BARE, lambda y, n, p: (n, y)),
    Pair(BETA, pm.Geometric, "p", BARE, lambda y, p: (1, y - 1)),
    Pair(BETA, pm.Categorical, "p", CHOSEN, lambda y, p: (1, 0)),
    Pair(BETA, LogFactor, "x", BARE, lambda y, x: (y, 0)),
    Pair(NORMAL, pm.Normal, "mu", AFFINE, _level),
    Pair(NORMAL, pm.LogNormal, "mu", AFFINE, lambda y, mu, sigma: _level(pt.log(y), mu, sigma)),
    Pair(DIRICHLET, pm.Categorical, "p", CHOSEN, lambda y, p: (1, 0)),
    Pair(DIRICHLET, pm.Multinomial, "p", BARE, lambda y, n, p: (y, 0)),
    Pair(DIRICHLET, LogFactor, "x", BARE, lambda y, x: (y, 0)),
)
