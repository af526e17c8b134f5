"""Blood coagulation times under four diets: independent draws from a hierarchical posterior.

The data are from Box, Hunter and Hunter (1978), as table 11.2 of Gelman et al., Bayesian Data
Analysis. The model is y ~ N(θ[diet], σ²) and θ ~ N(μ, τ²), flat on (μ, τ, log σ). With four groups
the tail of τ is heavy, and its funnel troubles gradient samplers. RatioOfUniforms draws (τ, σ) with
θ and μ integrated out, and then those. The marginal by hand is for NumPy users.

python examples/coagulation.py
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pmx_samplers as pmxs

TIMES = {
    "A": [62, 60, 63, 59],
    "B": [63, 67, 71, 64, 65, 66],
    "C": [68, 66, 71, 67, 68, 68],
    "D": [56, 62, 60, 61, 63, 64, 63, 59],
}
COUNTS = np.array([len(times) for times in TIMES.values()], dtype=float)
MEANS = np.array([np.mean(times) for times in TIMES.values()])
WITHIN = sum(len(times) * np.var(times) for times in TIMES.values())


def log_marginal(tau: Any, sigma: Any) -> Any:
    """log p(y | τ, σ) up to a constant, for numbers or PyTensor scalars."""
    weights = 1 / (tau**2 + sigma**2 / COUNTS)  # the precisions of the diets' means, given μ
    center = (weights * MEANS).sum() / weights.sum()
    between = np.log(weights).sum() - np.log(weights.sum())
    between -= (weights * (MEANS - center) ** 2).sum()
    within = -2 * (COUNTS - 1).sum() * np.log(sigma) - WITHIN / sigma**2
    return (between + within) / 2


def marginal_model() -> pm.Model:
    """The posterior of (τ, σ), which PyMC samples as (log τ, log σ)."""
    with pm.Model() as model:
        tau, sigma = pm.HalfFlat("tau"), pm.HalfFlat("sigma")
        pm.Potential("flat_on_log_sigma", -np.log(sigma))
        pm.Potential("times", log_marginal(tau, sigma))
    return model


def build_model() -> pm.Model:
    """The model as the book states it."""
    diet = np.repeat(np.arange(len(TIMES)), COUNTS.astype(int))
    with pm.Model(coords={"diet": list(TIMES)}) as model:
        mu, tau, sigma = pm.Flat("mu", initval=60), pm.HalfFlat("tau"), pm.HalfFlat("sigma")
        pm.Potential("flat_on_log_sigma", -np.log(sigma))
        theta = pm.Normal("theta", mu, tau, dims="diet")
        pm.Normal("y", theta[diet], sigma, observed=np.concatenate(list(TIMES.values())))
    return model


def main(draws: int = 10_000, output: Path = Path()) -> dict[str, np.ndarray]:
    """Print the posterior quantiles, save a figure in `output`, and return the draws."""
    with build_model():
        step = pmxs.RatioOfUniforms(["tau", "sigma"], integrate_out=["mu", "theta"])
        idata = pm.sample(draws, tune=0, chains=2, cores=1, step=step, random_seed=1)
    posterior = {name: idata.posterior[name].values.ravel() for name in ("tau", "sigma", "mu")}
    for diet in TIMES:
        posterior[f"theta[{diet}]"] = idata.posterior["theta"].sel(diet=diet).values.ravel()

    levels = (0.025, 0.25, 0.5, 0.75, 0.975)
    print(" " * 10 + "".join(f"{level:>8.1%}" for level in levels))
    for name, values in posterior.items():
        print(f"{name:<10}" + "".join(f"{q:8.2f}" for q in np.quantile(values, levels)))
    print(f"Accepted {1 / idata.sample_stats['proposals'].values.mean():.2f} on (log τ, log σ).\n")

    # The same without PyMC, and on the original scale, where the tail of τ calls for r = 1.
    sampler = pmxs.random.RatioOfUniformsSampler(
        lambda x: log_marginal(*x) - np.log(x[1]), init=[1.0, 1.0], bounds=(0, None)
    )
    print(sampler)
    ax = sampler.plot(rng=1, names=["τ, between diets", "σ, within a diet"])
    ax.figure.savefig(output / "coagulation.png", dpi=150)
    plt.close(ax.figure)
    return posterior


if __name__ == "__main__":
    main()
