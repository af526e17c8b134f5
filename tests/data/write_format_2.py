"""Write format_2_pymc*.pickle. Run it with commit 99784de installed, under each PyMC.

Between them the steps hold every kind of tuning state of that commit.
"""

import sys
from pathlib import Path

import arviz as az
import cloudpickle
import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pmx_samplers as pmxs

Y, T = np.array([4, 5, 4, 3, 5, 1, 0, 1, 0, 1]), np.arange(10)


def path():
    tau, noise = pm.Gamma("tau", 3, 1), pm.Gamma("noise", 4, 4)
    precision = tau * pmxs.Tridiagonal(np.full(10, 2.0), np.full(9, -0.9))
    x = pmxs.PrecisionMvNormal("x", 0, precision=precision)
    pm.Normal("y", x, noise, observed=np.sin(T))
    return [pmxs.PrecisionGibbs(x), pmxs.ConjugateGibbs(tau), pmxs.RatioOfUniforms(noise)]


def intrinsic():
    tau, steps = pm.Gamma("tau", 8, 1), np.diff(np.eye(10), axis=0)
    x = pmxs.PrecisionMvNormal(
        "x", precision=tau * pmxs.Banded.from_matrix(steps.T @ steps), nullity=1
    )
    pm.Poisson("y", pt.exp(x), observed=Y)
    return [pmxs.LatentGaussian(x, hyperparameters=tau)]


def marginal():
    scale = pm.Gamma("scale", 3, 2)
    x = pm.Normal("x", 0, scale, shape=2)
    pm.Normal("y", x[T % 2], 3, observed=Y)
    return [pmxs.RatioOfUniforms(scale, box_cox=0.5, integrate_out=[x, pm.Normal("next", x[0])])]


def bins():
    fixed, shift = pm.Laplace("fixed", 0, 1), pm.Laplace("shift", 0, 1)
    z = pm.Bernoulli("z", 0.5, shape=3)
    pm.Normal("y", 2 * z + shift, observed=[0.1, 2.2, 1.0])
    return [pmxs.PiecewiseRejection([fixed, shift], bins=10), pmxs.CategoricalGibbs(z)]


def windows():
    pm.Normal("y", n := pm.Poisson("n", 3), 4, observed=Y)
    return [pmxs.CategoricalGibbs(n, windows=True)]


def summed():
    x, z = pm.Gamma("x", 3, 2), pm.Bernoulli("z", 0.4, shape=2)
    pm.Poisson("y", x * (1 + z[T % 2]), observed=Y)
    return [pmxs.CompiledNUTS(x, integrate_out=z, target_accept=0.9, max_treedepth=8)]


def two_signs():
    pm.Normal("y", (x := pm.Normal("x", 0.3, 2)) ** 2, 0.3, observed=4.0)
    return [pmxs.CompiledNUTS(x)]


def carried():
    z, r = pm.Bernoulli("z", 0.5), pm.LogNormal("r", 1, 2, shape=2)
    pm.Poisson("y", r[z], observed=Y)
    return [pmxs.CategoricalGibbs(z, carry=r), pmxs.CompiledNUTS(r)]


def one_change():
    k, r = pm.DiscreteUniform("k", 0, 8), pm.Gamma("r", 2, 1, shape=2)
    pm.Poisson("y", pt.switch(T <= k, r[0], r[1]), observed=Y)
    return [pmxs.ChangePointGibbs(k, integrate_out=r)]


def carried_changes():
    k, r = pm.DiscreteUniform("k", 0, 8, shape=2), pm.LogNormal("r", 1, 1, shape=3)
    pm.Poisson("y", r[(T[:, None] > k).sum(axis=1)], observed=Y)
    return [pmxs.ChangePointGibbs(k, carry=r), pmxs.CompiledNUTS(r)]


def knots():
    k, b = pm.DiscreteUniform("k", 0, 8, shape=2), pm.Normal("b", shape=2)
    pm.Normal("y", 4 + pt.maximum(T[:, None] - k, 0) @ b, 2, observed=Y)
    return [pmxs.ChangePointGibbs(k, integrate_out=b)]


def indicators():
    change, r = pm.Bernoulli("change", 0.2, shape=10), pm.Gamma("r", 3, 1, shape=11)
    pm.Poisson("y", r[change.cumsum()], observed=Y)
    return [pmxs.ChangePointGibbs(change, integrate_out=r)]


def carried_indicators():
    change, r = pm.Bernoulli("change", 0.2, shape=10), pm.LogNormal("r", 1, 0.7, shape=11)
    pm.Poisson("y", r[change.cumsum()], observed=Y)
    return [pmxs.ChangePointGibbs(change), pmxs.CompiledNUTS(r)]


def switch_time():
    pm.Poisson("y", pt.switch(T <= (tau := pm.Normal("tau", 5, 2)), 2.5, 1.5), observed=Y)
    return [pmxs.ChangePointGibbs(tau)]


def run(steps, point, count):
    for _ in range(count):
        for step in steps:
            point, _ = step.step(point)
        yield point


pytensor.config.traceback__limit = 0  # or each variable would hold the paths of this machine
parts = [path, intrinsic, marginal, bins, windows, summed, two_signs, carried, one_change]
parts += [carried_changes, knots, indicators, carried_indicators, switch_time]
with pm.Model() as model:
    steps = []
    for part in parts:
        with pm.Model(part.__name__):
            steps += part()
for step, rng in zip(steps, np.random.default_rng(0).spawn(len(steps)), strict=True):
    step.set_rng(rng)
*_, point = run(steps, model.initial_point(), 600)
for step in steps:
    step.stop_tuning()
draws = list(run(steps, point, 40_000))
columns = {name: np.array([x[name].ravel() for x in draws], float).T for name in point}

Ratio, Piecewise = pmxs.random.RatioOfUniformsSampler, pmxs.random.PiecewiseRejectionSampler
samplers = {  # each is of a standard exponential, but for a tail of e⁻³⁰
    "ratio": Ratio(np.negative, 1.0, bounds=(0, None)),
    "ratio with a power": Ratio(np.negative, 1.0, bounds=(0, None), box_cox="auto"),
    "ratio with a transform": Ratio(np.negative, 0.0, transform=(np.exp, np.positive)),
    "ratio compiled": Ratio(numba.njit(lambda x: -x), 1.0, bounds=(0, None)),
    "piecewise": Piecewise(np.negative, (0, 30), bins=10),
    "table": Piecewise.from_table(x := np.linspace(0, 30, 301), np.exp(-x), bins=10),
}
saved = {
    "model and steps": cloudpickle.dumps((model, steps)),
    "states": cloudpickle.dumps([step.sampling_state for step in steps]),
    "samplers": cloudpickle.dumps(samplers),
    "point": draws[-1],
    "logp": float(model.compile_logp()(draws[-1])),
    "means": {name: x.mean(axis=1) for name, x in columns.items()},
    "errors": {
        name: np.array([float(np.squeeze(az.mcse(row[None], method="mean"))) for row in x])
        for name, x in columns.items()
    },
}
pickled = cloudpickle.dumps(saved)
for folder in (sys.prefix, str(Path(__file__).parent)):  # they are in the code of local functions
    pickled = pickled.replace(folder.encode(), b"_" * len(folder.encode()))
Path(__file__).with_name(f"format_2_pymc{pm.__version__[0]}.pickle").write_bytes(pickled)
