"""When did British coal mining become safer? One change point in yearly counts of disasters.

The data are from Jarrett (1979), A note on the intervals between coal-mining disasters,
Biometrika 66, 191–193.
"""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pmx_samplers as pmxs


def load() -> tuple[np.ndarray, np.ndarray]:
    """The years 1851–1962, and the number of disasters in each."""
    path = Path(__file__).parent / "data" / "coal.csv"
    year, disasters = np.loadtxt(path, delimiter=",", skiprows=1, dtype=int, unpack=True)
    return year, disasters


def build_model(year: np.ndarray, disasters: np.ndarray) -> pm.Model:
    """k is the last year of the early rate."""
    with pm.Model() as model:
        early = pm.Gamma("early", 4, 1)
        late = pm.Gamma("late", 1, 2)
        k = pm.DiscreteUniform("k", 1851, 1962)
        pm.Poisson("y", pm.math.switch(year <= k, early, late), observed=disasters)
    return model


def main(draws: int = 1000, output: Path = Path()) -> None:
    year, disasters = load()
    with build_model(year, disasters):
        steps = pmxs.auto_steps()
        # Sweeps take microseconds, so a second process would cost more than it saves.
        idata = pm.sample(draws, step=steps, chains=4, cores=1, random_seed=1, progressbar=False)

    print(az.summary(idata, round_to=3).to_string())
    low, median, high = np.quantile(idata.posterior["k"], [0.025, 0.5, 0.975], method="nearest")
    print(f"\nThe rate changed after {median} (posterior median; 95% interval {low}–{high}).")

    figure = pmxs.plot_changepoint(idata, "k", x=year, xlabel="year", ylabel="disasters")
    figure.savefig(output / "coal_mining.png", dpi=120)
    print(f"Saved {output / 'coal_mining.png'}")


if __name__ == "__main__":
    main()
