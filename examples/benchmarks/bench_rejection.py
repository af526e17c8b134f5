"""The ratio of uniforms and piecewise rejection, beside SciPy's samplers and PyMC's steps."""

import math
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace

import numba
import numpy as np
import pymc as pm
from coagulation import marginal_model
from harness import Row, benchmark, duration, efficiency, seconds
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
    theirs = seconds(partial(scipys.rvs, DRAWS)) / DRAWS
    yield Row("normal: SciPy's RatioUniforms, given the box", duration(theirs))
    compiled = RatioOfUniformsSampler(numba.njit(lambda x: -0.5 * x * x), 0.0)
    ours = seconds(partial(compiled.rvs, DRAWS, rng)) / DRAWS
    yield Row("normal: a Numba logf", duration(ours), ours / theirs, at_most=3)
    plain = RatioOfUniformsSampler(lambda x: -0.5 * x * x, 0.0)
    yield Row("normal: a Python logf", duration(seconds(partial(plain.rvs, 10_000, rng)) / 10_000))


@benchmark
def ratio_of_uniforms_acceptance() -> Iterator[Row]:
    for d in range(1, 7):
        theory = (math.pi * math.e / (d + 2) / 2) ** (d / 2) / (1 + d / 2)
        for correlation in (0.0, 0.95)[: min(d, 2)]:
            precision = np.linalg.inv(correlation + (1 - correlation) * np.eye(d))
            sampler = RatioOfUniformsSampler(partial(_quadratic, precision), np.ones(d))
            sampler.rvs(20_000, rng=0)
            rate = sampler.acceptance_rate
            what = f"normal, d = {d}, correlation {correlation}: theory {theory:.3f}"
            yield Row(what, f"{rate:.3f}", rate / theory, at_least=0.95)


def _quadratic(precision: np.ndarray, x: np.ndarray) -> float:
    return -0.5 * x @ precision @ x


@benchmark
def coagulation() -> Iterator[Row]:
    model, names = marginal_model(), ["tau", "sigma"]
    ours = efficiency(model, names, step=pmxs.RatioOfUniforms(names, model=model))
    yield Row("RatioOfUniforms", str(ours))
    for sampler, label, target in (("pymc", "PyMC's NUTS", 20), ("nutpie", "nutpie", 1)):
        theirs = efficiency(model, names, nuts_sampler=sampler)
        yield Row(f"over {label}", str(theirs), ours.per_second / theirs.per_second, target)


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
    yield Row("(σ, ν) of a Student's t, n = 50: pm.Slice", str(theirs))
    yield Row("RatioOfUniforms", str(ours), ours.per_second / theirs.per_second, at_least=3)


@benchmark
def piecewise_rejection() -> Iterator[Row]:
    rng, (energy, counts) = np.random.default_rng(0), spectrum()
    # Inversion cannot cross a stretch of zeros, and costs the same for any density that it takes.
    smooth = PchipInterpolator(energy, np.exp(-0.5 * ((energy - 20) / 5) ** 2))
    scipys = sampling.NumericalInversePolynomial(
        SimpleNamespace(pdf=smooth), center=20, domain=(0, 40), random_state=rng
    )
    theirs = seconds(partial(scipys.rvs, DRAWS)) / DRAWS
    yield Row("a smooth table: SciPy's NumericalInversePolynomial", duration(theirs))
    sampler = PiecewiseRejectionSampler.from_table(energy, counts)
    ours = seconds(partial(sampler.rvs, DRAWS, rng)) / DRAWS
    yield Row("the spectrum: from_table", duration(ours), ours / theirs, at_most=2)
    rate = sampler.acceptance_rate
    yield Row("the spectrum: acceptance", f"{rate:.3f}", rate, at_least=0.9)
    set_up = seconds(partial(PiecewiseRejectionSampler.from_table, energy, counts))
    yield Row("the spectrum: set-up", duration(set_up))
