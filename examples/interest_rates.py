"""How often has the US real interest rate changed its level or its spread, and when?

The data are the three-month Treasury bill rate less inflation, from 1959 to 2009, from the Federal
Reserve Bank of St. Louis and the Bureau of Labor Statistics, as shipped with statsmodels. Garcia
and Perron (1996) found changes in 1973 and 1981.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from statsmodels.datasets import macrodata

import pmx_samplers as pmxs


def main(draws: int = 1000, output: Path = Path()) -> None:
    rate = macrodata.load_pandas().data["realint"].to_numpy()[1:]  # the first has no inflation
    dates = pd.date_range("1959-04-01", periods=rate.size, freq="QS")
    with pm.Model(coords={"date": dates, "start": dates[1:]}):
        change = pm.Bernoulli("change", pm.Beta("hazard", 1, 40), dims="start")
        segment = pt.concatenate([[0], change.cumsum()])
        variance = pm.InverseGamma("variance", 2, 4, shape=rate.size)
        level = pm.Normal("level", 1, 2 * pt.sqrt(variance))
        pm.Normal("rate", level[segment], pt.sqrt(variance)[segment], observed=rate, dims="date")

        print(pmxs.explain())
        # Most indicators never change, and R-hat is undefined for those.
        idata = pm.sample(
            draws, step=pmxs.auto_steps(), cores=1, random_seed=1, compute_convergence_checks=False
        )

    changes = idata.posterior["change"]
    low, high = np.quantile(changes.sum("start"), [0.05, 0.95]).astype(int)
    print(f"\nThere were {low} to {high} changes. The likeliest starts of a new regime:")
    print(changes.mean(("chain", "draw")).to_series().nlargest(5).sort_index().round(2).to_string())

    figure = pmxs.plot_changepoint(idata, "change", ylabel="real interest rate (%)")
    figure.savefig(output / "interest_rates.png", dpi=120)
    print(f"Saved {output / 'interest_rates.png'}")


if __name__ == "__main__":
    main()
