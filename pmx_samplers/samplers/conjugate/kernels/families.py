"""Draws from conjugate posteriors, on scales where nothing underflows.

Each element has two statistics (a, b), the sums of the contributions of its prior and children.

| family | posterior                      | drawn as |
|--------|--------------------------------|----------|
| GAMMA  | Gamma(shape a, rate b)         | log      |
| BETA   | Beta(a, b)                     | logit    |
| NORMAL | Normal(mean b/a, precision a)  | itself   |

Elements of the family DIRICHLET come in runs, each of which is Dirichlet(a). If they are a broken
stick, b is the power of what is left after an element (Connor and Mosimann 1969).

Diaconis and Ylvisaker (1979), Conjugate priors for exponential families, Ann. Statist. 7, 269–281.
"""

from typing import Any, NamedTuple

import numpy as np

from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import generator, inlined_kernel, kernel

GAMMA, BETA, NORMAL, DIRICHLET = range(4)

# From the scale of the draw to that of PyMC's value variable.
SAME, NEGATED, EXP, EXP_NEGATED, SIGMOID = range(5)


class Contributions(NamedTuple):
    """A callback that fills three arrays: ``(a[i], b[i])`` goes to ``targets[i]``, unless −1."""

    handle: np.ndarray
    targets: np.ndarray
    a: np.ndarray
    b: np.ndarray


class Parameters(NamedTuple):
    """The elements to draw. A row of `kinds` is (family, scale); one of `statistics` is (a, b).

    `limits` holds the value variable's smallest positive number, its largest number, and its
    largest number below 1: an untransformed draw is rounded into the open support.
    """

    kinds: np.ndarray
    statistics: np.ndarray
    values: np.ndarray
    limits: np.ndarray


@kernel
def gather_statistics(contributions: Contributions, statistics: np.ndarray) -> None:
    """Run the callback, and sum its contributions by element."""
    run(contributions.handle)
    statistics.fill(0.0)
    for i, target in enumerate(contributions.targets):
        if target >= 0:
            statistics[target, 0] += contributions.a[i]
            statistics[target, 1] += contributions.b[i]


@kernel
def log_gamma_draw(shape: float, rng: np.random.Generator) -> float:
    """The log of a Gamma(shape, 1) draw. At shape 0.001 half the draws themselves are 0."""
    if shape > 1.0:
        return np.log(rng.standard_gamma(shape))
    return np.log(rng.standard_gamma(shape + 1.0)) - rng.standard_exponential() / shape


@kernel
def is_proper(family: int, a: float, b: float) -> bool:
    """Whether these statistics make a distribution."""
    return 0.0 < a < np.inf and abs(b) < np.inf and (b > 0.0 or family == NORMAL)


@inlined_kernel
def log_normaliser(family: int, a: Any, b: Any, functions: Any) -> Any:
    """The log integral of exp(a·T₁ + b·T₂), for the sufficient statistics T of `densities`.

    Kernels and graphs share it: `functions` is the module of their `log` and `gammaln`. A normal's
    lacks its constant, and a Dirichlet's is the sum of its elements' less that of their total.
    """
    if family == NORMAL:
        return 0.5 * (b * b / a - functions.log(a))
    if family == GAMMA:
        return functions.gammaln(a) - a * functions.log(b)
    if family == BETA:
        return functions.gammaln(a) + functions.gammaln(b) - functions.gammaln(a + b)
    return functions.gammaln(a)


@kernel
def rescale(x: float, scale: int, limits: np.ndarray) -> float:
    """A draw as PyMC's value variable holds it."""
    if scale in (NEGATED, EXP_NEGATED):
        x = min(-x, np.log(limits[1]) - 1.0)  # an infinite variance would give NaN in the model
    if scale in (EXP, EXP_NEGATED):
        return min(max(np.exp(x), limits[0]), limits[1])
    if scale == SIGMOID:
        return min(max(1.0 / (1.0 + np.exp(-x)), limits[0]), limits[2])
    return x


@kernel
def draw_parameters(
    contributions: Contributions, parameters: Parameters, stream: np.ndarray
) -> int:
    """Draw every element. Return −1, or an element whose posterior is not proper."""
    rng = generator(stream)
    gather_statistics(contributions, parameters.statistics)
    for i in range(parameters.values.size):
        family, a, b = (
            parameters.kinds[i, 0],
            parameters.statistics[i, 0],
            parameters.statistics[i, 1],
        )
        if not is_proper(family, a, b):
            return i
        if family == NORMAL:
            x = b / a + rng.standard_normal() / np.sqrt(a)
        else:
            x = log_gamma_draw(a, rng)
            x -= np.log(b) if family == GAMMA else log_gamma_draw(b, rng)
        parameters.values[i] = rescale(x, parameters.kinds[i, 1], parameters.limits)
    return -1


@kernel
def draw_simplexes(
    contributions: Contributions, parameters: Parameters, length: int, stream: np.ndarray
) -> int:
    """Draw Dirichlet(a) for each run of `length` elements; return as `draw_parameters` does.

    With the scale SAME the values are PyMC's simplex transform: the centred logs, but the last.
    """
    rng = generator(stream)
    gather_statistics(contributions, parameters.statistics)
    logs, transformed = np.empty(length), parameters.kinds[0, 1] == SAME
    kept, statistics = length - 1 if transformed else length, parameters.statistics
    for row in range(len(statistics) // length):
        # From the end. What is left has the log `left`, and is Gamma(`rest`) beside the next one.
        mean, left, rest, is_broken = 0.0, -np.inf, 0.0, False
        for i in range(length):
            is_broken |= statistics[row * length + i, 1] != 0.0
        for i in range(length - 1, -1, -1):
            a, b = statistics[row * length + i, 0], statistics[row * length + i, 1]
            if not is_proper(GAMMA, a, 1.0):
                return row * kept
            logs[i] = log_gamma_draw(a, rng)
            if is_broken and i < length - 1:
                rest += statistics[row * length + i + 1, 0] + b
                logs[i] += left - log_gamma_draw(rest, rng)
            mean += logs[i] / length
            if is_broken or not transformed:
                left = np.logaddexp(left, logs[i])
        for i in range(kept):
            x = logs[i] - (mean if transformed else left)
            parameters.values[row * kept + i] = (
                x if transformed else rescale(x, EXP, parameters.limits)
            )
    return -1
