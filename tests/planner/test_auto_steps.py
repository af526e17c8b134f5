"""The gallery under `auto_steps`, against enumeration, quadrature or importance sampling."""

import functools
import itertools

import gallery
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pmx_samplers as pmxs
from tests.helpers import assert_mean, run_steps, sample, standard_error

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def data(model, name="y"):
    return model.rvs_to_values[model[name]].data


def draws_under(model, expected, count=4000):
    """The value variables' draws, where exactly these kinds of step take all of them."""
    steps = pmxs.auto_steps(model)
    assert {type(step).__name__ for step in steps} == set(expected.split())
    assert sorted(v.name for s in steps for v in s.vars) == sorted(v.name for v in model.value_vars)
    return run_steps(steps, model, count, tune=200)


def assert_independent(*chains):
    for x in chains:
        assert np.all(standard_error(x) < 1.2 * x.std(axis=0) / np.sqrt(len(x)))


def expectation(pairs):
    """The mean of values, from pairs of (log weight, values)."""
    log_weights, values = zip(*pairs, strict=True)
    return special.softmax(log_weights) @ np.array(values)


def linear_model(design, prior_cov, noise, y):
    """The log marginal of y, and the posterior mean of coefficients with prior mean 0."""
    cov = design @ prior_cov @ design.T + noise**2 * np.eye(len(y))
    solved = np.linalg.solve(cov, y)
    return -(np.linalg.slogdet(cov)[1] + y @ solved) / 2, prior_cov @ design.T @ solved


def half_normal(log_x, scale):
    return log_x - np.exp(2 * log_x) / (2 * scale**2)


def test_change_point():
    draws = draws_under(gallery.change_point(), "ChangePointGibbs")
    values = np.c_[draws["k"] - 1850, np.exp(draws["early_log__"]), np.exp(draws["late_log__"])]
    assert_mean(values, [39.956800, 3.141590, 0.910982])
    assert_independent(values)


@pytest.mark.long
def test_three_change_points():
    model = gallery.three_change_points(24)

    def posterior(k):
        segments = np.split(data(model), np.add(k, 1))
        a, b = np.array([(2 + y.sum(), 0.5 + y.size) for y in segments]).T
        return (special.gammaln(a) - a * np.log(b)).sum(), [*k, *(a / b)]

    draws = draws_under(model, "ChangePointGibbs")
    truth = expectation(map(posterior, itertools.combinations(range(23), 3)))
    assert_mean(np.c_[draws["k"], np.exp(draws["rates_log__"])], truth)


@pytest.mark.long
def test_mixture():
    model, tau = gallery.mixture(6), np.linspace(0.005, 25, 2500)

    @functools.cache
    def component(j, members):
        residual, n = data(model)[list(members)] - [-4, 0, 4][j], len(members)
        pull, precision = tau * residual.sum(), 1 + n * tau
        logp = (1 + n / 2) * np.log(tau) - tau * (1 + residual @ residual / 2)
        logp += pull**2 / precision / 2 - np.log(precision) / 2
        shift, square = (
            special.softmax(logp) @ np.c_[pull / precision, (pull**2 / precision + 1) / precision]
        )
        return special.logsumexp(logp) + special.gammaln(1 + n), shift, square

    def posterior(z):
        parts = np.array([component(j, tuple(np.flatnonzero(np.equal(z, j)))) for j in range(3)])
        return parts[:, 0].sum(), [*parts[:, 1], *parts[:, 2], sum(z)]

    draws = draws_under(model, "CompiledNUTS", 10_000)
    truth = expectation(map(posterior, itertools.product(range(3), repeat=6)))
    shifts = draws["mu"] - [-4, 0, 4]
    assert_mean(np.c_[shifts, shifts**2, draws["z"].sum(axis=1)], truth)


@pytest.mark.long
def test_hidden_markov():
    model = gallery.hidden_markov(8)

    def posterior(z):
        z, counts = np.array(z), np.array([[4.0, 1], [1, 4]])
        np.add.at(counts, (z[:-1], z[1:]), 1)
        logp, shift = linear_model(np.eye(2)[z], np.eye(2) / 4, 1, data(model) - 3 * z)
        logp += special.betaln(*counts.T).sum()
        return logp, [z.sum(), *(shift + np.array([0, 3])), counts[0, 0] / counts[0].sum()]

    draws = draws_under(model, "CompiledNUTS", 10_000)
    stay = special.expit(2 * draws["transition_simplex__"][:, 0, 0])
    truth = expectation(map(posterior, itertools.product(range(2), repeat=8)))
    assert_mean(np.c_[draws["z"].sum(axis=1), draws["mu"], stay], truth)


@pytest.mark.long
def test_spike_and_slab():
    model = gallery.spike_and_slab(n=20, p=3)

    def posterior(z, log_tau):
        design = model["x"].get_value() * z
        logp, beta = linear_model(design, np.eye(3), np.exp(-log_tau / 2), data(model))
        return logp + sum(z) * np.log(3 / 7) + 2 * log_tau - 2 * np.exp(log_tau), [
            *z,
            *beta,
            log_tau,
        ]

    draws = draws_under(model, "CategoricalGibbs", 20_000)
    grid = itertools.product(itertools.product(range(2), repeat=3), np.linspace(-2.5, 2, 60))
    truth = expectation(itertools.starmap(posterior, grid))
    assert_mean(np.c_[draws["included"], draws["beta"], draws["tau_log__"]], truth)


@pytest.mark.long
def test_coagulation():
    draws = draws_under(gallery.coagulation_times(), "RatioOfUniforms", 20_000)
    levels = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    for name, quantiles in [
        ("tau_log__", [1.962, 3.491, 5.048, 7.934, 26.96]),
        ("sigma_log__", [1.812, 2.171, 2.411, 2.698, 3.430]),
    ]:
        assert_mean(np.exp(draws[name])[:, None] < quantiles, levels)
    # These references are from 1,000 draws.
    error = np.sqrt(levels * (1 - levels) / 1000)
    assert_mean(draws["theta"][:, :1] < [58.8, 60.4, 61.2, 62.0, 63.7], levels, error)
    assert_mean(draws["mu"][:, None] < [54.0, 62.2, 63.9, 65.8, 72.8], levels, error)
    assert_independent(draws["tau_log__"], draws["sigma_log__"], draws["theta"])


SCALES = list(itertools.product(np.linspace(-13, 1.8, 75), np.linspace(-1.6, 1.4, 31)))


def test_hierarchical_regression_with_a_funnel():
    model, rng = gallery.hierarchical_regression(4), np.random.default_rng(4)
    design = np.c_[np.repeat(np.eye(4), 5, axis=0), rng.normal(size=20)]

    def posterior(spread, sigma):
        cov = np.diag([*[np.exp(2 * spread)] * 4, 25]) + np.pad(np.full((4, 4), 25), (0, 1))
        logp, mean = linear_model(design, cov, np.exp(sigma), data(model))
        return logp + half_normal(spread, 1) + half_normal(sigma, 2), [spread, sigma, *mean]

    draws = draws_under(model, "RatioOfUniforms")
    values = np.c_[draws["spread_log__"], draws["sigma_log__"], draws["intercept"], draws["slope"]]
    assert_mean(values, expectation(itertools.starmap(posterior, SCALES)))
    assert_independent(values)


def test_local_level():
    model, t = gallery.local_level(30), np.arange(30)

    def posterior(drift, noise):
        cov = 25 + np.exp(2 * drift) * np.minimum.outer(t, t)
        logp, mean = linear_model(np.eye(30), cov, np.exp(noise), data(model))
        return logp + half_normal(drift, 1) + half_normal(noise, 2), [drift, noise, *mean]

    draws = draws_under(model, "RatioOfUniforms")
    values = np.c_[draws["drift_log__"], draws["noise_log__"], draws["level"]]
    grid = itertools.product(np.linspace(-13, 1.5, 75), np.linspace(-9, 1.4, 105))
    assert_mean(values, expectation(itertools.starmap(posterior, grid)))


def test_missing_data():
    model = gallery.missing_data(20)
    draws = draws_under(model, "RatioOfUniforms")
    rng = np.random.default_rng(8)
    design, missing = np.c_[np.ones(20), rng.normal(size=20)], rng.random(20) < 0.2

    def posterior(sigma):
        y = data(model, "y_observed")
        logp, beta = linear_model(design[~missing], 25 * np.eye(2), np.exp(sigma), y)
        return logp + half_normal(sigma, 2), [
            sigma,
            (sigma + 0.5) ** 2,
            *beta,
            *(design[missing] @ beta),
        ]

    sigma = draws["sigma_log__"]
    values = np.c_[sigma, (sigma + 0.5) ** 2, draws["beta"], draws["y_unobserved"]]
    assert_mean(values, expectation(map(posterior, np.linspace(-3, 2, 100))))


def test_pump_failures():
    model = gallery.pump_failures()
    draws, y = draws_under(model, "RatioOfUniforms", 10_000), data(model)
    hours = np.array([94.3, 15.7, 62.9, 126, 5.24, 31.4, 1.05, 1.05, 2.1, 10.5])

    def posterior(log_alpha, log_beta):
        alpha, beta = np.exp([log_alpha, log_beta])
        logp = stats.nbinom.logpmf(y, alpha, beta / (beta + hours)).sum()
        logp += log_alpha - alpha + 0.1 * log_beta - beta
        return logp, [log_alpha, log_beta, *((alpha + y) / (beta + hours))]

    grid = itertools.product(np.linspace(-4, 2, 40), np.linspace(-7, 3, 50))
    values = np.c_[draws["alpha_log__"], draws["beta_log__"], np.exp(draws["rate_log__"])]
    assert_mean(values, expectation(itertools.starmap(posterior, grid)))


def logistic_logp(model, theta):
    eta = theta[..., :1] + theta[..., 1:] * np.random.default_rng(7).normal(size=40)
    return (data(model) * eta - np.logaddexp(0, eta)).sum(-1) - (theta**2).sum(-1) / 12.5


def robust_logp(model, theta):
    beta, log_sigma = theta[..., :6], theta[..., 6]
    logp = stats.t.logpdf(data(model), 4, beta @ model["x"].get_value().T, np.exp(theta[..., 6:]))
    return logp.sum(-1) - (beta**2).sum(-1) / 50 + half_normal(log_sigma, 2)


@pytest.mark.parametrize(
    ("build", "logp", "size"),
    [(gallery.logistic_regression, logistic_logp, 2), (gallery.nothing_to_gain, robust_logp, 7)],
)
@pytest.mark.long
def test_nothing_to_gain_is_left_to_pymc(build, logp, size):
    model = build(40)
    steps = pmxs.auto_steps(model)
    assert steps == []
    fit = optimize.minimize(lambda theta: -logp(model, theta), np.full(size, 0.5))
    proposal = stats.multivariate_t(fit.x, 1.3 * fit.hess_inv, df=5, seed=0)
    theta = proposal.rvs(50_000)
    weights = special.softmax(logp(model, theta) - proposal.logpdf(theta))
    truth = weights @ theta[:, :2]
    error = np.sqrt(weights**2 @ (theta[:, :2] - truth) ** 2)
    beta = sample(model, steps, tune=300, draws=500).posterior["beta"].values[0, :, :2]
    assert_mean(beta, truth, error)


def plan_of(build):
    with pm.Model():
        build()
        table = pmxs.explain()
    assert all(x.variable in str(table) and x.variable in table._repr_html_() for x in table.rows)
    return {row.variable: row for row in table.rows}


def test_nothing_is_left_to_pymc_beside_a_step_of_ours():
    def build():
        ordered = {"transform": pm.distributions.transforms.ordered, "initval": np.arange(5.0)}
        mu, tau = pm.Normal("mu", shape=5, **ordered), pm.Gamma("tau", 2, 1)
        z, count = pm.Categorical("z", pm.Dirichlet("w", np.ones(5)), shape=6), pm.Poisson("n", 3)
        late = pt.floor(pm.Uniform("switch", 0, 5) * np.arange(6))
        sigma = pm.HalfNormal("scale") / pt.sqrt(tau)
        pm.Normal("y", mu[z] + count + late, sigma, observed=np.arange(6))

    assert {name: row.step for name, row in plan_of(build).items()} == {
        **dict.fromkeys(["mu", "tau", "scale", "w"], "CompiledNUTS"),
        **dict.fromkeys(["z", "n"], "CategoricalGibbs"),
        "switch": "RatioOfUniforms",
    }


@pytest.mark.parametrize(("components", "step"), [(3, "CompiledNUTS"), (300, "CategoricalGibbs")])
def test_labels_are_summed_out_unless_many_neighbours_have_closed_forms(components, step):
    def build():
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(components)), shape=600)
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=components)[z], observed=np.arange(600) % 9)

    assert plan_of(build)["z"].step == step


def test_effects_that_sum_to_zero_join_the_gaussian_block():
    def build():
        effects = pm.ZeroSumNormal("effects", pm.HalfNormal("spread"), shape=5)
        pm.Normal("y", pm.Normal("mean") + effects, observed=np.arange(5))

    assert {row.step for row in plan_of(build).values()} == {"RatioOfUniforms"}


@pytest.mark.long
def test_a_wide_dense_regression_is_left_to_pymc():
    def build():
        x = np.random.default_rng(0).normal(size=(500, 200))
        pm.Normal("y", x @ pm.Normal("beta", shape=200), pm.HalfNormal("s"), observed=x[:, 0])

    assert "costs more to factor" in plan_of(build)["beta"].path


def test_target_accept_reaches_nuts():
    model = gallery.mixture(6)
    assert [step.target_accept for step in pmxs.auto_steps(model, target_accept=0.95)] == [0.95]
    with pytest.raises(ValueError, match="target_accept"):
        pmxs.auto_steps(gallery.change_point(), target_accept=2)


def test_target_accept_holds_where_the_plan_would_be_empty():
    model = gallery.logistic_regression(40)
    assert pmxs.auto_steps(model) == []
    stats = sample(model, pmxs.auto_steps(model, target_accept=0.99), draws=300).sample_stats
    assert stats["acceptance_rate"].mean() > 0.97
    assert "target_accept" in str(pmxs.explain(model, target_accept=0.99))


def test_target_accept_holds_for_a_model_that_we_cannot_read():
    with pm.Model():
        random_logp()
        [step] = pmxs.auto_steps(target_accept=0.99)
    assert isinstance(step, pm.NUTS) and step.target_accept == 0.99


def test_target_accept_reaches_a_latent_block():
    with pm.Model() as model:
        x = pm.GaussianRandomWalk(
            "x", 0, pm.Gamma("s", 5, 10), init_dist=pm.Normal.dist(), shape=60
        )
        pm.Poisson("y", pt.exp(x), observed=np.arange(60) % 3)
    usual, high = (
        sample(model, pmxs.auto_steps(model, target_accept=x), draws=300).sample_stats["accept"]
        for x in (None, 0.99)
    )
    assert usual.mean() < 0.95 and high.mean() > 0.97


def test_explain_says_why_a_smooth_model_is_left():
    rows = plan_of(lambda: pm.StudentT("y", 3, sigma=pm.HalfNormal("scale"), observed=[1, 2]))
    assert rows["scale"].step == "left to PyMC" and "NUTS" in rows["scale"].path


def test_explain_names_each_of_many_variables_once():
    x = np.random.default_rng(0).normal(size=(31, 40))
    with pm.Model():
        mean = sum(pm.Normal(f"slope_{i:02}") * x[i] for i in range(30))
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=x[30])
        text = str(pmxs.explain())
    assert all(text.count(f"slope_{i:02}") == 1 for i in range(30)) and "integrated out" in text
    assert len(lines := text.splitlines()) < 16 and max(map(len, lines)) <= 100


def undefined_at_one_value():
    pm.Potential("p", pt.sqrt(pm.DiscreteUniform("z", -1, 3)))


def improper():
    pm.Normal("y", pm.Flat("x", shape=2).sum(), observed=1.0)


def random_logp():
    pm.Normal(
        "y", pm.Normal("x"), observed=pm.Minibatch(np.arange(9.0), batch_size=3), total_size=9
    )


@pytest.mark.parametrize(
    ("build", "error"),
    [(undefined_at_one_value, "ValueError: the logp is NaN"), (improper, "LinAlg")],
)
def test_a_step_that_fails_is_left_out_with_a_warning(build, error):
    with pm.Model(), pytest.warns(UserWarning, match=f"auto_steps falls back.*{error}"):
        build()
        assert pmxs.auto_steps() == []
        assert "left to PyMC" in str(pmxs.explain())


@pytest.mark.filterwarnings("error")
def test_a_refusal_is_quiet():
    with pm.Model():
        random_logp()
        assert pmxs.auto_steps() == []
        assert "Minibatch" in str(pmxs.explain())


@pytest.mark.parametrize("error", [AttributeError, KeyError, ValueError])
@pytest.mark.parametrize(
    "place",
    [
        "graph.normalise.fold.conjuncts",
        "core.possible.conditions_of",
        "backend.callbacks.Fingerprint.of",
    ],
)
def test_a_fault_of_ours_is_a_warning_that_names_it(place, error, monkeypatch):
    def fail(*_):
        raise error("moved")

    model = gallery.change_point()
    monkeypatch.setattr(f"pmx_samplers.{place}", fail)
    with pytest.warns(UserWarning, match=f"{error.__name__}: .?moved") as caught:
        assert pmxs.auto_steps(model) == []
    assert caught[-1].filename == __file__


def test_a_block_that_is_not_gaussian_is_refused_by_name():
    with pm.Model():
        tau = pm.HalfNormal("tau")
        pm.Poisson("y", pt.exp(pm.Normal("x", 0, tau, shape=3)), observed=[1, 2, 3])
        with pytest.raises(pmxs.UnsupportedModelError, match=r"'x' cannot be integrated.*'y'"):
            pmxs.RatioOfUniforms(tau, integrate_out="x")
