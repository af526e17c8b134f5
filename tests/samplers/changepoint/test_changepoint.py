"""ChangePointGibbs against enumeration of the model's own logp."""

import logging

import coal_mining as coal
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

import pmx_samplers as pmxs
from pmx_samplers.samplers.changepoint.moves.gibbs import GibbsMove
from tests.helpers import (
    PLAIN,
    assert_frequencies,
    assert_geweke,
    assert_mean,
    enumerate_posterior,
    run_steps,
)
from tests.segments import weights_of

T = np.arange(12)
COUNTS = np.array([3, 4, 2, 5, 1, 2, 0, 1, 3, 0, 1, 2])
LEVELS = np.array([0.3, -0.5, 0.1, 1.2, 0.4, 1.9, 0.8, 1.1, -0.2, 0.5, 1.4, 0.2])
TIMES = np.array([0.1, 0.2, 1.7, 1.7, 3.0, 3.5, 6.0, 6.1, 6.2, 9.9, 10.0, 15.0])
RATES = np.array([2.5, 1.5, 2.0, 1.0])


def assert_exact(model, support, caplog, slow=False, **options):
    """The step's weights for the scalar k are those of enumeration, by the expected path."""
    with caplog.at_level(logging.WARNING, "pmx_samplers"):
        step = pmxs.ChangePointGibbs("k", model=model, **options)
    assert ("slower path" in caplog.text) == slow
    _, truth = enumerate_posterior(model, {"k": support})
    weights = weights_of(step, model.initial_point())
    np.testing.assert_allclose(special.softmax(weights), truth, rtol=1e-6, atol=1e-14)
    return step, truth


def assert_joint(model, supports, ordered, count=4000, thin=1, **options):
    step = pmxs.ChangePointGibbs(list(supports), model=model, **options)
    assert isinstance(step._chain.moves[0], GibbsMove) == ordered
    draws = run_steps([step], model, count * thin)
    joined = np.column_stack([draws[name].reshape(count * thin, -1) for name in supports])
    assert_frequencies(joined[::thin], *enumerate_posterior(model, supports))


SPELLINGS = {
    "le": lambda k, a, b: pt.switch(T <= k, a, b),
    "lt": lambda k, a, b: pt.switch(T < k, a, b),
    "gt": lambda k, a, b: pt.switch(pt.gt(T, k), b, a),
    "ge": lambda k, a, b: pt.where(pt.ge(T, k), b, a),
    "swapped": lambda k, a, b: pt.where(pt.gt(k, T), a, b),
    "mask": lambda k, a, b: a * (T <= k) + b * (1 - (T <= k)),
    "two masks": lambda k, a, b: a * (T <= k) + b * (T > k),
    "float mask": lambda k, a, b: a * (m := pt.switch(T < k, 1.0, 0.0)) + b * (1 - m),
    "jump": lambda k, a, b: a + (b - a) * (T > k),
    "index": lambda k, a, b: pt.stack([a, b])[(T > k) * 1],
    "difference": lambda k, a, b: pt.switch(T - k > 0.5, b, a),
    "fraction": lambda k, a, b: pt.switch(T / 12 < k / 12, a, b),
    "negated": lambda k, a, b: pt.switch(~(-k < -T), b, a),
    "uneven": lambda k, a, b: pt.switch(TIMES <= k, a, b),
    "shuffled": lambda k, a, b: pt.switch(TIMES[(5 * T) % 12] <= k, a, b),
    "clip": lambda k, a, b: a + (b - a) * pt.clip(T - k, 0, 1),
    "searchsorted": lambda k, a, b: pt.stack([a, b])[pt.searchsorted(k[None], T)],
    "window": lambda k, a, b: pt.switch((T > k) & (T <= k + 5), a, b),
    "uneven window": lambda k, a, b: pt.switch(abs(TIMES - k) >= 2.5, a, b),
    "equal": lambda k, a, b: pt.switch(pt.eq(T, k), a, b),
    "lookup": lambda k, a, b: pt.switch(TIMES <= pt.as_tensor(TIMES)[k], a, b),
}


PHASES = {"three phases": lambda k, a, b: a * (T > k - 2) + b * (T > k) + 1 + (T > k + 4)}


@pytest.mark.parametrize("spelling", SPELLINGS | PHASES)
@pytest.mark.long_after(8)
def test_any_spelling_is_fast_and_exact(spelling, caplog):
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 11)
        rate = (SPELLINGS | PHASES)[spelling](k, pm.Gamma("a", 3, 1), pm.Gamma("b", 1, 1))
        pm.Poisson("y", rate, observed=COUNTS)
    assert_exact(model, range(12), caplog, compile_kwargs=PLAIN)


def laplace_logp(value, mu):
    return -abs(value - mu)


def two_series(before):
    pm.Poisson("y", pt.switch(before, 3.0, 1.0), observed=COUNTS)
    pm.Normal("x", pt.switch(before[:, None], 0.0, [1.0, 0.5]), observed=np.c_[LEVELS, -LEVELS])


DESIGN = np.c_[np.ones(12), TIMES / 10]
LIKELIHOODS = {
    "scale": lambda s: pm.Normal("y", 0, pt.switch(s, 0.4, 1.5), observed=LEVELS),
    "both": lambda s: pm.StudentT("y", 4, mu=1 - s, sigma=pt.switch(s, 0.4, 1), observed=LEVELS),
    "binomial": lambda s: pm.Binomial("y", 6, pt.switch(s, 0.5, 0.2), observed=COUNTS),
    "regression": lambda s: pm.Normal(
        "y", (DESIGN * pt.switch(s[:, None], [0.0, 1.0], [1.0, -0.5])).sum(1), observed=LEVELS
    ),
    "custom": lambda s: pm.CustomDist("y", 1.0 - s, logp=laplace_logp, observed=LEVELS),
    "zero inflated": lambda s: pm.ZeroInflatedPoisson("y", 0.8, 1.0 + 2 * s, observed=COUNTS),
    "censored": lambda s: pm.Censored(
        "y", pm.Normal.dist(1.0 - s), 0, None, observed=LEVELS.clip(0)
    ),
    "categorical": lambda s: pm.Categorical(
        "y", pt.switch(s[:, None], [0.2, 0.8], [0.6, 0.4]), observed=(COUNTS > 1) * 1
    ),
    "multivariate": lambda s: pm.MvNormal(
        "y", s[:, None] * np.ones(2), [[1, 0.5], [0.5, 1]], observed=np.c_[LEVELS, COUNTS]
    ),
    "potential": lambda s: pm.Potential("y", pt.dot(LEVELS, s) / 2),
    "two series": two_series,
    "zero rate": lambda s: pm.Poisson("y", pt.switch(s, 0.0, 1.0), observed=COUNTS * (T > 4)),
    "both impossible": lambda s: pm.Uniform(
        "y", pt.switch(s, 0.1, 3.1), pt.switch(s, 6.1, 20.1), observed=T + 0.5
    ),
}


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_any_factorising_likelihood(likelihood, caplog):
    with pm.Model() as model:
        LIKELIHOODS[likelihood](T <= pm.DiscreteUniform("k", 0, 11, initval=4))
    assert_exact(model, range(12), caplog, compile_kwargs=PLAIN)


SLOW = {
    "hinge": lambda k: 0.2 * pt.maximum(T - k, 0),
    "slope": lambda k: pt.switch(T > k, 0.2 * (T - k), 0),
    "ramp": lambda k: 0.5 * pt.clip(T - k, 0, 2),
    "slice": lambda k: pt.zeros(12)[k:].set(1.0),
    "centred": lambda k: (T > k) - (T > k).mean(),
    "unsorted lookup": lambda k: 1.0 * (T > pt.as_tensor((5 * T) % 12)[k]),
    "square": lambda k: 1.0 * (T > (k - 5) ** 2),
}


@pytest.mark.parametrize("use", SLOW)
def test_other_uses_are_exact_and_logged(use, caplog):
    with pm.Model() as model:
        pm.Normal("y", SLOW[use](pm.DiscreteUniform("k", 0, 11)), observed=LEVELS)
    compiled = use in ("hinge", "slice")
    step, truth = assert_exact(
        model, range(12), caplog, slow=True, compile_kwargs=None if compiled else PLAIN
    )
    assert caplog.text.count("slower path") == 1 and "'y'" in caplog.text
    if compiled:
        assert_frequencies(run_steps([step], model, 4000)["k"], T[:, None], truth)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Categorical("k", np.r_[np.full(11, 0.5 / 11), 0.5]),
        lambda: pm.Binomial("k", 11, pm.Beta("p", 2, 3)),
        lambda: pm.Truncated("k", pm.Poisson.dist(4), upper=11),
    ],
    ids=["categorical", "binomial", "truncated"],
)
def test_any_finite_prior(prior, caplog):
    with pm.Model() as model:
        pm.Poisson("y", pt.switch(T <= prior(), 3.0, 1.0), observed=COUNTS)
    assert_exact(model, range(12), caplog, compile_kwargs=PLAIN)


def test_a_window_beside_impossible_observations(caplog):
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 11, initval=4)
        rate = pt.switch((T >= k) & (T < k + 3), 0.0, pt.switch(T < k, 2.0, 1.0))
        pm.Poisson("y", rate, observed=COUNTS * ((T < 3) | (T > 8)))
    assert_exact(model, range(12), caplog)


def test_ties_fall_as_in_a_single_precision_model():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        before = pm.Data("t", T / 10) <= pm.DiscreteUniform("k", 0, 11) / 10
        pm.Normal("y", 1.0 * before, observed=LEVELS)
        step = pmxs.ChangePointGibbs("k", compile_kwargs=PLAIN)
        _, truth = enumerate_posterior(model, {"k": T})
    weights = weights_of(step, model.initial_point())
    np.testing.assert_allclose(special.softmax(weights), truth, rtol=1e-4)


def test_a_vague_variance_of_an_empty_segment_does_not_stop_the_chain():
    with pm.Model() as model:
        k, v = (
            pm.DiscreteUniform("k", -1, 11),
            pm.InverseGamma("v", 1e-3, 1e-3, shape=2, initval=[1, 1]),
        )
        pm.Normal("y", 0, pt.sqrt((T > k) * v[0] + (T <= k) * v[1]), observed=LEVELS)
        steps = [
            pmxs.ChangePointGibbs(k, compile_kwargs=PLAIN),
            pmxs.ConjugateGibbs(v, compile_kwargs=PLAIN),
        ]
    assert 700 < run_steps(steps, model, 200)["v_log__"].max() < 709.78


def test_draws_include_both_end_points(caplog):
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 1850, 1863)
        pm.Poisson("y", pt.switch(1851 + T <= k, 2.2, 1.8), observed=COUNTS)
    step, truth = assert_exact(model, range(1850, 1864), caplog)
    assert_frequencies(run_steps([step], model, 60_000)["k"], np.arange(1850, 1864)[:, None], truth)


@pytest.mark.parametrize("collapsed", [False, True])
def test_coal_posterior(collapsed):
    model = coal.build_model(*coal.load())
    with model:
        if collapsed:
            steps = [pmxs.ChangePointGibbs("k", integrate_out=["early", "late"])]
        else:
            steps = [pmxs.ChangePointGibbs("k"), pmxs.ConjugateGibbs(["early", "late"])]
    draws = run_steps(steps, model, 40_000)
    k = draws["k"] - 1850
    assert np.median(k) == 40
    assert_mean(k, 39.956800)
    assert_mean(k == 41, 0.245591)
    assert_mean(np.exp(draws["early_log__"]), 3.141590)
    assert_mean(np.exp(draws["late_log__"]), 0.910982)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.long
def test_missing_counts_match_dropped_rows():
    year, disasters = coal.load()
    missing = np.isin(year, [1890, 1934])
    model = coal.build_model(year, np.where(missing, np.nan, disasters))
    with model:
        steps = [pmxs.ChangePointGibbs("k"), pmxs.ConjugateGibbs(["early", "late"])]
        steps.append(pm.Metropolis([model["y_unobserved"]], compile_kwargs=PLAIN))
    k = run_steps(steps, model, 5000)["k"]
    counts, years = (disasters * ~missing).cumsum(), (~missing).cumsum()
    a, b, c, d = 4 + counts, 1 + years, 1 + counts[-1] - counts, 2 + years[-1] - years
    truth = special.softmax(special.gammaln(a) - a * np.log(b) + special.gammaln(c) - c * np.log(d))
    assert_mean(k, truth @ year)
    assert_mean(k == 1890, truth[year == 1890][0])


def three_segments(first, second):
    rate = pt.switch(T <= first, RATES[0], pt.switch(T <= second, RATES[1], RATES[2]))
    pm.Poisson("y", rate, observed=COUNTS)


@pytest.mark.long
def test_second_prior_starts_at_the_first():
    with pm.Model() as model:
        first = pm.DiscreteUniform("k1", 0, 11)
        three_segments(first, pm.DiscreteUniform("k2", first, 11))
    assert_joint(model, {"k1": T, "k2": T}, ordered=True)
    steps = [pmxs.ChangePointGibbs(name, model=model) for name in ("k1", "k2")]
    draws = run_steps(steps, model, 30_000)
    truth = enumerate_posterior(model, {"k1": T, "k2": T})
    assert_frequencies(np.c_[draws["k1"], draws["k2"]][::15], *truth)


@pytest.mark.parametrize("gap", [0, 1, 3])
def test_ordered_vector_is_drawn_jointly(gap):
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 1, 9, shape=3)
        pm.Potential("order", pt.switch(pt.all(pt.diff(k) >= gap), 0, -np.inf))
        pm.Poisson("y", pt.as_tensor(RATES)[(T[:, None] > k).sum(axis=1)], observed=COUNTS)
    assert_joint(model, {"k": range(1, 10)}, ordered=True)


def test_mixed_strictness_unequal_supports_and_impossible_segments():
    with pm.Model() as model:
        k1, k2 = pm.DiscreteUniform("k1", -1, 8), pm.Binomial("k2", 12, 0.6)
        pm.Potential("order", pt.log(k1 + 1 < k2))
        rate = pt.switch(T <= k1, 2.0, pt.switch(T < k2, 0.0, 1.0))
        pm.Poisson("y", rate, observed=COUNTS * ((T < 3) | (T > 8)))
    supports = {"k1": range(-1, 9), "k2": range(13)}
    assert_joint(model, supports, ordered=True, count=4000)


def test_two_series_with_two_ordered_changes_each():
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 4, shape=(2, 2))
        pm.Potential("order", pt.switch(k[:, 0] < k[:, 1], 0, -np.inf))
        segment = (np.arange(6)[None, :, None] > k[:, None, :]).sum(axis=-1)
        pm.Poisson("y", pt.as_tensor(RATES)[segment], observed=COUNTS.reshape(2, 6))
    assert_joint(model, {"k": range(5)}, ordered=True, count=6000)


@pytest.mark.parametrize(
    "tie",
    [
        lambda a, b: pt.switch(a < b, -0.3 * (b - a) ** 2 / 4, -np.inf),
        lambda a, b: pt.switch((a < b) & (b - a <= 4), 0, -np.inf),
        lambda a, b: pt.switch(2 * a < b, 0, -np.inf),
    ],
    ids=["penalty", "largest gap", "ratio"],
)
@pytest.mark.long
def test_other_ties_are_exact(tie):
    with pm.Model() as model:
        k1, k2 = pm.DiscreteUniform("k1", 0, 11), pm.DiscreteUniform("k2", 0, 11)
        pm.Potential("tie", tie(k1, k2))
        three_segments(k1, k2)
    assert_joint(model, {"k1": T, "k2": T}, ordered=False, count=3000, thin=4)


def apart(n):
    with pm.Model() as model:
        k1, k2 = pm.DiscreteUniform("k1", 0, n - 1), pm.DiscreteUniform("k2", 0, n - 1)
        pm.Potential("apart", pt.switch(k2 - k1 >= 10, 0, -np.inf))
        t = np.arange(n)
        pm.Normal("y", 1.0 * (t > k1) - 1.0 * (t > k2), observed=np.sin(t))
        return model, pmxs.ChangePointGibbs([k1, k2], compile_kwargs=PLAIN)


def test_changes_are_kept_apart():
    model, step = apart(30)
    draws = run_steps([step], model, 300)
    assert (draws["k2"] - draws["k1"]).min() == 10


def test_constraints_that_cannot_be_met_are_named():
    model, step = apart(6)
    with pytest.raises(ValueError, match=r"'k1' has zero probability.*'apart'"):
        run_steps([step], model, 1)


def test_a_change_point_for_each_of_32_series():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.where(T <= rng.integers(0, 12, (32, 1)), 3.0, 1.0))
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 11, shape=32)
        pm.Poisson("y", pt.switch(T <= k[:, None], 3.0, 1.0), observed=y)
        step = pmxs.ChangePointGibbs(k)
    assert len(step._chain.moves) == 1
    truth = special.softmax((y * np.log(3) - 2).cumsum(axis=1), axis=1)
    assert_mean(run_steps([step], model, 3000)["k"], truth @ T)


def test_an_index_out_of_bounds_is_an_error_not_a_stray_read():
    with pm.Model() as model:
        k, shift = pm.DiscreteUniform("k", 0, 11), pm.Poisson("shift", 1, initval=0)
        pm.Normal("y", pt.as_tensor(LEVELS)[k + shift], observed=1.0)
        step = pmxs.ChangePointGibbs(k)
    with pytest.raises(IndexError, match=r"out of bounds.*'k'.*variable that indexes"):
        step.step(model.initial_point() | {"shift": np.array(3)})


def test_a_fixed_index_out_of_bounds_is_not_blamed_on_a_variable():
    with pm.Model(), pytest.raises(IndexError, match="index 7 is out of bounds") as caught:
        k, levels = pm.DiscreteUniform("k", 0, 11), pm.Normal("levels", shape=2)
        pm.Normal("y", k * levels[pm.Data("group", np.array([0, 7]))], observed=[1.0, 2.0])
        pmxs.ChangePointGibbs(k)
    assert "variable" not in str(caught.value)


@pytest.mark.parametrize("collapsed", [False, True])
def test_geweke(collapsed):
    with pm.Model() as model:
        k, rates = pm.Binomial("k", 5, 0.4), pm.Gamma("rates", 3, 2, shape=2)
        pm.Poisson("y", rates[(np.arange(6) > k) * 1], observed=pm.Data("data", np.ones(6, int)))

    def steps():
        if collapsed:
            return [pmxs.ChangePointGibbs(k, integrate_out=rates)]
        return [pmxs.ChangePointGibbs(k), pmxs.ConjugateGibbs(rates)]

    def simulate(point, rng):
        return rng.poisson(np.exp(point["rates_log__"])[(np.arange(6) > point["k"]) * 1])

    def moments(draws):
        rates = np.exp(draws["rates_log__"])
        return [(draws["k"], 2), (draws["k"] ** 2, 5.2), (rates, 1.5), (rates**2, 3)]

    assert_geweke(model, steps, simulate, moments, count=2000)
