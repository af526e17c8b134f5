"""The level of the Nile, 1871–1970, as a random walk seen through noise.

The yearly flows at Aswan are from Cobb (1978), The problem of the Nile, by way of statsmodels.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from statsmodels.datasets import nile

import pmx_samplers as pmxs


def main(draws: int = 1000, output: Path = Path()) -> None:
    data = nile.load().data
    with pm.Model(coords={"year": data["year"].astype(int)}):
        drift, noise = pm.HalfNormal("drift", 100), pm.HalfNormal("noise", 300)
        start = pm.Normal.dist(1000, 500)
        level = pm.GaussianRandomWalk("level", sigma=drift, init_dist=start, dims="year")
        pm.Normal("flow", level, noise, observed=data["volume"], dims="year")

        # PrecisionGibbs(level) alone is the simulation smoother. With the path integrated out,
        # the scales do not wait on it, and all draws are independent.
        step = pmxs.RatioOfUniforms([drift, noise], integrate_out=level)
        idata = pm.sample(draws, tune=100, step=step, chains=4, cores=1, random_seed=1)

    print(az.summary(idata, var_names=["drift", "noise"], round_to=1).to_string())
    low, middle, high = np.quantile(idata.posterior["level"], [0.05, 0.5, 0.95], axis=(0, 1))
    figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
    axes.plot(data["year"], data["volume"], ".", color="0.4", label="flow")
    axes.plot(data["year"], middle, label="level, with its 90% interval")
    axes.fill_between(data["year"], low, high, alpha=0.25)
    axes.set(xlabel="year", ylabel="flow (10⁸ m³)")
    axes.legend(frameon=False)
    figure.savefig(output / "nile.png", dpi=120)
    print(f"Saved {output / 'nile.png'}")


if __name__ == "__main__":
    main()
