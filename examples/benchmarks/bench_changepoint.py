"""Change points: the coal model against its peers, and the k step alone."""

import time
from collections.abc import Iterator

import arviz as az
import coal_mining
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import Row, benchmark, duration, efficiency, growth, seconds

import pmx_samplers as pmxs

NAMES = ["k", "early", "late"]


def marginalised_by_hand(year: np.ndarray, y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        early, late = pm.Gamma("early", 4, 1), pm.Gamma("late", 1, 2)
        count, total = np.arange(1, year.size + 1), y.cumsum()
        before = total * pt.log(early) - count * early
        after = (total[-1] - total) * pt.log(late) - (count[-1] - count) * late
        pm.Potential("y", pt.logsumexp(before + after))
    return model


def numpy_gibbs(y: np.ndarray) -> float:
    """ESS/s of a loop written for this one model, with no trace to record."""
    rng, draws = np.random.default_rng(0), np.empty((2, 2000, 3))
    count, total, start = np.arange(1, y.size + 1), y.cumsum(), time.perf_counter()
    for chain in draws:
        k = y.size // 2
        for row in chain:
            early = rng.gamma(4 + total[k], 1 / (1 + count[k]))
            late = rng.gamma(1 + total[-1] - total[k], 1 / (2 + y.size - count[k]))
            log_weights = count * (late - early) + total * np.log(early / late)
            cumulative = np.exp(log_weights - log_weights.max()).cumsum()
            k = cumulative.searchsorted(rng.random() * cumulative[-1])
            row[:] = k, early, late
    elapsed = time.perf_counter() - start
    return min(float(az.ess(draws[:, 1000:, i])) for i in range(3)) / elapsed


@benchmark
def coal() -> Iterator[Row]:
    from pymc_extras import marginalize

    year, y = coal_mining.load()
    with coal_mining.build_model(year, y) as model:
        steps = [pmxs.ChangePointGibbs("k"), pmxs.ConjugateGibbs(["early", "late"])]
        collapsing = pmxs.ChangePointGibbs("k", integrate_out=["early", "late"])
    plain = efficiency(model, NAMES, runs=5)
    yield Row("plain pm.sample()", str(plain))
    gibbs = efficiency(model, NAMES, runs=5, step=steps)
    yield Row(
        "ChangePointGibbs + ConjugateGibbs", str(gibbs), gibbs.per_second / plain.per_second, 100
    )
    ours = efficiency(model, NAMES, runs=5, step=collapsing)
    yield Row("rates integrated out", str(ours), ours.per_second / plain.per_second, 200)
    for what, peer in [
        ("pymc-extras marginalize + nutpie (no k)", marginalize(model, ["k"])),
        ("marginalised by hand + nutpie (no k)", marginalised_by_hand(year, y)),
    ]:
        try:
            result = efficiency(peer, NAMES[1:], nuts_sampler="nutpie")
        except AttributeError:  # pymc-extras lags behind the newest PyTensor
            yield Row(what, "fails in this version")
        else:
            yield Row(what, str(result), result.per_second / plain.per_second)
    loop = numpy_gibbs(y)
    yield Row("NumPy Gibbs loop", f"{loop:,.0f} ESS/s", loop / plain.per_second)
    sweep, point = pm.CompoundStep(steps), model.initial_point()
    yield Row("one Gibbs sweep, without pm.sample", duration(seconds(lambda: sweep.step(point))))


def long_series(n: int) -> tuple[pm.Model, pmxs.ChangePointGibbs]:
    t = np.arange(n)
    with pm.Model() as model:
        early, late = pm.Gamma("early", 4, 1), pm.Gamma("late", 1, 2)
        k = pm.DiscreteUniform("k", 0, n - 1)
        y = np.random.default_rng(0).poisson(np.where(t <= n // 3, 3, 1))
        pm.Poisson("y", pm.math.switch(t <= k, early, late), observed=y)
        return model, pmxs.ChangePointGibbs(k)


@benchmark
def changepoint_scaling() -> Iterator[Row]:
    model, step = long_series(10_000)
    point, logp = model.initial_point(), model.compile_logp()
    ours, theirs = seconds(lambda: step.step(point)), 10_000 * seconds(lambda: logp(point))
    yield Row("one logp call per candidate, n = 10⁴", duration(theirs))
    yield Row("the k step, n = 10⁴", duration(ours), theirs / ours, 100)
    yield from growth("the k step", long_series, 10**5, 10**6)
