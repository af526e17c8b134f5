"""Modes that lie on no axis, or beyond a constraint: each chain has to weigh them all."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from pmx_samplers.multimodal.profiles import Profile
from tests.helpers import assert_frequencies, assert_mean, enumerate_posterior, run_steps, sample
from tests.segments import assert_chain, changes_posterior, gamma_poisson, normal_evidence

T = np.arange(90)
BUMP = np.tile(np.random.default_rng(1).poisson(10, 30), 3) + 12 * (T // 30 == 1) - 3 * (T == 89)


CHANCES = special.softmax(
    [sum(gamma_poisson(y, 2, 0.1) for y in np.split(BUMP, [k])) for k in T[1:]]
)
LATE_SHARE = CHANCES[44:].sum()  # that the first 45 or more counts have the first rate


def rates_given(k):
    """Their shapes and rates."""
    before = BUMP.cumsum()[k - 1]
    return 2 + np.c_[before, BUMP.sum() - before], 0.1 + np.c_[k, 90 - k]


def assert_ranks(k, log_rates):
    shapes, rates = rates_given(k)
    ranks = special.gammainc(shapes, rates * np.exp(log_rates))
    assert_mean(np.c_[ranks, abs(ranks - 0.5).mean(axis=1)], [0.5, 0.5, 0.25])


@pytest.mark.parametrize("has_parent", [False, True])
def test_one_change_at_either_end_of_a_bump(has_parent):
    with pm.Model() as model:
        k, rates = pm.DiscreteUniform("k", 1, 89), pm.Gamma("rates", 2, 0.1, shape=2)
        rate = pt.switch(T < k, rates[0], rates[1])
        steps = []
        if has_parent:
            rate *= pt.exp(1e-3 * pm.Normal("nudge"))
            steps = [pmxs.RatioOfUniforms("nudge")]
        pm.Poisson("y", rate, observed=BUMP)
        steps.append(pmxs.CompiledNUTS(rates, integrate_out=k))
    assert 0.1 < LATE_SHARE < 0.9
    for seed in range(2):
        draws = run_steps(steps, model, 6000, seed, tune=200)
        assert_ranks(draws["k"], draws["rates_log__"])
        is_late = draws["k"] >= 45
        assert az.ess(is_late[None] * 1.0) > 1500
        assert_mean(is_late, LATE_SHARE)


def by_a_real_time():
    tau, rates = pm.Uniform("k", 0, 89), pm.Gamma("rates", 2, 0.1, shape=2)
    pm.Poisson("y", pt.switch(T < tau, rates[0], rates[1]), observed=BUMP)
    return [pmxs.ChangePointGibbs(tau, carry=rates), pmxs.ConjugateGibbs(rates)]


def by_a_mask():
    k, rates = pm.DiscreteUniform("k", 1, 89), pm.Gamma("rates", 2, 0.1, shape=2)
    pm.Poisson("y", rates[0] + (rates[1] - rates[0]) * (T >= k), observed=BUMP)
    return [pmxs.CategoricalGibbs(k, carry=rates), pmxs.CompiledNUTS(rates)]


def without_a_bound():
    k, rates = pm.Geometric("k", 0.02), pm.Gamma("rates", 2, 0.1, shape=2)
    pm.Potential("flat", pt.switch(k < 90, -k * np.log(0.98), -np.inf))
    pm.Poisson("y", pt.switch(T < k, rates[0], rates[1]), observed=BUMP)
    return [pmxs.CompiledNUTS(rates, integrate_out=k)]


@pytest.mark.parametrize("build", [by_a_real_time, by_a_mask, without_a_bound])
@pytest.mark.parametrize("tune", [200, 0])
@pytest.mark.long_after(1)
def test_any_change_carries_its_rates_across_a_bump(build, tune):
    with pm.Model() as model:
        steps = build()
    draws = run_steps(steps, model, 8000, tune=tune)
    if "k" not in draws:
        draws["k"] = np.ceil(89 * special.expit(draws["k_interval__"])).astype(int)
    is_late = draws["k"] >= 45
    assert az.ess(is_late[None] * 1.0) > 1500
    assert_mean(is_late, LATE_SHARE)
    assert_ranks(draws["k"], draws["rates_log__"])


@pytest.mark.long
def test_a_change_carries_thirty_effects_too():
    with pm.Model() as model:
        k, rates = pm.DiscreteUniform("k", 1, 89), pm.Gamma("rates", 2, 0.1, shape=2)
        carried = [rates, u := pm.Normal("u", shape=30)]
        rate = pt.switch(T < k, rates[0], rates[1]) * pt.exp(1e-4 * u[T % 30])
        pm.Poisson("y", rate, observed=BUMP)
        steps = [pmxs.ChangePointGibbs(k, carry=carried), pmxs.CompiledNUTS(carried)]
    draws = run_steps(steps, model, 20_000, tune=200)
    is_late = draws["k"] >= 45
    assert az.ess(is_late[None] * 1.0) > 100
    assert_mean(is_late, LATE_SHARE)
    assert_ranks(draws["k"], draws["rates_log__"])


def test_jumps_are_exact_on_their_own():
    """The start is drawn from the posterior, since they alone do not reach all of it."""
    with pm.Model() as model:
        step, _ = by_a_mask()
    run_steps([step], model, 1, tune=100)
    rng, jumps = np.random.default_rng(0), step._chain.moves[-1]
    starts = rng.choice(T[1:], 10_000, p=CHANCES)
    shapes, rates = rates_given(starts)
    logs = np.log(rng.gamma(shapes) / rates)
    points = [{"k": k, "rates_log__": x} for k, x in zip(starts, logs, strict=True)]
    for point in points:
        jumps.step(point, step._chain.states[-1], 1)
    ends, logs = (np.array([point[name] for point in points]) for name in ("k", "rates_log__"))
    assert np.mean((starts >= 45) != (ends >= 45)) > 0.2
    assert_frequencies(ends, T[1:, None], CHANCES)
    assert_ranks(ends, logs)


STEPS = np.random.default_rng(1).poisson(np.repeat([20, 40, 20, 42], 20))


@pytest.mark.parametrize("spelling", ["added effects", "switches", "real times"])
@pytest.mark.long_after(1)
def test_two_changes_in_data_with_three(spelling):
    """Every start leads to the first two, which have a mass of 10⁻⁴ under any vague prior."""
    t = np.arange(80)
    with pm.Model() as model:
        if spelling == "real times":
            ordered = pm.distributions.transforms.ordered
            k = pm.Uniform("k", 0, 79, shape=2, transform=ordered, initval=[20, 40])
        else:
            k = [first := pm.DiscreteUniform("k1", 1, 78), pm.DiscreteUniform("k2", first + 1, 79)]
        b = pm.Normal("b", 0, 5, shape=3)
        added = b[0] + b[1] * (t >= k[0]) + b[2] * (t >= k[1])
        switched = pt.switch(t < k[0], b[0], pt.switch(t < k[1], b[1], b[2]))
        pm.Poisson("y", pt.exp(switched if spelling == "switches" else added), observed=STEPS)
        pm.Deterministic("second", k[1] * 1)
    states, truth = changes_posterior(80, 2, lambda s: gamma_poisson(STEPS[s], 0.01, 0.01))
    assert truth @ (states[:, 1] < 50) < 0.002
    idata = sample(model, pmxs.auto_steps(model), tune=50, draws=300, chains=4)
    assert (idata.posterior["second"] < 50).mean("draw").max() < 0.05


def a_ratio():
    ratio = pm.Gamma("ratio", 2, 2)
    return pm.Gamma("a", 2, 0.1) * ratio ** (T >= pm.DiscreteUniform("k", 1, 89))


def a_direction():
    rates = pm.Normal(
        "b", 3, 2, shape=2, transform=pm.distributions.transforms.ordered, initval=[2, 3]
    )
    rises = pm.Bernoulli("rises", 0.5)
    return pt.exp(pt.switch(T < pm.DiscreteUniform("k", 1, 89), rates[1 - rises], rates[rises]))


def two_log_rates():
    rates, k = pm.Normal("b", 3, 2, shape=2), pm.Poisson("k", 45)
    return pt.exp(pt.switch(T < k, rates[0], rates[1]))


@pytest.mark.parametrize("build", [a_ratio, a_direction, two_log_rates])
@pytest.mark.long
def test_auto_steps_crosses_a_bump_in_any_spelling(build):
    """Its two ends are alike but for the priors, which give each over a tenth."""
    with pm.Model() as model:
        pm.Poisson("y", build(), observed=np.repeat([20, 40, 20], 30))
    steps = pmxs.auto_steps(model)
    for seed in range(2):
        is_late = run_steps(steps, model, 2000, seed, tune=200)["k"] >= 45
        assert np.abs(np.diff(is_late * 1)).sum() > 100


@pytest.mark.long
def test_any_number_of_series_integrate_their_normal_means_out():
    with pm.Model() as model:
        k, means = pm.DiscreteUniform("k", 1, 29, shape=(40, 1)), pm.Normal("m", shape=(2, 40, 1))
        pm.Normal("y", pt.switch(T[:30] < k, means[0], means[1]), observed=np.zeros((40, 30)))
    assert "integrated out" in pmxs.explain(model).rows[1].path


@pytest.mark.parametrize("is_shared", [False, True])
def test_each_of_many_series_weighs_both_ends_of_its_bump(is_shared):
    count, rng = 4 if is_shared else 30, np.random.default_rng(6)
    y = rng.poisson(np.repeat([10, 14 if is_shared else 20, 10], 10), (count, 30))
    with pm.Model() as model:
        k, late = pm.DiscreteUniform("k", 1, 29, shape=count), pm.Gamma("late", 1, 0.1, shape=count)
        early = pm.Gamma("early", 1, 0.1, shape=1 if is_shared else count)
        pm.Poisson("y", pt.where(T[:30] < k[:, None], early[:, None], late[:, None]), observed=y)
    own = np.array([[gamma_poisson(x[k:], 1, 0.1) for k in range(1, 30)] for x in y])
    sums, lengths = y.cumsum(axis=1)[:, :-1], np.arange(1, 30)
    rates = np.linspace(0.02, 30, 1500)[:, None, None]
    joint = own + sums * np.log(rates) - lengths * rates
    others = special.logsumexp(joint, axis=2, keepdims=True)
    joint += (others.sum(axis=1, keepdims=True) - others) * is_shared - 0.1 * rates
    truth = special.softmax(special.logsumexp(joint, axis=0), axis=1)
    draws = run_steps(pmxs.auto_steps(model), model, 4000)["k"]
    assert_mean(draws < 15, truth[:, :14].sum(axis=1), 1e-3)
    logs = np.log(truth)
    assert_mean(logs[range(count), draws - 1].sum(axis=1), (truth * logs).sum())


def test_the_index_of_two_models_gives_their_bayes_factor():
    y = np.random.default_rng(11).negative_binomial(3, 0.5, 40)
    with pm.Model() as model:
        index, rate, p = pm.Bernoulli("index", 0.5), pm.Gamma("rate", 1, 0.05), pm.Beta("p", 1, 1)
        each = [
            pm.logp(x, y).sum() for x in (pm.Poisson.dist(rate), pm.NegativeBinomial.dist(n=1, p=p))
        ]
        pm.Potential("y", pt.switch(index, *each))
        step = pmxs.CompiledNUTS([rate, p], integrate_out=index)
    poisson = gamma_poisson(y, 1, 0.05) - special.gammaln(y + 1).sum()
    truth = special.expit(poisson - special.betaln(1 + y.size, 1 + y.sum()))
    assert 0.05 < truth < 0.95
    draws = run_steps([step], model, 20_000, tune=500)
    assert az.ess(draws["index"][None]) > 1000
    assert_mean(draws["index"], truth)
    shape, scale = 1 + draws["index"] * y.sum(), 1 / (0.05 + draws["index"] * y.size)
    ranks = stats.gamma.cdf(np.exp(draws["rate_log__"]), shape, scale=scale)
    assert_mean(np.c_[ranks, abs(ranks - 0.5)], [0.5, 0.25])


def either_disease(**shape):
    one, other = pm.Bernoulli("one", 0.05, **shape), pm.Bernoulli("other", 0.2, **shape)
    either = pm.Bernoulli("either", pt.switch(one | other, 1.0, 0.0))
    pm.Bernoulli("test", pt.switch(either, 0.9, 0.2), observed=np.ones(shape.get("shape", ())))
    return dict.fromkeys(["one", "other", "either"], range(2))


def three_of_ten():
    z = pm.Bernoulli("z", np.linspace(0.1, 0.8, 10), initval=1 * (np.arange(10) < 3))
    pm.Potential("three", pt.switch(pt.eq(z.sum(), 3), 0, -np.inf))
    return {"z": range(2)}


def known_margins():
    """Only the four corners of a rectangle can move."""
    start = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]])
    z = pm.Bernoulli("z", np.random.default_rng(0).uniform(0.3, 0.7, (3, 4)), initval=start)
    for axis in (0, 1):
        pm.Potential(f"sum{axis}", pt.switch(pt.eq(z.sum(axis), start.sum(axis)), 0, -np.inf))
    return {"z": range(2)}


def a_known_total():
    a, b = pm.Poisson("a", 3, initval=15), pm.Poisson("b", 9, initval=5)
    pm.Potential("total", pt.switch(pt.eq(a + b, 20), 0, -np.inf))
    return {"a": range(21), "b": range(21)}


def a_measured_total():
    pm.Normal("total", pm.Poisson("a", 3) + pm.Poisson("b", 9), 0.1, observed=20)
    return {"a": range(22), "b": range(22)}


HELD = [either_disease, lambda: either_disease(shape=2), three_of_ten, known_margins]


@pytest.mark.parametrize("build", [*HELD, a_known_total, a_measured_total])
def test_no_constraint_holds_a_chain(build):
    with pm.Model() as model:
        supports = build()
    is_slow = "either" not in supports
    draws = run_steps(pmxs.auto_steps(model), model, 30_000 if is_slow else 8000, tune=20)
    draws = np.column_stack([draws[name].reshape(len(draws[name]), -1) for name in supports])
    states, truth = enumerate_posterior(model, supports)
    if is_slow:
        assert min(az.ess(x[None]) for x in draws.T) > 1000
        assert_mean(draws, truth @ states)
        assert_mean((draws - truth @ states) ** 2, truth @ (states - truth @ states) ** 2)
    else:
        assert_frequencies(draws, states, truth)


@pytest.mark.parametrize("is_shrunk", [True, False])
def test_selection_among_collinear_predictors(is_shrunk):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(30, 7))
    x[:, 1] = x[:, 0] + 0.15 * rng.normal(size=30)
    y = rng.normal(x[:, 0] + 0.5 * x[:, 3])
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=7)
        beta = pm.Normal("beta", 0, pt.switch(z, 5, 0.01) if is_shrunk else 5, shape=7)
        pm.Normal("y", x @ (beta if is_shrunk else z * beta), observed=y)
    states = np.array(list(np.ndindex(*[2] * 7)))
    variances = np.where(states, 25, 1e-4 * is_shrunk)
    truth = special.softmax([normal_evidence(y, x, np.diag(v), 1) for v in variances])
    assert_chain(run_steps(pmxs.auto_steps(model), model, 12_000)["z"], states, truth, 3000)


def test_what_rounding_leaves_far_out_is_no_peak_to_climb_from():
    values = np.array([-5, 0, -5, -1e9, -1e8, -np.inf, -1e306, -np.inf])
    assert Profile(np.arange(8.0), values, False).peaks().tolist() == [1, 4]
