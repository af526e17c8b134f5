"""Calm and turbulent quarters of the US economy, as the states of a hidden Markov chain.

The data are real GDP from 1959 to 2009, from the Federal Reserve Bank of St. Louis, as shipped
with statsmodels.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from statsmodels.datasets import macrodata

import pmx_samplers as pmxs


def main(draws: int = 1000, output: Path = Path()) -> None:
    quarters = macrodata.load_pandas().data
    growth = 100 * np.diff(np.log(quarters["realgdp"]))
    year = (quarters["year"] + (quarters["quarter"] - 1) / 4).to_numpy()[1:]
    with pm.Model(coords={"regime": ["calm", "turbulent"], "next": ["calm", "turbulent"]}):
        moves = pm.Dirichlet("moves", [[9, 1], [1, 9]], dims=("regime", "next"))
        mean = pm.Normal("mean", 0.8, 1, dims="regime")
        # The order says which regime is the calm one.
        ordered = pm.distributions.transforms.ordered
        log_spread = pm.Normal(
            "log_spread", 0, 1, dims="regime", transform=ordered, initval=[-1, 0]
        )
        state = pm.Categorical("state", [0.5, 0.5], shape=growth.size)
        pm.Potential("chain", pm.math.log(moves[state[:-1], state[1:]]))
        pm.Normal("growth", mean[state], pm.math.exp(log_spread)[state], observed=growth)

        print(pmxs.explain())
        # Some states never change, and R-hat is undefined for those.
        idata = pm.sample(
            draws, step=pmxs.auto_steps(), cores=1, random_seed=1, compute_convergence_checks=False
        )

    print(az.summary(idata, var_names=["moves", "mean", "log_spread"], round_to=2).to_string())
    turbulent = idata.posterior["state"].mean(("chain", "draw")).values
    calm_since = year[(year < 1990) & (turbulent > 0.5)].max()
    print(f"\nThe long turbulence ended in {int(calm_since)}.")

    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 4.5), layout="constrained")
    top.plot(year, growth, color="0.3", linewidth=1)
    top.set_ylabel("growth (% a quarter)")
    bottom.fill_between(year, turbulent, step="mid", alpha=0.7, linewidth=0)
    bottom.set(xlabel="year", ylabel="P(turbulent)", ylim=(0, 1))
    figure.savefig(output / "hidden_markov.png", dpi=120)
    print(f"Saved {output / 'hidden_markov.png'}")


if __name__ == "__main__":
    main()
