"""Photon energies from a tabulated spectrum: narrow lines, one broad band, and nothing between.

The table is synthetic. Its lines sit at the X-ray energies of iron, copper, molybdenum and silver,
with made-up intensities, and channels below a threshold read zero, as a detector's would.

python examples/spectrum.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pmx_samplers as pmxs

# Energy in keV, and intensity.
LINES = {6.40: 1.0, 7.06: 0.15, 8.05: 0.6, 8.90: 0.1, 17.48: 0.8, 19.61: 0.14, 22.16: 0.3}


def spectrum() -> tuple[np.ndarray, np.ndarray]:
    """The energy of each of 4,096 channels, and the counts in it."""
    energy = np.linspace(0, 40, 4096)
    rate = 0.04 * np.exp(-0.5 * ((energy - 31) / 1.2) ** 2)
    for line, intensity in LINES.items():
        rate += intensity * np.exp(-0.5 * ((energy - line) / 0.07) ** 2)
    counts = np.random.default_rng(0).poisson(20_000 * rate)
    return energy, np.where(counts >= 5, counts, 0)


def main(draws: int = 1_000_000, output: Path = Path()) -> np.ndarray:
    """Print the sampler, save a figure in `output`, and return the draws."""
    energy, counts = spectrum()
    sampler = pmxs.random.PiecewiseRejectionSampler.from_table(energy, counts)
    photons = sampler.rvs(draws, rng=1)
    print(sampler)
    print(f"{np.mean(counts == 0):.0%} of the channels are empty.")
    print(f"Mean energy: {photons.mean():.3f} keV drawn, ", end="")
    print(f"{np.average(energy, weights=counts):.3f} keV in the table.")

    figure, ax = plt.subplots(figsize=(10, 4), layout="constrained")
    sampler.plot(draws, rng=1, ax=ax).set(xlabel="energy (keV)")
    figure.savefig(output / "spectrum.png", dpi=150)
    plt.close(figure)
    return photons


if __name__ == "__main__":
    main()
