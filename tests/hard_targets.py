"""Densities that defeat a search, with their quantiles by quadrature, and the verdict on a run.

All are one formula. Its numbers are a model's observations, so one compiled graph serves them all.
"""

import functools
import warnings
from dataclasses import dataclass

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate

import pmx_samplers as pmxs
from tests.helpers import Redraw, run_steps

SETTINGS = ("alone", "block", "sweep", "label", "carried")
"""x has no partner; one in its own step; one in another; a discrete one; one that shifts it."""

BINS = 10


@dataclass(frozen=True)
class Target:
    """A density of z = x / `unit`, and a partner w ~ N(bend·s, exp(funnel·s)), s = 8 tanh(z/8).

    Each of three modes is exp(−|u|^power), or (1 + u²)^power if that is negative, times its
    `masses` over its width. The log density jumps by `jumps` at `places`, and has a cosine of the
    `ripple` amplitude and frequency. With a `terrace`, z is rounded down to its multiples first.
    """

    centers: tuple = (0.3, 0.3, 0.3)
    widths: tuple = (1.0, 1.0, 1.0)
    powers: tuple = (2.0, 2.0, 2.0)
    masses: tuple = (1.0, 1.0, 1.0)
    places: tuple = (0.0, 0.0, 0.0)
    jumps: tuple = (0.0, 0.0, 0.0)
    ripple: tuple = (0.0, 1.0)
    terrace: float = 0.0
    walls: tuple = (-np.inf, np.inf)
    unit: float = 1.0
    bend: float = 0.5
    funnel: float = 0.0

    @property
    def numbers(self):
        return np.hstack(list(vars(self).values()))

    @functools.cache  # noqa: B019
    def quantiles(self):
        """The inner edges of BINS bins of equal mass."""
        grids = [c + w * np.sinh(np.linspace(-25, 25, 40_001)) for c, w in self._modes()]
        grids += [np.linspace(-60, 60, 200_001)]
        close = 1e-9 * np.sinh(np.linspace(-20, 20, 40_000))  # mass can pile up against an edge
        grids += [x + close for x in (*self.places, *self.walls) if np.isfinite(x)]
        z = np.unique(np.hstack(grids))
        with np.errstate(all="ignore"):
            logf = log_density(np, self.numbers, z[:, None])
        cumulative = integrate.cumulative_trapezoid(np.exp(logf - logf.max()), z, initial=0)
        return np.interp(np.arange(1, BINS) / BINS, cumulative / cumulative[-1], z)

    def _modes(self):
        return zip(self.centers, self.widths, strict=True)


def log_density(xp, numbers, z):
    """In NumPy or PyTensor; `z` has a last axis of length 1."""
    centers, widths, powers, masses, places, jumps = (numbers[i : i + 3] for i in range(0, 18, 3))
    amplitude, frequency, terrace, lower, upper = (numbers[i] for i in range(18, 23))
    u = (xp.where(terrace > 0, xp.floor(z / terrace) * terrace, z) - centers) / widths
    modes = xp.where(powers > 0, -(xp.abs(u) ** powers), powers * xp.log1p(u * u))
    modes, z = modes + xp.log(masses / widths), z[..., 0]
    logf = xp.logaddexp(xp.logaddexp(modes[..., 0], modes[..., 1]), modes[..., 2])
    logf += (jumps * (z[..., None] > places)).sum(axis=-1) + amplitude * xp.cos(frequency * z)
    return xp.where((lower < z) & (z < upper), logf, -np.inf)


TARGETS = {
    "jumps": Target(widths=(3, 3, 3), places=(-1, 0.5, 2), jumps=(4, -3.5, 0.7)),
    "kinks": Target(centers=(-1, 0.4, 3), widths=(0.5, 0.2, 1), powers=(1, 0.6, 1)),
    "plateaus": Target(widths=(2, 2, 2), terrace=0.7),
    "a flat top": Target(widths=(50, 50, 50), powers=(40, 40, 40), bend=0.1),
    "walls": Target(centers=(3, 3, 3), walls=(-0.5, 0.8)),
    "modes": Target(centers=(-9, 0.5, 14), widths=(0.3, 1, 2), masses=(1, 0.5, 2), bend=0.1),
    "narrow modes": Target(centers=(-2, 2, 2), widths=(1e-4, 3e-4, 3e-4), bend=0.1),
    "spikes": Target(centers=(-18, -10, 2), widths=(0.1, 0.007, 0.6), bend=0.1),
    "periodic": Target(widths=(8, 8, 8), ripple=(6, 3), bend=0.1),
    "heavy tails": Target(powers=(-0.8, -0.8, -0.8), bend=0.1),
    "a funnel": Target(widths=(4, 4, 4), bend=0, funnel=0.5),
    "tiny": Target(centers=(-3, 0.5, 4), unit=1e-12),
    "huge": Target(centers=(-3, 0.5, 4), unit=1e12),
    "tiny jumps": Target(widths=(2, 2, 2), terrace=0.7, walls=(-2, 9), unit=1e-12),
    "huge modes": Target(centers=(-9, 0.5, 14), widths=(0.3, 1, 2), unit=1e12, bend=0.1),
}


def random_target(rng):
    """Any of the difficulties, each with a chance of about a third."""

    def maybe(hard, plain):
        return hard if rng.random() < 0.35 else plain

    width = 10 ** rng.uniform(-0.5, 0.7)
    widths = maybe(width * 10 ** rng.uniform(-2, 0, 3), np.full(3, width))
    return Target(
        centers=tuple(maybe(rng.normal(0, 8, 3), np.full(3, rng.normal()))),
        widths=tuple(widths),
        powers=tuple(maybe(rng.choice([-2, -1, -0.8, 0.6, 1, 2, 8], 3), np.full(3, 2.0))),
        masses=tuple(rng.uniform(0.3, 1, 3)),
        places=tuple(rng.normal(0, 2, 3)),
        jumps=tuple(maybe(rng.normal(0, 3, 3), np.zeros(3))),
        ripple=(maybe(rng.uniform(1, 8), 0.0), rng.uniform(1, 10)),
        terrace=maybe(widths.min() * rng.uniform(0.2, 1.5), 0.0),
        walls=(maybe(-rng.exponential(3), -np.inf), maybe(rng.exponential(3), np.inf)),
        unit=maybe(10 ** rng.uniform(-12, 12), 1.0),
        bend=maybe(rng.uniform(0, 1), 0.1),
        funnel=maybe(rng.uniform(-0.5, 0.5), 0.0),
    )


def _logp(numbers, x, w, setting):
    z = x / numbers[23] - (w if setting == "carried" else 0.0)
    logp = log_density(pt, numbers, z[None])
    if setting in ("block", "sweep"):
        s = 8 * pt.tanh(z / 8)
        logp += -0.5 * (w - numbers[24] * s) ** 2 * pt.exp(-2 * numbers[25] * s) - numbers[25] * s
    return logp


def build(target, setting):
    with pm.Model() as model:
        numbers = pm.Flat("held", observed=pm.Data("numbers", target.numbers))
        x, w = pm.Flat("x"), 0.0 if setting in ("alone", "label") else pm.Flat("w")
        if setting == "label":
            pm.Bernoulli("w", 0.5 + 0.4 * pt.tanh(x / numbers[23]), initval=0)
        pm.Potential("target", _logp(numbers, x, w, setting))
    return model


def partners(target, setting):
    """The rest of a sweep, in closed form: it draws w, and may carry x along with it."""

    def label(point, rng):
        return int(rng.random() < 0.5 + 0.4 * np.tanh(point["x"] / target.unit))

    def bent(point, rng):
        s = 8 * np.tanh(point["x"] / target.unit / 8)
        return rng.normal(target.bend * s, np.exp(target.funnel * s))

    carried = [
        Redraw("x", lambda point, _: point["x"] - target.unit * point["w"]),
        Redraw("w", lambda _, rng: rng.normal()),
        Redraw("x", lambda point, _: point["x"] + target.unit * point["w"]),
    ]
    steps = {"label": [Redraw("w", label)], "sweep": [Redraw("w", bent)], "carried": carried}
    return steps.get(setting, [])


def verdict(make_step, target, setting, seed=0, chains=4, count=1000, tune=300):
    """Whether a run is right, refused, flagged by R-hat or wrong; and the distances or reason."""
    model = build(target, setting)
    others = partners(target, setting)
    try:
        with warnings.catch_warnings(action="ignore"):
            steps = [*make_step(["x", "w"] if setting == "block" else ["x"], model), *others]
            if not any(model.rvs_to_values[model["x"]] in getattr(s, "vars", ()) for s in steps):
                return "refused", "x is left to PyMC"
            start = model.initial_point()
            runs = [run_steps(steps, model, count, [seed, i], start, tune) for i in range(chains)]
    except ValueError as error:
        if isinstance(error, pmxs.UnsupportedModelError) or "is not negligible" in str(error):
            return "refused", str(error)
        raise
    z = [run["x"] / target.unit - (run["w"] if setting == "carried" else 0) for run in runs]
    return judge(np.array(z), target.quantiles())


def judge(draws, quantiles):
    """Compare each chain, and all together, with bins of equal mass, by total variation."""
    bins = np.searchsorted(quantiles, draws)
    shares = np.array([np.bincount(x, minlength=BINS) for x in bins]) / draws.shape[1]
    distances = 0.5 * np.abs(np.vstack([shares, shares.mean(axis=0)]) - 1 / BINS).sum(axis=1)
    # Chance leaves a distance of (1.2 ± 0.3)/√ESS. No chain, however slow, may be off by a fifth.
    # Slow moves into a middle mode show only in the spread, and those among ripples in the parity.
    spreads, even = np.abs(bins - (BINS - 1) / 2), np.abs(np.arange(BINS) - (BINS - 1) / 2)
    views = np.stack([bins, spreads, bins % 2], axis=1)
    sizes = [min(az.ess(x[None], method="mean") for x in chain) for chain in views]
    sizes.append(len(sizes) / np.mean(np.reciprocal(sizes)))
    # Over all bins, that distance would miss draws which are a tenth too narrow.
    error = even.std() / np.sqrt(min(az.ess(spreads, method="mean"), spreads.size))
    is_as_wide = abs(spreads.mean() - even.mean()) < 4.5 * error
    if is_as_wide and np.all(distances < np.minimum(2.8 / np.sqrt(sizes), 0.2)):
        return "right", distances
    return "wrong" if az.rhat(draws) <= 1.05 else "flagged", distances
