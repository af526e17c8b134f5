"""CategoricalGibbs on whole chains, through windows, on one-hot rows, and on what nothing reads."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from tests.helpers import (
    assert_frequencies,
    assert_geweke,
    assert_mean,
    enumerate_posterior,
    run_steps,
    sample,
)
from tests.samplers import test_integrate_out as kinds

LEVELS = np.array([0.03, 0.25, 0.5, 0.75, 0.97])
MOVES = np.array([[0.95, 0.05], [0.02, 0.98]])


def assert_like(draws, truth):
    quantiles = truth.ppf(LEVELS)
    assert_mean(draws[..., None] <= quantiles, truth.cdf(quantiles))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", kinds.KINDS[kinds.KINDS.index(kinds.chain) :])
@pytest.mark.long
def test_a_chain_is_drawn_whole_in_any_spelling(kind):
    model, states, logps = kinds.enumerated(kind)
    start = model.initial_point() | {"x": np.array(-1.5)}
    draws = run_steps([pmxs.CategoricalGibbs("z", model=model)], model, 10_000, start=start)["z"]
    assert_frequencies(draws, states, special.softmax(logps(-1.5)))
    flat = draws.reshape(len(draws), -1).sum(axis=1)
    assert abs(np.corrcoef(flat[1:], flat[:-1])[0, 1]) < 0.04


def test_a_chain_of_variables_written_in_a_loop():
    with pm.Model() as model:
        states = [pm.Categorical("z0", [0.5, 0.5])]
        for t in range(1, 5):
            states.append(pm.Categorical(f"z{t}", pt.as_tensor(MOVES)[states[-1]]))
        pm.Normal("y", pt.stack(states), observed=kinds.Y)
    names = [z.name for z in states]
    draws = run_steps(pmxs.auto_steps(model), model, 8000)
    truth = enumerate_posterior(model, dict.fromkeys(names, range(2)))
    assert_frequencies(np.column_stack([draws[name] for name in names]), *truth)


def test_a_state_too_unlikely_for_a_float_may_be_the_only_one_left():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=4, initval=np.ones(4, int))
        pm.Potential("never changes", pt.switch(pt.eq(z[1:], z[:-1]), 0, -np.inf))
        pm.Potential("evidence", z * np.array([-2000.0, 0.0, 0.0, 2001.0]))
    draws = run_steps([pmxs.CategoricalGibbs(z, model=model)], model, 25_000)["z"]
    assert_mean(draws, special.expit(1))


def test_a_ring_is_no_chain():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.3, shape=4)
        pm.Potential("ring", 1.0 * pt.eq(z, z[[1, 2, 3, 0]]))
    states, probabilities = enumerate_posterior(model, {"z": range(2)})
    draws = run_steps([pmxs.CategoricalGibbs(z, model=model)], model, 10_000)["z"]
    assert_mean(draws[:, 0] * draws[:, 3], probabilities @ (states[:, 0] * states[:, 3]))


def test_pymc_extras_markov_chain():
    extras = pytest.importorskip("pymc_extras.distributions", exc_type=ImportError)
    with pm.Model() as model:
        z = extras.DiscreteMarkovChain(
            "z", P=MOVES, init_dist=pm.Categorical.dist([0.3, 0.7]), shape=5
        )
        pm.Normal("y", z, observed=kinds.Y)
    draws = run_steps(pmxs.auto_steps(model), model, 8000)["z"]
    assert_frequencies(draws, *enumerate_posterior(model, {"z": range(2)}))


@pytest.mark.parametrize("tune", [0, 300])
@pytest.mark.parametrize("rate", [0.5, 40, 1e6, 1e9])
def test_an_unbounded_count_from_a_start_far_away(rate, tune):
    with pm.Model() as model:
        n = pm.Poisson("n", rate, shape=2, initval=[3, 100_000])
        pm.Binomial("y", n, 0.5, observed=[2, 2])
    draws = run_steps([pmxs.CategoricalGibbs(n, model=model)], model, 8000, tune=tune)["n"]
    assert_like(draws - 2, stats.poisson(rate / 2))
    assert not tune or az.ess(draws[None, :, 1]) > 3000


def test_a_needle_in_a_huge_support():
    with pm.Model() as model:
        n = pm.DiscreteUniform("n", -(10**12), 10**12)
        pm.Laplace("y", n, 2, observed=123_456_789_012)
    draws = sample(model, pmxs.auto_steps(model), draws=20_000).posterior["n"].values[0]
    assert_like(draws - 123_456_789_012, stats.dlaplace(0.5))


def test_a_heavy_tail_is_not_cut_off():
    with pm.Model() as model:
        pm.CustomDist(
            "n", logp=lambda n: -1.5 * pt.log(n) + pt.log(n > 0), dtype="int64", initval=1
        )
    draws = run_steps([pmxs.CategoricalGibbs("n", model=model)], model, 400_000, tune=500)["n"]
    ends = np.array([1, 10, 1000])
    assert_mean(draws[:, None] > ends, special.zeta(1.5, ends + 1) / special.zeta(1.5))


def test_a_formula_that_is_nan_outside_its_support():
    with pm.Model() as model:
        pm.CustomDist("n", logp=lambda n: n * np.log(0.8) + pt.log(n), dtype="int64", initval=4)
    draws = run_steps([pmxs.CategoricalGibbs("n", model=model)], model, 5000, tune=100)["n"]
    assert_like(draws - 1, stats.nbinom(2, 0.2))


def test_values_that_a_potential_rules_out_are_no_index():
    table = np.array([0.0, 0.5, 3.0, 1.0])
    with pm.Model() as model:
        n = pm.Poisson("n", 2)
        pm.Potential("cap", pt.switch(n < 4, 0, -np.inf))
        pm.Normal("y", pt.as_tensor(table)[n], observed=1.0)
    draws = run_steps([pmxs.CategoricalGibbs(n, model=model)], model, 4000)["n"]
    assert_frequencies(draws, *enumerate_posterior(model, {"n": range(4)}))


@pytest.mark.parametrize("tie", ["chain", "ring", "sum"])
def test_counts_that_depend_on_each_other(tie):
    with pm.Model() as model:
        n = pm.Poisson("n", [0.5, 1.0, 1.5])
        pairs = {"chain": pt.diff(n), "ring": n - n[[1, 2, 0]], "sum": n.sum() - 5}
        pm.Potential("tie", -0.5 * pairs[tie] ** 2)
    states, probabilities = enumerate_posterior(model, {"n": range(11)})
    draws = run_steps([pmxs.CategoricalGibbs(n, model=model)], model, 6000, tune=50)["n"]
    assert_mean(draws * draws[:, :1], probabilities @ (states * states[:, :1]))
    assert_mean(draws, probabilities @ states)


def test_windows_can_be_asked_for_and_ruled_out():
    with pm.Model() as model:
        n, unbounded = pm.Binomial("n", 200, 0.3), pm.Poisson("unbounded", 3)
        pm.Binomial("y", n, 0.5, observed=0)
        step = pmxs.CategoricalGibbs(n, windows=True)
        with pytest.raises(pmxs.UnsupportedModelError, match="finite support"):
            pmxs.CategoricalGibbs(unbounded, windows=False)
    assert_like(run_steps([step], model, 40_000, tune=100)["n"], stats.binom(200, 0.15 / 0.85))


@pytest.mark.long
def test_geweke_through_windows():
    with pm.Model() as model:
        n = pm.NegativeBinomial("n", n=2, p=0.05, shape=2)
        pm.Poisson("y", 0.1 * n + 1, observed=pm.Data("data", [0, 0]))

    def moments(draws):
        return [(draws["n"], 38), (draws["n"] < 10, stats.nbinom.cdf(9, 2, 0.05))]

    def simulate(point, rng):
        return rng.poisson(0.1 * point["n"] + 1)

    assert_geweke(model, lambda: [pmxs.CategoricalGibbs(n)], simulate, moments, 40_000)


def test_a_one_hot_multinomial_is_a_label():
    means, p = np.array([-1.0, 0.5, 2.0]), np.array([0.2, 0.5, 0.3])
    with pm.Model() as model:
        z = pm.Multinomial("z", 1, p, shape=(5, 3))
        shift = pm.Normal("shift", 0, 1e-3)
        pm.Normal("y", z @ means + shift, observed=kinds.Y)
        by_hand = [pmxs.CategoricalGibbs(z), pmxs.ConjugateGibbs(shift)]
        summed = pmxs.CompiledNUTS(shift, integrate_out=z)
    truth = special.softmax(np.log(p) - 0.5 * (kinds.Y[:, None] - means) ** 2, axis=1)
    for steps in (by_hand, summed, pmxs.auto_steps(model)):
        draws = sample(model, steps, tune=100, draws=3000).posterior["z"].values[0]
        assert np.all(draws.sum(axis=-1) == 1)
        assert_mean(draws, truth)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.parametrize("gaps", [2, 40])
def test_missing_counts_do_not_hold_their_rate_back(gaps):
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[3, 4, *[np.nan] * gaps])
    draws = run_steps(pmxs.auto_steps(model), model, 5000)
    rate, missing = np.exp(draws["rate_log__"]), draws["y_unobserved"]
    assert_like(rate, stats.gamma(9, scale=1 / 3))
    assert abs(np.corrcoef(rate[1:], rate[:-1])[0, 1]) < 0.06
    assert_like(missing, stats.nbinom(9, 0.75))
    assert_mean((missing - rate[:, None]) ** 2, 3)


@pytest.mark.long
def test_forecasts_of_forecasts_beside_a_step_of_pymc():
    with pm.Model() as model:
        rate, scale = pm.Gamma("rate", 2, 1), pm.LogNormal("scale", 0, 0.3)
        pm.Poisson("y", rate, observed=[3, 4])
        cost = pm.Gamma("cost", pm.Poisson("next", rate) + 1, 1 / scale)
        steps = [pmxs.ConjugateGibbs(rate, integrate_out=["next", cost]), pm.Slice([scale])]
    draws = sample(model, steps, tune=100, draws=3000).posterior.isel(chain=0)
    assert_mean(draws["cost"].values, 4 * np.exp(0.045))
    assert_like(draws["scale"].values, stats.lognorm(0.3))


@pytest.mark.parametrize("unit", [1, 1000])
def test_a_missing_count_whose_rate_may_be_negative_still_says_that_it_is_not(unit):
    with pm.Model() as model:
        slope = pm.Normal("slope", 0, unit)
        pm.Normal("y", slope, unit, observed=0.0)
        pm.Poisson("forecast", unit + 2 * slope)
    draws = sample(model, pmxs.auto_steps(model), draws=4000).posterior["slope"].values[0]
    assert_like(draws / unit, stats.truncnorm(-0.5 / 0.5**0.5, np.inf, scale=0.5**0.5))


def test_a_support_that_fits_a_table_is_enumerated_so_that_no_mode_is_missed():
    with pm.Model() as model:
        n = pm.DiscreteUniform("n", 0, 200_000)
        pm.Potential("two needles", pt.switch(pt.eq(n % 123_457, 7), 50.0, 0.0))
    draws = run_steps([pmxs.CategoricalGibbs(n, model=model)], model, 200)["n"]
    assert set(draws) == {7, 123_464}
    assert_mean(draws == 7, 0.5)


def test_counts_whose_square_would_overflow_are_no_mode():
    with pm.Model() as model:
        pm.Potential("tie", -0.5 * (pm.Poisson("n", 2) - 3) ** 2)
    draws = run_steps([pmxs.CategoricalGibbs("n", model=model)], model, 15_000, tune=20)["n"]
    assert_frequencies(draws, *enumerate_posterior(model, {"n": range(20)}))
