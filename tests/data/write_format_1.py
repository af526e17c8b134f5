"""Write format_1_pymc*.pickle. Run it with commit 9cb5810 installed, under each PyMC."""

import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytensor

import pmx_samplers as pmxs

pytensor.config.traceback__limit = 0  # or each variable would hold the paths of this machine
t, rng = np.arange(12), np.random.default_rng(0)
with pm.Model() as plain:
    pm.Normal("y", pm.Gamma("x", 2, 1), observed=1.0)
with pm.Model() as model:
    tau, noise = pm.Gamma("tau", 3, 1), pm.HalfNormal("noise", 1)
    precision = tau * pmxs.Tridiagonal(np.full(12, 2.0), np.full(11, -0.9))
    path = pmxs.PrecisionMvNormal("path", 0, precision=precision)
    pm.Normal("y", path, noise, observed=np.sin(t))
    k, rates = pm.DiscreteUniform("k", 0, 10), pm.Gamma("rates", 2, 1, shape=2)
    pm.Poisson("counts", pm.math.switch(t <= k, rates[0], rates[1]), observed=6 * (t > 4))
    z, shift = pm.Bernoulli("z", 0.5, shape=3), pm.Laplace("shift", 0, 1)
    pm.Normal("w", 2 * z + shift, observed=[0.1, 2.2, 1.0])
    steps = [
        pmxs.PrecisionGibbs(path),
        pmxs.ConjugateGibbs(tau),
        pmxs.RatioOfUniforms(noise),
        pmxs.ChangePointGibbs(k, integrate_out=rates),
        pmxs.CategoricalGibbs(z),
        pmxs.PiecewiseRejection(shift, bins=10),
    ]
point, draws = model.initial_point(), []
for step, own in zip(steps, rng.spawn(len(steps)), strict=True):
    step.set_rng(own)
for sweep in range(20_100):
    for step in steps:
        point, _ = step.step(point)
    draws.append(point)
    if sweep == 99:
        for step in steps:
            step.stop_tuning()
saved = {
    "plain model": cloudpickle.dumps(plain),
    "model and steps": cloudpickle.dumps((model, steps)),
    "states": cloudpickle.dumps([step.sampling_state for step in steps]),
    "point": point,
    "logp": float(model.compile_logp()(point)),
    "means": {name: np.mean([draw[name] for draw in draws], axis=0) for name in point},
}
name = f"format_1_pymc{pm.__version__[0]}.pickle"
prefix = sys.prefix.encode()  # it is in the code objects of PyTensor's local functions
pickled = cloudpickle.dumps(saved).replace(prefix, b"_" * len(prefix))
Path(__file__).with_name(name).write_bytes(pickled)
