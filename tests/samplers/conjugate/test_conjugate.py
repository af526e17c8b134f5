"""ConjugateGibbs against closed forms, and quadrature of the model's own logp."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.conjugate import analysis as conjugate
from pmx_samplers.samplers.conjugate import pairs
from pmx_samplers.samplers.conjugate.analysis import conjugate_conditional
from tests.helpers import (
    PLAIN,
    assert_geweke,
    assert_mean,
    assert_moments,
    logp_function,
    run_steps,
)
from tests.samplers.changepoint.test_changepoint import SPELLINGS

COUNTS, REAL = np.array([1, 4, 2]), np.array([0.4, 1.9, 1.1])
C = np.array([0.5, 1.0, 2.0])
R = pmxs.Tridiagonal([2.0, 2.0, 2.0], -0.8)
START = pm.Normal.dist(0, 2)

PRIORS = {
    "gamma": lambda: pm.Gamma("x", 3, 2),
    "exponential": lambda: pm.Exponential("x", 0.7),
    "inverse": lambda: pm.InverseGamma("x", 3, 2),
    "bare inverse": lambda: pm.InverseGamma("x", 3, 2, default_transform=None),
    "beta": lambda: pm.Beta("x", 2, 3),
    "bare beta": lambda: pm.Beta("x", 2, 3, default_transform=None),
    "uniform": lambda: pm.Uniform("x", 0, 1),
    "normal": lambda: pm.Normal("x", 1, 2),
    "flat": lambda: pm.Flat("x"),
}


def several_children(x):
    pm.Poisson("y", x, observed=COUNTS)
    pm.Exponential("latent", 2 * x, shape=2, initval=[0.3, 1.0])


MODELS = [
    ("gamma", lambda x: pm.Poisson("y", C * x / 3, observed=COUNTS)),
    ("exponential", lambda x: pm.Exponential("y", x * C, observed=REAL)),
    ("gamma", lambda x: pm.Gamma("y", 2.5, x, observed=REAL)),
    ("gamma", lambda x: pm.Normal("y", 1, tau=C * x, observed=REAL)),
    ("gamma", lambda x: pm.Normal("y", 1, 1 / pt.sqrt(x), observed=REAL)),
    ("gamma", lambda x: pm.LogNormal("y", 0.2, tau=x, observed=REAL)),
    ("gamma", lambda x: pm.HalfNormal("y", x**-0.5, observed=REAL)),
    ("gamma", lambda x: pm.InverseGamma("y", 2, x, observed=REAL)),
    ("gamma", lambda x: pm.Laplace("y", 1, 1 / x, observed=REAL)),
    ("gamma", lambda x: pm.Poisson("y", pt.switch(C > 0.7, x, 2.0), observed=COUNTS)),
    ("gamma", several_children),
    ("gamma", lambda x: pm.MvNormal("y", C, tau=x * (np.eye(3) + 0.3), observed=REAL)),
    ("gamma", lambda x: pmxs.PrecisionMvNormal("y", C, precision=x * R, observed=[REAL, C])),
    (
        "gamma",
        lambda x: pmxs.PrecisionMvNormal(
            "y", precision=pmxs.Tridiagonal(2 * x * C, -0.5 * x * C[1:]), observed=REAL
        ),
    ),
    ("gamma", lambda x: pm.GaussianRandomWalk("y", 0.1, x**-0.5, init_dist=START, observed=REAL)),
    (
        "gamma",
        lambda x: pm.AR("y", [0.2, 0.5], tau=x, constant=True, init_dist=START, observed=REAL),
    ),
    (
        "inverse",
        lambda x: pm.AR("y", [0.2, 0.5], pt.sqrt(x), init_dist=START, observed=np.r_[REAL, C]),
    ),
    ("inverse", lambda x: pm.MvNormal("y", C, cov=x * (np.eye(3) + 0.3), observed=[REAL, 2 * C])),
    ("inverse", lambda x: pm.Normal("y", 1, pt.sqrt(x) * C, observed=REAL)),
    ("bare inverse", lambda x: pm.Normal("y", 1, tau=1 / x, observed=REAL)),
    ("beta", lambda x: pm.Bernoulli("y", x, observed=[1, 1, 0, 1])),
    ("uniform", lambda x: pm.Binomial("y", [5, 6, 7], x, observed=COUNTS)),
    ("bare beta", lambda x: pm.NegativeBinomial("y", n=3, p=x, observed=COUNTS)),
    ("beta", lambda x: pm.Geometric("y", x, observed=COUNTS)),
    ("beta", lambda x: pm.Binomial("y", 6, pt.switch(C > 0.7, x, 1 - x), observed=COUNTS)),
    ("beta", lambda x: pm.Categorical("y", pt.stack([1 - x, x]), observed=[1, 1, 0])),
    ("beta", lambda x: pm.Potential("y", 3 * pt.log(x) + 2 * pt.log(1 - x))),
    (
        "beta",
        lambda x: pm.Bernoulli(
            "y", x * pm.Bernoulli("z", 0.5, shape=3, initval=[1, 0, 1]), observed=[1, 0, 1]
        ),
    ),
    (
        "inverse",
        lambda x: pm.GaussianRandomWalk("y", 0, x**0.5, init_dist=pm.Flat.dist(), observed=REAL),
    ),
    ("normal", lambda x: pm.Normal("y", 2 - C * x, C, observed=REAL)),
    ("normal", lambda x: pm.Normal("y", x + C * x, observed=REAL)),
    ("normal", lambda x: pm.LogNormal("y", x / 2, observed=REAL)),
    ("flat", lambda x: pm.Normal("y", x, 0.7, observed=REAL)),
    ("normal", lambda x: pm.GaussianRandomWalk("y", x, init_dist=START, observed=REAL)),
]


@pytest.mark.parametrize(("prior", "child"), MODELS)
def test_draws_match_quadrature(prior, child):
    with pm.Model() as model:
        child(PRIORS[prior]())
        step = pmxs.ConjugateGibbs("x", compile_kwargs=PLAIN)
    name, point, logp = step.vars[0].name, model.initial_point(), logp_function(model)
    draws = run_steps([step], model, 6000)[name]
    if prior.startswith("bare"):
        grid = (
            special.expit(np.linspace(-7, 7, 200))
            if "beta" in prior
            else np.geomspace(0.02, 90, 200)
        )
    else:
        grid = draws.mean() + draws.std() * np.linspace(-8, 8, 200)
    density = np.exp([logp(point | {name: x}) for x in grid])
    cdf = np.r_[0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]))]
    uniform = np.interp(draws, grid, cdf / cdf[-1])
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    assert_mean(np.c_[uniform, (uniform - 0.5) ** 2], [1 / 2, 1 / 12])


@pytest.mark.parametrize("options", [{}, {"default_transform": None}])
def test_gamma_poisson_closed_form(options):
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("x", 3, 2, **options), observed=COUNTS)
        step = pmxs.ConjugateGibbs("x")
    draws = run_steps([step], model, 20_000)[step.vars[0].name]
    assert (
        stats.kstest(draws if options else np.exp(draws), stats.gamma(10, scale=0.2).cdf).pvalue
        > 1e-4
    )


def statistics(model, names):
    graph = ModelGraph(model)
    conditional = conjugate_conditional(graph, [model[name] for name in names])
    totals = np.zeros((len(conditional.kinds), 2))
    for contribution in conditional.contributions:
        targets, a, b = (x.ravel() for x in graph.evaluate(contribution[:3], graph.point))
        np.add.at(totals, targets[targets >= 0], np.c_[a, b][targets >= 0])
    return totals


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.long_after(8)
def test_any_spelling_of_a_switch(spelling):
    y = np.arange(12) % 5
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 11)
        pm.Poisson(
            "y", SPELLINGS[spelling](k, pm.Gamma("a", 3, 1), pm.Gamma("b", 1, 2)), observed=y
        )
    first = SPELLINGS[spelling](pt.constant(5), 1, 0).eval(mode="FAST_COMPILE") == 1
    truth = np.array(
        [[3 + y[first].sum(), 1 + first.sum()], [1 + y[~first].sum(), 2 + (~first).sum()]]
    )
    np.testing.assert_allclose(statistics(model, "ab"), truth)
    np.testing.assert_allclose(statistics(model, "a"), truth[:1])


@pytest.mark.parametrize("indexing", ["fixed", "random", "one-hot", "masks", "random masks"])
def test_sums_by_group(indexing):
    group, y = np.array([2, 0, 2, 2, 0, 1]), np.array([1, 2, 3, 4, 5, 6])
    with pm.Model() as model:
        x = pm.Gamma("x", 2, 1, shape=4)
        z = pm.Categorical("z", np.ones(4) / 4, shape=6, initval=group)
        rate = {
            "fixed": lambda: x[group],
            "random": lambda: x[z],
            "random masks": lambda: sum(x[j] * pt.eq(z, j) for j in range(3)),
            "one-hot": lambda: np.eye(4)[group] @ x,
            "masks": lambda: sum(x[j] * (group == j) for j in range(3)),
        }[indexing]()
        pm.Poisson("y", 2 * rate, observed=y)
    np.testing.assert_allclose(statistics(model, "x"), [[9, 5], [8, 3], [10, 7], [2, 1]])


@pytest.mark.parametrize("options", [{}, {"default_transform": None}])
def test_dirichlet_rows_with_three_kinds_of_child(options):
    z = np.array([0, 1, 1, 0, 1, 1])
    with pm.Model() as model:
        p = pm.Dirichlet("p", [[1.0, 2.0, 0.5], [3.0, 1.0, 1.0]], **options)
        pm.Categorical("c", p[z], observed=[2, 0, 0, 1, 2, 0])
        pm.Multinomial("m", 4, p[0], observed=[[1, 0, 3], [2, 2, 0]])
        pm.Potential("chain", pt.log(p[z[:2], z[1:3]]).sum())
        pm.Potential("rest", pm.logp(pm.Categorical.dist(p[z[2:-1]]), z[3:]))
        step = pmxs.ConjugateGibbs(p)
    draws = run_steps([step], model, 25_000)[step.vars[0].name]
    if not options:
        draws = special.softmax(np.concatenate([draws, -draws.sum(-1, keepdims=True)], -1), -1)
    a = np.array([[4, 7, 4.5], [7, 3, 2]])
    moments = (
        special.polygamma(n, a) - special.polygamma(n, a.sum(1, keepdims=True)) for n in (0, 1)
    )
    assert_moments(np.log(draws), *moments)


def test_vague_priors_without_data_stay_finite():
    with pm.Model() as model:
        x, w = pm.Gamma("x", 0.001, 0.001, shape=2), pm.Dirichlet("w", np.full(3, 0.001))
        pm.Poisson("y", x[[0, 0, 0]], observed=COUNTS)
        step = pmxs.ConjugateGibbs([x, w])
    draws = run_steps([step], model, 4000)
    assert np.isfinite(draws["w_simplex__"]).all()
    assert_mean(draws["x_log__"][:, 1], special.digamma(0.001) - np.log(0.001))
    assert_mean(draws["w_simplex__"] ** 2, special.polygamma(1, 0.001) * 2 / 3)


def test_a_chain_whose_every_draw_underflows_somewhere_is_not_stopped():
    with pm.Model() as model:
        step = pmxs.ConjugateGibbs(
            [pm.Gamma("x", 0.001, 1, shape=50), pm.Beta("p", 0.001, 0.001, shape=50)]
        )
    draws = run_steps([step], model, 500, tune=5)
    assert_mean(draws["x_log__"].ravel(), special.digamma(0.001))


def test_flat_prior_without_data_is_an_error():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x", shape=2)[0], observed=REAL)
        step = pmxs.ConjugateGibbs("x", compile_kwargs=PLAIN)
    with pytest.raises(ValueError, match=r"'x\[1\]' is improper"):
        run_steps([step], model, 1)


def test_a_potential_that_is_used_twice_counts_twice():
    with pm.Model() as model:
        addend = 3 * pt.log(pm.Beta("long", 1, 1))
        pm.Potential("once", addend)
        pm.Potential("twice", addend)
        step = pmxs.ConjugateGibbs("long", compile_kwargs=PLAIN)
    draws = run_steps([step], model, 12_000)["long_logodds__"]
    assert_moments(
        draws, special.digamma(7) - special.digamma(1), special.polygamma(1, [7, 1]).sum()
    )


def test_an_outer_product_of_rates():
    with pm.Model() as model:
        rate = pt.outer(pm.Gamma("x", 2, 1, shape=2), pm.Gamma("v", 3, 1, shape=3))
        pm.Poisson("y", rate, observed=[COUNTS, 2 * COUNTS])
    np.testing.assert_allclose(statistics(model, "x"), [[9, 10], [16, 10]])


def test_a_small_integer_in_a_switch_does_not_overflow():
    wide = np.arange(300) % 10 == 0
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.1, shape=300, initval=wide * 1)
        scale = pt.switch(z, np.int8(30), pm.HalfNormal("s", initval=20.0))
        pm.Normal("y", pm.Flat("x"), scale, observed=10.0 * wide)
        step = pmxs.ConjugateGibbs("x", compile_kwargs=PLAIN)
    variance = 1 / (30 / 900 + 270 / 400)
    assert_moments(run_steps([step], model, 2500)["x"], 300 / 900 * variance, variance)


def test_data_far_from_zero_pass_the_check():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 1e8, 1), observed=np.full(999, 1e8 + 1))
        for step in (pmxs.ConjugateGibbs, pmxs.PrecisionGibbs):
            draws = run_steps([step("x", compile_kwargs=PLAIN)], model, 2500)["x"]
            assert_moments(draws - 1e8, 0.999, 0.001)


def poisson(x):
    return pm.Poisson("y", x, observed=COUNTS)


def gamma(**options):
    return pm.Gamma("x", 3, 2, **options)


def bounded_child():
    x = gamma()
    bounds = pm.distributions.transforms.Interval(bounds_fn=lambda *inputs: (0, inputs[-1]))
    pm.Exponential("y", x, default_transform=bounds, initval=0.1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Normal("other", poisson(x := gamma()) * 0 + x), "'other'"),
        (lambda: pm.Potential("extra", -(gamma() ** 2)), "'extra'"),
        (lambda: poisson(gamma() + 1), "added"),
        (lambda: poisson(gamma() ** 2), "power 2"),
        (lambda: poisson(gamma(shape=2).sum()), "added up"),
        (lambda: poisson(pt.switch((x := gamma()) > 50, 1.0, x)), "switch"),
        (lambda: poisson((x := gamma(shape=3)) * x[::-1] ** 0.0), "meet"),
        (lambda: pm.Normal("y", 0, gamma(), observed=REAL), "power 1"),
        (lambda: pm.Normal("y", x := gamma(), tau=x, observed=REAL), "more than one place"),
        (lambda: pm.Truncated("y", pm.Poisson.dist(gamma()), upper=5, observed=COUNTS), "'y'"),
        (lambda: poisson(pm.Truncated("x", pm.Gamma.dist(3, 2), upper=2)), "prior"),
        (lambda: pm.Bernoulli("y", pm.Uniform("x", 0, 0.5), observed=1), "Uniform prior"),
        (lambda: pm.Bernoulli("y", pm.Beta("x", 1, 1) / 2, observed=0), "scaled"),
        (
            lambda: gamma(shape=2, transform=pm.distributions.transforms.ordered, initval=[1, 2]),
            "transform",
        ),
        (
            lambda: pm.Normal(
                "x", shape=2, transform=pm.distributions.transforms.ordered, initval=[1, 2]
            ),
            "transform",
        ),
        (lambda: pmxs.PrecisionMvNormal("y", precision=gamma() * R + R, observed=REAL), "added"),
        (bounded_child, "more than one place"),
    ],
)
def test_what_is_not_conjugate_is_refused_by_name(build, message):
    with pm.Model():
        build()
        with pytest.raises(pmxs.UnsupportedModelError, match=f"'x'.*{message}"):
            pmxs.ConjugateGibbs("x")


def test_a_wrong_entry_in_the_table_is_caught(monkeypatch):
    wrong = pairs.Pair(pairs.GAMMA, pm.Poisson, "mu", pairs.SCALE, lambda y, mu: (y + 1, mu))
    monkeypatch.setattr(conjugate, "PAIRS", (wrong,))
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match="disagrees"):
        poisson(gamma())
        pmxs.ConjugateGibbs("x")


def test_geweke():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 6, 3)
        tau, mu = pm.Gamma("tau", 3, rate), pm.Normal("mu", 1, 1)
        pm.Normal("y", mu, tau=tau, observed=pm.Data("data", np.zeros(2)))

    def moments(draws):
        rate, mu = np.exp(draws["rate_log__"]), draws["mu"]
        return [(rate, 2), (rate * np.exp(draws["tau_log__"]), 3), (mu, 1), (mu**2, 2)]

    assert_geweke(
        model,
        lambda: [pmxs.ConjugateGibbs([rate, tau, mu])],
        lambda point, rng: rng.normal(point["mu"], np.exp(-point["tau_log__"] / 2), 2),
        moments,
    )


STICKS = {
    "products": lambda v: pt.concatenate([v, [1]]) * pt.concatenate([[1], pt.cumprod(1 - v)]),
    "the rest": lambda v: pt.stack([v[0], v[1] * (1 - v[0]), 1 - v[0] - v[1] * (1 - v[0])]),
}


@pytest.mark.parametrize("name", STICKS)
def test_stick_breaking_weights(name):
    with pm.Model() as model:
        v = pm.Beta("v", 1, 2, shape=2)
        pm.Categorical("y", STICKS[name](v), observed=[0, 2, 2, 1, 2, 0])
    draws = run_steps([pmxs.ConjugateGibbs(v, model=model)], model, 30_000)["v_logodds__"]
    levels = stats.beta([3, 2], [6, 5]).cdf(special.expit(draws))
    assert_mean(levels[..., None] < [0.1, 0.5, 0.9], [0.1, 0.5, 0.9])


def test_rescaled_sticks_are_not_conjugate():
    with pm.Model():
        v = pm.Beta("v", 1, 2, shape=3)
        w = STICKS["products"](v)[:-1]
        pm.Categorical("y", w / w.sum(), observed=[0, 2, 2, 1])
        with pytest.raises(pmxs.UnsupportedModelError, match="rescaled"):
            pmxs.ConjugateGibbs(v)
