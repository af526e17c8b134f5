"""Fit a change point to each of 200 series on a Dask cluster.

    python examples/many_series.py [SCHEDULER_ADDRESS]

Without an address it starts a cluster on this machine. Each worker builds the model and its step
once, and swaps the counts with `pm.set_data`. Workers need pmx_samplers, and one thread each.
"""

import sys

import numpy as np
import pymc as pm
from dask.distributed import Client, LocalCluster, WorkerPlugin, get_worker

import pmx_samplers as pmxs

LENGTH = 100


class Fitter(WorkerPlugin):
    """One model and one step, for any series of `LENGTH` counts."""

    name = "fitter"

    def setup(self, worker: object = None) -> None:
        with pm.Model() as self.model:
            counts = pm.Data("counts", np.ones(LENGTH, dtype=int))
            rates, k = pm.Gamma("rates", 2, 0.5, shape=2), pm.DiscreteUniform("k", 0, LENGTH - 2)
            pm.Poisson("y", rates[(np.arange(LENGTH) > k) * 1], observed=counts)
            self.step = pmxs.ChangePointGibbs(k, integrate_out=rates)

    def fit(self, counts: np.ndarray, seed: int, draws: int) -> np.ndarray:
        """The draws of k. They are independent, so one chain without tuning is enough."""
        with self.model:
            pm.set_data({"counts": counts})
            options = {"tune": 0, "chains": 1, "quiet": True, "compute_convergence_checks": False}
            idata = pm.sample(draws, step=self.step, random_seed=seed, **options)
        return idata.posterior["k"].values[0]


def fit_on_worker(counts: np.ndarray, seed: int, draws: int) -> np.ndarray:
    return get_worker().plugins[Fitter.name].fit(counts, seed, draws)


def fit_all(client: Client, series: np.ndarray, draws: int) -> np.ndarray:
    """Series i has the seed i, so the result does not depend on who fits it."""
    client.register_plugin(Fitter())
    futures = client.map(fit_on_worker, list(series), range(len(series)), draws=draws)
    return np.array(client.gather(futures))


def fit_serially(series: np.ndarray, draws: int) -> np.ndarray:
    fitter = Fitter()
    fitter.setup()
    return np.array([fitter.fit(counts, seed, draws) for seed, counts in enumerate(series)])


def simulate(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Series whose rate triples, and the last time before it does."""
    rng = np.random.default_rng(0)
    changes = rng.integers(10, LENGTH - 10, count)
    return rng.poisson(np.where(np.arange(LENGTH) <= changes[:, None], 2, 6)), changes


def main(draws: int = 1000, count: int = 200, address: str | None = None) -> np.ndarray:
    series, changes = simulate(count)
    if address:
        with Client(address) as client:
            k = fit_all(client, series, draws)
    else:
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            k = fit_all(client, series, draws)

    low, high = np.quantile(k, [0.05, 0.95], axis=1)
    covered = np.sum((low <= changes) & (changes <= high))
    print(f"The 90% interval holds the true change in {covered} of {count} series.")
    return k


if __name__ == "__main__":
    main(address=sys.argv[1] if sys.argv[1:] else None)
