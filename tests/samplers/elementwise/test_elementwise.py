"""ElementwiseGibbs: its groups and directions, and each of its moves against the prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from pmx_samplers.core.move import Randomness
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.elementwise import step as elementwise
from pmx_samplers.samplers.elementwise.analysis import conditionals
from pmx_samplers.samplers.elementwise.directions import directions
from pmx_samplers.samplers.elementwise.move import GroupMove
from tests.helpers import assert_geweke, assert_mean, assert_moments, run_steps, sample

RNG = np.random.default_rng(0)
ROW, COLUMN = np.indices((12, 10)).reshape(2, -1)
X = RNG.normal(size=120)


def answers(eta):
    pm.Bernoulli("y", logit_p=eta, observed=pm.Data("data", np.zeros(eta.type.shape, int)))


def crossed():
    sd = pm.LogNormal("sd", -1.5, 0.3, shape=2)
    a, z = pm.Normal("a", 0, sd[0], shape=12), pm.Normal("z", shape=10)
    answers(
        pm.Normal("mu", 0, 0.2) + a[ROW] + sd[1] * z[COLUMN] + pm.Normal("beta", 0, 0.1) * X[ROW]
    )


def slopes():
    effects = pm.Normal("effects", 0, 0.3, shape=(12, 2))
    beta = pm.Normal("beta", 0, 0.1, shape=2)
    answers(beta[0] + effects[ROW, 0] + (beta[1] + effects[ROW, 1]) * X)


def nested():
    coarse, fine = pm.Normal("coarse", 0, 0.3, shape=10), pm.Laplace("fine", 0, 0.3, shape=120)
    answers(coarse[COLUMN] + fine)


def items(has_intercepts=False):
    ability, a = pm.Normal("ability", shape=12), pm.LogNormal("a", -1, 0.3, shape=10)
    b = pm.Normal("b", 0, 0.5, shape=10)
    answers(a * ability[:, None] + b if has_intercepts else a * (ability[:, None] - b))


def factors():
    answers(
        pm.Normal("scores", 0, 0.5, shape=(12, 2)) @ pm.Normal("loadings", 0, 0.5, shape=(2, 10))
    )


def look_alikes():
    """A covariate that all but belongs to the rows, and weights that agree only for now."""
    a, k = pm.Normal("a", 0, 0.3, shape=12), pm.Normal("k", 0.01, 1)
    nearly = X[ROW] + 1e-6 * (np.arange(120) == 7)
    answers(a[ROW] + pm.Normal("beta") * nearly + pm.Normal("gamma") * pt.switch(k > -3, X[ROW], X))


def masked_loadings():
    loadings = pm.Normal("loadings", shape=(10, 2)) * np.tri(10, 2)
    answers(pm.Normal("scores", shape=(12, 2)) @ loadings.T)


def a_product_of_slopes():
    answers(pm.Normal("a", shape=12)[ROW] + pm.Normal("b", 1) * pm.Normal("c", 1) * X[ROW])


def tied():
    x = pm.Normal("x", shape=120)
    pm.Potential("smooth", -(pt.diff(x) ** 2).sum())
    answers(x)


# A model; the groups of each move; and its directions, with their groups.
MODELS = {
    "crossed": (
        crossed,
        {"'a'": (12, 1), "'z'": (10, 1), "'sd'": (2, 1), "'mu', 'beta'": (1, 2)},
        {
            "a shift of 'mu', 'z'": (1, 1),
            "a shift of 'mu', 'beta', 'z', 'a'": (1, 3),
            "a stretch of 'a', 'sd'": (1, 1),
            "a stretch of 'sd', 'z'": (1, 1),
        },
    ),
    "slopes": (
        slopes,
        {"'effects'": (12, 2), "'beta'": (1, 2)},
        {"a shift of 'beta', 'effects'": (2, 1)},
    ),
    "nested": (
        nested,
        {"'fine'": (120, 1), "'coarse'": (10, 1)},
        {"a shift of 'coarse', 'fine'": (10, 1)},
    ),
    "items": (
        items,
        {"'ability'": (12, 1), "'a', 'b'": (10, 2)},
        {"a shift of 'ability', 'b'": (1, 1), "a stretch of 'a', 'ability', 'b'": (1, 1)},
    ),
    "intercepts": (
        lambda: items(True),
        {"'ability'": (12, 1), "'a', 'b'": (10, 2)},
        {"a shift of 'ability', 'b'": (1, 1), "a stretch of 'a', 'ability'": (1, 1)},
    ),
    "factors": (
        factors,
        {"'scores'": (12, 2), "'loadings'": (10, 2)},
        {"a stretch of 'scores', 'loadings'": (2, 1), "a shear of 'scores', 'loadings'": (1, 1)},
    ),
    "look-alikes": (look_alikes, {"'a'": (12, 1), "'k', 'beta', 'gamma'": (1, 3)}, {}),
    "masked loadings": (
        masked_loadings,
        {"'scores'": (12, 2), "'loadings'": (11, 2)},
        {"a stretch of 'scores', 'loadings'": (2, 1)},
    ),
    "a product of slopes": (
        a_product_of_slopes,
        {"'a'": (12, 1), "'b', 'c'": (1, 2)},
        {"a shift of 'b', 'a'": (1, 1), "a shift of 'c', 'a'": (1, 1)},
    ),
    "tied": (tied, {"'x'": (60, 1)}, {}),
}


def built(name):
    with pm.Model() as model:
        MODELS[name][0]()
    return model


@pytest.mark.parametrize("name", MODELS)
def test_groups_and_directions(name):
    graph = ModelGraph(model := built(name))
    for find, expected in zip((conditionals, directions), MODELS[name][1:], strict=True):
        assert {x.direction.name: x.elements.shape for x in find(graph, model.free_RVs)} == expected


def prior_draws(model, count):
    """On the unconstrained scale, which for these models is the log of what is positive."""
    draws = pm.draw(model.free_RVs, count, random_seed=1)
    return {
        model.rvs_to_values[rv].name: np.log(x) if model.rvs_to_transforms[rv] else x
        for rv, x in zip(model.free_RVs, draws, strict=True)
    }


@pytest.mark.parametrize("name", list(MODELS)[:6])
@pytest.mark.parametrize("kind", ["Newton", "slices"])
@pytest.mark.long_after(2)
def test_each_direction_keeps_the_prior(kind, name):
    """Without its data a model's posterior is its prior, so each move starts from an exact draw."""
    graph = ModelGraph(model := built(name))
    for conditional in directions(graph, model.free_RVs):
        if any(term.owner.name == "y" for term in conditional.terms):
            continue
        move, before = GroupMove(graph, conditional, Randomness(RNG)), prior_draws(model, 3000)
        state, after = move.init(graph.point), {key: x.copy() for key, x in before.items()}
        move.freeze(graph.point, state)
        state["is_sliced"] |= kind == "slices"
        for i in range(3000):
            point = {key: x[i] for key, x in before.items()}
            for _ in range(3):
                move.step(point, state, 2)
            for key, x in point.items():
                after[key][i] = x
        for rv in conditional.direction.moved:
            old, new = (x[graph.inputs[rv].name].reshape(3000, -1) for x in (before, after))
            assert np.mean(old != new) > 0.4
            for power in (1, 2):
                assert_mean((new**power - old**power).mean(axis=1), 0.0)


@pytest.mark.parametrize("name", ["crossed", "items", "slopes"])
@pytest.mark.long_after(1)
def test_geweke(name, monkeypatch):
    monkeypatch.setattr(elementwise, "_WORTH_KEEPING", 0)
    model = built(name)
    [chances] = model.replace_rvs_by_values([model["y"].owner.inputs[-1]])
    chances_at, prior = (
        model.compile_fn(chances, inputs=model.value_vars),
        prior_draws(model, 200_000),
    )

    def steps():
        step = pmxs.ElementwiseGibbs(model.free_RVs, carry=False)
        assert any(getattr(move, "keeps_observations", False) for move in step._chain.moves)
        return [step]

    def simulate(point, rng):
        return rng.random((chance := chances_at(point)).shape) < chance

    def moments(draws):
        z = [
            ((draws[key] - x.mean(0)) / x.std(0)).reshape(len(draws[key]), -1)
            for key, x in prior.items()
        ]
        return [(np.hstack(z), 0), (np.column_stack([(x**2).mean(axis=1) for x in z]), 1)]

    assert_geweke(model, steps, simulate, moments, count=6000)


def by_quadrature(log_density, grid):
    chances = special.softmax(log_density(grid[:, None]), axis=0)
    return grid @ chances, grid**2 @ chances - (grid @ chances) ** 2


def test_skewed_conditionals_far_from_the_start():
    counts = np.array([0, 0, 1, 3, 40, 5000, 10**6])
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("x", 0, 6, shape=7)), observed=counts)
        step = pmxs.ElementwiseGibbs("x", carry=False)
    truth = by_quadrature(
        lambda x: counts * x - np.exp(x) - x**2 / 72, np.linspace(-40, 15, 400_001)
    )
    assert_moments(run_steps([step], model, 12_000, tune=200)["x"], *truth)


def test_a_few_large_counts_among_many_reach_their_modes():
    counts = np.r_[np.repeat(10 ** np.arange(3, 10), 3), np.full(1000, 20)]
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("x", 0, 5, shape=counts.size)), observed=counts)
        step = pmxs.ElementwiseGibbs("x")
    errors = (run_steps([step], model, 1000, tune=100)["x"] - np.log(counts)) * np.sqrt(counts)
    assert_moments(errors[:, 6:21], 0, 1)


def test_a_group_climbs_a_thin_ridge_from_far_away():
    design = (2000 + X[:, None]) ** [0, 1]
    counts = RNG.poisson(np.exp(12 + 0.5 * X))
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(design @ pm.Flat("beta", shape=2)), observed=counts)
        step = pmxs.ElementwiseGibbs("beta", carry=False)
    assert abs(run_steps([step], model, 200, tune=100)["beta"][:, 1] - 0.5).max() < 2e-3


def test_no_stretch_shrinks_effects_until_they_are_lost():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("mean"), pm.HalfNormal("sd"), shape=400)
        counts = RNG.poisson(RNG.lognormal(6, 0.3, 400), (4, 400))
        pm.Poisson("y", pt.exp(x), observed=counts)
        step = pmxs.ElementwiseGibbs(model.free_RVs)
    idata = sample(model, step, tune=100, draws=30, chains=24, discard_tuned_samples=False)
    assert idata.warmup_posterior["sd"].min() > 1e-3
    assert 0.2 < idata.posterior["sd"].min() < idata.posterior["sd"].max() < 0.4


def test_a_shift_waits_while_its_coefficient_is_zero():
    with pm.Model() as model:
        answers(pm.Normal("mean") + pm.Normal("loading") * pm.Normal("z", shape=12)[ROW])
        step = pmxs.ElementwiseGibbs(["mean", "z"], carry=False)
    assert_moments(run_steps([step], model, 1000, tune=100)["z"], 0, 1)


def test_a_dispersion_leaves_the_kept_mean_alone(monkeypatch):
    monkeypatch.setattr(elementwise, "_WORTH_KEEPING", 0)
    with pm.Model() as model:
        mean, alpha = pt.exp(pm.Normal("x", 1, 1e-3, shape=12)), pm.LogNormal("alpha")
        y = RNG.negative_binomial(2, 2 / (2 + np.e), 120)
        pm.NegativeBinomial("y", mu=mean[ROW], alpha=alpha, observed=y)
        step = pmxs.ElementwiseGibbs(model.free_RVs, carry=False)

    def log_density(x):
        logps = stats.nbinom.logpmf(y, np.exp(x), special.expit(x - 1))
        return logps.sum(axis=1, keepdims=True) - x**2 / 2

    truth = by_quadrature(log_density, np.linspace(-5, 6, 2001))
    assert_moments(run_steps([step], model, 3000, tune=200)["alpha_log__"][:, None], *truth)


def test_heavy_tailed_local_scales():
    effects = np.array([1e-4, 0.01, 1.0, 30.0])
    with pm.Model() as model:
        pm.Normal("effects", 0, pm.HalfCauchy("x", 1, shape=4), observed=effects)
        step = pmxs.ElementwiseGibbs("x", carry=False)

    def log_density(x):
        return -np.logaddexp(0, 2 * x) - 0.5 * (effects * np.exp(-x)) ** 2

    truth = by_quadrature(log_density, np.linspace(-15, 20, 20_001))
    assert_moments(run_steps([step], model, 40_000, tune=200)["x_log__"], *truth)


def test_each_element_reaches_both_of_its_modes():
    y = np.array([[-8.0], [9.0]])
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10, shape=200)
        pm.StudentT("y", nu=3, mu=x, sigma=0.5, observed=np.tile(y, 200))
        step = pmxs.ElementwiseGibbs(x)
    grid = np.linspace(-40, 40, 8001)
    chances = special.softmax(stats.t.logpdf(y, 3, grid, 0.5).sum(axis=0) - grid**2 / 200)
    shares = (run_steps([step], model, 2000, tune=200)["x"] > 0.5).mean(axis=0)
    assert_mean(shares, chances[grid > 0.5].sum())
    assert 0.25 < shares.min() < shares.max() < 0.75


def test_a_probit_with_its_latent_normals_starts_from_zero_density():
    y = RNG.random((20, 6)) < RNG.random((20, 1))
    with pm.Model() as model:
        w = pm.Normal("w", pm.Normal("x", shape=20)[:, None], shape=y.shape)
        pm.Potential("signs", pt.switch(pt.eq(w > 0, y), 0, -np.inf))
        [step] = pmxs.auto_steps()
    assert isinstance(step, pmxs.ElementwiseGibbs)

    def log_density(x):
        return y.sum(1) * stats.norm.logcdf(x) + (~y).sum(1) * stats.norm.logcdf(-x) - x**2 / 2

    truth = by_quadrature(log_density, np.linspace(-6, 6, 2001))
    assert_moments(run_steps([step], model, 6000, tune=200)["x"], *truth)


@pytest.mark.parametrize("is_centred", [True, False])
@pytest.mark.long
def test_geweke_of_a_horseshoe_in_two_steps(is_centred):
    design = RNG.normal(size=(3, 70)) / 8
    with pm.Model() as model:
        scales = pm.LogNormal("tau", -1, 0.3) * pm.LogNormal("local", 0, 0.5, shape=70)
        beta = pm.Normal("x", 0, scales if is_centred else 1, shape=70) * (
            1 if is_centred else scales
        )
        pm.Normal("y", design @ beta, observed=pm.Data("data", np.zeros(3)))

    def scales_of(draws):
        return np.exp(draws["tau_log__"][..., None] + draws["local_log__"])

    def steps():
        local = pmxs.ElementwiseGibbs("local", interweave=["x", "tau"], carry=False)
        return [local, pmxs.LatentGaussian("x", hyperparameters="tau", carry=False)]

    def simulate(point, rng):
        return rng.normal(design @ (point["x"] * (1 if is_centred else scales_of(point))))

    def moments(draws):
        z = draws["x"] / (scales_of(draws) if is_centred else 1)
        parts = [(draws["tau_log__"][:, None] + 1) / 0.3, draws["local_log__"] / 0.5, z]
        return [(np.column_stack([(x**k).mean(1) for x in parts]), k - 1) for k in (1, 2)]

    assert_geweke(model, steps, simulate, moments)


def test_what_is_tied_to_many_is_refused():
    with pm.Model():
        answers(RNG.normal(size=(5, 100)) @ pm.Normal("beta", shape=100))
        with pytest.raises(
            pmxs.UnsupportedModelError, match=r"'beta' are not indep.*LatentGaussian"
        ):
            pmxs.ElementwiseGibbs("beta")


@pytest.mark.long
def test_the_plan_for_a_non_centred_horseshoe():
    design = RNG.normal(size=(100, 600))
    with pm.Model():
        beta = pm.HalfCauchy("tau", 1) * pm.HalfCauchy("local", 1, shape=600)
        pm.Normal("y", design @ (beta * pm.Normal("z", shape=600)), observed=design[:, 0] * 3)
        assert pmxs.ElementwiseGibbs in map(type, pmxs.auto_steps())


@pytest.mark.long
def test_the_plan_for_many_items():
    rng = np.random.default_rng(0)
    truth = rng.lognormal(0, 0.4, 30) * (rng.normal(size=(800, 1)) - rng.normal(size=30))
    with pm.Model() as model:
        a, b = pm.LogNormal("a", 0, 0.5, shape=30), pm.Normal("b", 0, 2, shape=30)
        pm.Bernoulli(
            "y",
            logit_p=a * (pm.Normal("ability", shape=(800, 1)) - b),
            observed=rng.logistic(truth) > 0,
        )
        [step] = pmxs.auto_steps()
    stats = sample(model, step, tune=200, draws=400, var_names=["a"]).sample_stats
    assert stats["ess_per_draw"][0, -1] > 0.1 and not stats["failed_evaluations"].any()


@pytest.mark.long
def test_the_planner_adds_directions_between_steps():
    with pm.Model():
        scores, loadings = (
            pm.Normal("scores", shape=(2000, 2)),
            pm.Normal("loadings", shape=(2, 20)),
        )
        mean = pm.Normal("means", shape=20) + scores @ loadings
        pm.Normal("y", mean, pm.HalfNormal("noise", shape=20), observed=RNG.normal(size=(2000, 20)))
        steps = pmxs.auto_steps()
    assert sorted(type(x).__name__ for x in steps) == ["ElementwiseGibbs", *["PrecisionGibbs"] * 2]
    assert {rv.name for step in steps for rv in step._interwoven} == {"scores", "loadings", "means"}
