"""The ratio of uniforms and piecewise rejection, beside SciPy's samplers and PyMC's steps."""

import math
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace

import numba
import numpy as np
import pymc as pm
from coagulation import marginal_model
from harness import Figure, Row, benchmark, compared, in_turn
from measures import efficiency, nutpie, raced, seconds
from scipy.interpolate import PchipInterpolator
from scipy.stats import sampling
from spectrum import spectrum

import pmx_samplers as pmxs
from pmx_samplers.random import PiecewiseRejectionSampler, RatioOfUniformsSampler

DRAWS = 1_000_000


@benchmark
def ratio_of_uniforms() -> Iterator[Row]:
    rng, side = np.random.default_rng(0), math.sqrt(2 / math.e)
    scipys = sampling.RatioUniforms(
        lambda x: np.exp(-0.5 * x * x), umax=1, vmin=-side, vmax=side, random_state=rng
    )
    compiled = RatioOfUniformsSampler(numba.njit(lambda x: -0.5 * x * x), 0.0)
    plain = RatioOfUniformsSampler(lambda x: -0.5 * x * x, 0.0)
    ours, slow, theirs = in_turn(
        "s",
        seconds(partial(compiled.rvs, DRAWS, rng), DRAWS),
        seconds(partial(plain.rvs, 10_000, rng), 10_000),
        seconds(partial(scipys.rvs, DRAWS), DRAWS),
    )
    yield compared("a normal by a Numba logf; SciPy's RatioUniforms", ours, theirs, 1 / 3)
    yield compared("by a Python logf", slow, theirs)


@benchmark
def ratio_of_uniforms_acceptance() -> Iterator[Row]:
    for d in range(1, 7):
        theory = (math.pi * math.e / (d + 2) / 2) ** (d / 2) / (1 + d / 2)
        for correlation in (0.0, 0.95)[: min(d, 2)]:
            precision = np.linalg.inv(correlation + (1 - correlation) * np.eye(d))
            sampler = RatioOfUniformsSampler(partial(_quadratic, precision), np.ones(d))
            sampler.rvs(20_000, rng=0)
            what = f"a normal of {d}, correlation {correlation}: acceptance over theory"
            yield Row(what, Figure([sampler.acceptance_rate / theory], "×"), at_least=0.95)


def _quadratic(precision: np.ndarray, x: np.ndarray) -> float:
    return -0.5 * x @ precision @ x


@benchmark
def coagulation() -> Iterator[Row]:
    model, names = marginal_model(), ["tau", "sigma"]
    ours = efficiency(model, names, step=pmxs.RatioOfUniforms(names, model=model))
    measures = ours, efficiency(model, names, nuts_sampler="pymc"), nutpie(model, names)
    exact, own, peer = in_turn("ESS/s", *measures)
    yield compared("two scales, marginal by hand; PyMC's NUTS", exact, own, 20)
    yield compared("the same; nutpie", exact, peer, 1)


@benchmark
def block_in_a_sweep() -> Iterator[Row]:
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        block = [pm.HalfNormal("sigma", 5), pm.Gamma("nu", 2, 0.1)]
        y = np.random.default_rng(0).standard_t(4, 50)
        pm.StudentT("y", mu=mu, sigma=block[0], nu=block[1], observed=y)
        rest = pmxs.RatioOfUniforms([mu])
        theirs = efficiency(model, ["sigma", "nu"], step=[pm.Slice(block), rest])
        ours = efficiency(model, ["sigma", "nu"], step=[pmxs.RatioOfUniforms(block), rest])
    yield raced("(σ, ν) of a Student t; pm.Slice", ours, theirs, 3)


@benchmark
def piecewise_rejection() -> Iterator[Row]:
    rng, (energy, counts) = np.random.default_rng(0), spectrum()
    # Inversion cannot cross a stretch of zeros, and costs the same for any density that it takes.
    smooth = PchipInterpolator(energy, np.exp(-0.5 * ((energy - 20) / 5) ** 2))
    scipys = sampling.NumericalInversePolynomial(
        SimpleNamespace(pdf=smooth), center=20, domain=(0, 40), random_state=rng
    )
    sampler = PiecewiseRejectionSampler.from_table(energy, counts)
    calls = partial(sampler.rvs, DRAWS, rng), partial(scipys.rvs, DRAWS)
    times = in_turn("s", *(seconds(call, DRAWS) for call in calls))
    yield compared("a spectrum; SciPy's NumericalInversePolynomial on a smooth table", *times, 0.5)
    yield Row("its acceptance", Figure([sampler.acceptance_rate]), at_least=0.9)
