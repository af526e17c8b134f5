"""CategoricalGibbs against enumeration of the model's own logp."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pmx_samplers as pmxs
from tests.helpers import (
    PLAIN,
    assert_frequencies,
    assert_geweke,
    enumerate_posterior,
    logp_function,
    run_steps,
)

MU = np.array([-1.0, 0.5, 1.5])
Y = np.array([0.2, -0.7, 1.4, 0.9, -0.1, 0.6])
P = np.array([[0.7, 0.2, 0.1], [0.3, 0.5, 0.2], [0.0, 0.4, 0.6]])
X = np.random.default_rng(0).normal(size=(6, 4))


def coin(p, size):
    return pm.Bernoulli.dist(p, size=size)


def uniform(shape):
    return pm.Categorical("z", np.ones(3) / 3, shape=shape)


def mixture():
    z = pm.Categorical("z", pm.Dirichlet("w", [1, 2, 3]), shape=6)
    pm.Normal("y", pt.as_tensor(MU)[z], pm.Gamma("s", 3, 3, shape=3)[z], observed=Y)


def by_group():
    pm.Normal("y", pt.as_tensor(MU)[uniform(3)[[0, 0, 2, 1, 2, 2]]], observed=Y)


def by_row():
    pm.Normal("y", pt.as_tensor(np.c_[MU, -MU])[uniform(3)], observed=Y.reshape(3, 2))


def multivariate_rows():
    pm.MvNormal(
        "y",
        pt.as_tensor(np.c_[MU, -MU])[uniform(3)],
        P[:2, :2] @ P[:2, :2].T,
        observed=Y.reshape(3, 2),
    )


def matrix_of_labels():
    pm.Normal("y", pt.as_tensor(MU)[uniform((2, 3))], observed=Y.reshape(2, 3))


def random_group():
    group = pm.Categorical("group", np.ones(3) / 3, shape=6, initval=[0, 0, 1, 2, 2, 1])
    pm.Normal("y", pt.as_tensor(MU)[uniform(3)[group]], observed=Y)


def one_hot():
    pm.Normal("y", pt.extra_ops.to_one_hot(uniform(6), 3) @ MU, observed=Y)


def marked_axes():
    pm.Normal("y", pt.zeros(3)[uniform(2)].set(1.0), observed=Y[:3])


def either():
    z = uniform(2)
    pm.Potential("tie", 0.7 * ((z > 0) + (z[1] > 0)).sum())


def markov_chain():
    z = uniform(6)
    pm.Potential("chain", pt.log(pt.as_tensor(P)[z[:-1], z[1:]]).sum())
    pm.Normal("y", pt.as_tensor(MU)[z], observed=Y)


def chain_by_logp():
    z = uniform(6)
    pm.Potential("chain", pm.logp(pm.Categorical.dist(pt.as_tensor(P)[z[:-1]]), z[1:]))


def potts():
    z = pm.Bernoulli("z", np.linspace(0.3, 0.6, 8).reshape(2, 4))
    agreement = pt.eq(z[:, 1:], z[:, :-1]).sum() + pt.eq(z[0], z[1]).sum()
    pm.Potential("potts", 0.6 * agreement)


def adjacency():
    z = uniform(6)
    ring = np.roll(np.eye(6), 1, axis=0)
    pm.Potential("potts", (ring * pt.eq(z[:, None], z[None, :])).sum())


def spike_and_slab():
    pm.Normal(
        "y", X @ (pm.Bernoulli("z", 0.4, shape=4) * np.array([1, -0.5, 0.3, 0.8])), observed=Y
    )


def squared_sum():
    pm.Potential("tie", -0.3 * (uniform(4).sum() - 5) ** 2)


def cumulative():
    pm.Normal("y", 0.3 * uniform(4).cumsum(), observed=Y[:4])


def hidden_by_a_branch():
    """The tie is off at the initial point, so probing would miss it."""
    z, x = uniform(2), pm.Normal("x")
    pm.Potential("tie", pt.switch(x > 50, 2.0 * pt.eq(z, z[::-1]), 0.0))


@wrap_py(itypes=[pt.lvector], otypes=[pt.dvector])
def opaque(z):
    return 0.7 * z * z[::-1]


def unknown_op():
    pm.Potential("tie", opaque(uniform(3)))


# The model, its number of values, and the number of colours that the graph proves enough.
MODELS = [
    (mixture, 3, 1),
    (by_group, 3, 1),
    (by_row, 3, 1),
    (multivariate_rows, 3, 1),
    (matrix_of_labels, 3, 1),
    (random_group, 3, 3),
    (one_hot, 3, 1),
    (marked_axes, 3, 2),
    (either, 3, 2),
    (markov_chain, 3, 2),
    (chain_by_logp, 3, 2),
    (potts, 2, 2),
    (adjacency, 3, 2),
    (spike_and_slab, 2, 4),
    (squared_sum, 3, 4),
    (cumulative, 3, 4),
    (hidden_by_a_branch, 3, 2),
    (unknown_op, 3, 3),
]


@pytest.mark.parametrize(("build", "values", "colours"), MODELS)
def test_every_conditional_and_the_colouring(build, values, colours):
    with pm.Model() as model:
        build()
        update = pmxs.CategoricalGibbs("z", carry=False, compile_kwargs=PLAIN)._chain.moves[-1]
    assert update._conditional.colouring.count == colours
    logp, point = logp_function(model), model.initial_point()
    point["z"] = np.sort(np.arange(point["z"].size) % values).reshape(point["z"].shape)
    for element in range(point["z"].size):
        trials = [point["z"].copy() for _ in range(values)]
        for value, z in enumerate(trials):
            z.flat[element] = value
        truth = special.softmax([logp(point | {"z": z}) for z in trials])
        np.testing.assert_allclose(special.softmax(update.weights_at(point, element)), truth, 1e-6)


@pytest.mark.parametrize(
    ("build", "values", "thin"),
    [
        (by_group, 3, 1),
        (markov_chain, 3, 20),
        (potts, 2, 10),
        (spike_and_slab, 2, 5),
        (unknown_op, 3, 5),
    ],
)
@pytest.mark.long_after(1)
def test_joint_draws(build, values, thin):
    with pm.Model() as model:
        build()
        step = pmxs.CategoricalGibbs("z")
    draws = run_steps([step], model, 3000 * thin)["z"][::thin]
    assert_frequencies(draws, *enumerate_posterior(model, {"z": range(values)}))


def test_two_fair_coins_are_independent():
    with pm.Model() as model:
        step = pmxs.CategoricalGibbs(pm.Bernoulli("z", 0.5, shape=2))
    total = run_steps([step], model, 8000)["z"].sum(axis=1)
    assert_frequencies(total, np.arange(3)[:, None], np.array([0.25, 0.5, 0.25]))
    assert abs(np.corrcoef(total[1:], total[:-1])[0, 1]) < 4 / np.sqrt(8000)


@pytest.mark.parametrize(
    ("prior", "support"),
    [
        (lambda: pm.DiscreteUniform("z", 1, 2), [1, 2]),
        (lambda: pm.DiscreteUniform("z", -3, 3), range(-3, 4)),
        (lambda: pm.DiscreteUniform("z", [0, -2], [1, 3]), range(-2, 4)),
        (lambda: pm.Binomial("z", pm.Data("n", np.int32([2, 4])), 0.4), range(5)),
        (lambda: pm.BetaBinomial("z", 2, 3, n=5), range(6)),
        (lambda: pm.ZeroInflatedBinomial("z", 0.6, 4, 0.5), range(5)),
        (lambda: pm.Censored("z", pm.Poisson.dist(2), 0, 4), range(5)),
        (lambda: pm.CustomDist("z", 0.3, dist=coin), range(2)),
        (lambda: pt.as_tensor(MU)[pm.Categorical("z", [0, 0.3, 0.7, 0])], range(1, 3)),
        (lambda: pm.HyperGeometric("z", N=10, k=7, n=5), range(6)),
        (lambda: pm.OrderedLogistic("z", 0.3, np.array([-1.0, 0.5, 1.0])), range(4)),
    ],
)
@pytest.mark.long_after(4)
def test_supports(prior, support):
    with pm.Model() as model:
        pm.Normal("y", 0.5 * prior(), observed=np.array([0.4, 0.9]))
        step = pmxs.CategoricalGibbs("z")
    assert_frequencies(
        run_steps([step], model, 12_000)["z"], *enumerate_posterior(model, {"z": support})
    )


def test_support_that_depends_on_another_variable():
    with pm.Model() as model:
        n = pm.DiscreteUniform("n", 1, 4)
        z = pm.Binomial("z", n, 0.6)
        pm.Normal("y", pt.as_tensor(Y[:4])[n - 1] + z, observed=2.0)
        step = pmxs.CategoricalGibbs([n, z])
    draws = run_steps([step], model, 30_000)
    truth = enumerate_posterior(model, {"n": range(1, 5), "z": range(5)})
    assert_frequencies(np.c_[draws["n"], draws["z"]][::10], *truth)


@pytest.mark.long
def test_support_without_a_fixed_bound_grows():
    with pm.Model() as model:
        step = pmxs.CategoricalGibbs(pm.Binomial("z", pm.Poisson("n", 2), 0.5))
    start = model.initial_point() | {"n": np.array(9)}
    draws = run_steps([step], model, 8000, start=start)["z"]
    assert_frequencies(draws, np.arange(10)[:, None], stats.binom.pmf(range(10), 9, 0.5))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_labels_that_index_a_vector():
    with pm.Model() as model:
        known = np.ma.masked_array([0, 9, 2, 9, 1, 1], mask=[0, 1, 0, 1, 0, 0])
        pm.Normal("y", pt.as_tensor(MU)[pm.Categorical("z", P[1], observed=known)], observed=Y)
        step = pmxs.CategoricalGibbs("z_unobserved")
    assert step._chain.moves[0]._conditional.colouring.count == 1
    truth = enumerate_posterior(model, {"z_unobserved": range(3)})
    assert_frequencies(run_steps([step], model, 30_000)["z_unobserved"], *truth)


def weighted(log_weights):
    with pm.Model() as model:
        pm.Potential("weights", pt.as_tensor(np.array(log_weights))[uniform(())])
        return run_steps([pmxs.CategoricalGibbs("z")], model, 20_000)["z"]


def test_tiny_and_zero_weights():
    draws = weighted([-1e4, -1e4 + np.log(3), -np.inf])
    assert_frequencies(draws, np.arange(3)[:, None], np.array([0.25, 0.75, 0]))


@pytest.mark.parametrize(
    ("weights", "message"),
    [([-np.inf] * 3, "zero probability"), ([0, np.nan, 0], "NaN"), ([0, np.inf, 0], r"\+inf")],
)
def test_invalid_weights_name_the_variable(weights, message):
    with pytest.raises(ValueError, match=f"'z'.*{message}|{message}.*'z'"):
        weighted(weights)


def test_huge_and_infinite_supports_without_windows_are_refused_before_allocating():
    with pm.Model():
        huge, infinite = pm.DiscreteUniform("huge", 0, 2 * 10**8), pm.Poisson("infinite", 3)
        tracemalloc.start()
        with pytest.raises(pmxs.UnsupportedModelError, match="'huge' is too large"):
            pmxs.CategoricalGibbs(huge, windows=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1e8
        with pytest.raises(pmxs.UnsupportedModelError, match=r"finite support.*'infinite'"):
            pmxs.CategoricalGibbs(infinite, windows=False)


@pytest.mark.long
def test_geweke():
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", [1.0, 2.0]), pm.Normal("mu", [0, 1], 1)
        z = pm.Categorical("z", w, shape=3)
        pm.Normal("y", mu[z], observed=pm.Data("data", np.zeros(3)))

    def moments(draws):
        z, mu = draws["z"], draws["mu"]
        return [(z, 2 / 3), (z[:, 0] * z[:, 1], 0.5), (mu, [0, 1]), (mu**2, [1, 2])]

    assert_geweke(
        model,
        lambda: [pmxs.CategoricalGibbs(z), pmxs.ConjugateGibbs([w, mu])],
        lambda point, rng: rng.normal(point["mu"][point["z"]]),
        moments,
        5000,
    )
