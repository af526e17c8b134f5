"""Tied integers, drawn whole, in blocks or along their ties, against enumeration."""

import arviz as az
import discrete_gallery as gallery
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmx_samplers as pmxs
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.categorical import analysis
from pmx_samplers.samplers.categorical.moves.elimination import BlockMove, EliminationMove
from pmx_samplers.samplers.categorical.moves.ties import TieMove
from pmx_samplers.samplers.categorical.summed import discrete_sum
from tests.helpers import (
    assert_frequencies,
    assert_geweke,
    assert_mean,
    enumerate_posterior,
    logp_function,
    run_steps,
    sample,
)
from tests.samplers.categorical.tied_models import ELIMINATED, KEPT, NOISE, holds, leaning


@pytest.fixture
def too_wide(monkeypatch):
    """What is small enough to enumerate would else be drawn whole."""
    monkeypatch.setattr(analysis, "with_elimination", lambda *_: None)


def drawn(build, move, count, thin=1, alone=False):
    """The draws of a step that has this move, as rows; the states, and their probabilities."""
    with pm.Model() as model:
        supports = build()
        step = pmxs.CategoricalGibbs(list(supports), carry=False)
    assert move in map(type, step._chain.moves)
    if alone:  # or the other moves would hide its faults
        step._chain.moves = [x for x in step._chain.moves if type(x) is move]
    draws = run_steps([step], model, count * thin, tune=200)
    rows = np.column_stack([draws[name].reshape(count * thin, -1) for name in supports])
    return rows[::thin], *enumerate_posterior(model, supports)


@pytest.mark.parametrize("build", ELIMINATED)
@pytest.mark.long_after(4)
def test_small_widths_are_drawn_whole(build):
    rows, *truth = drawn(build, EliminationMove, 8000)
    assert_frequencies(rows, *truth)
    assert az.ess(rows[None, :, 1], method="mean") > 6500


@pytest.mark.parametrize("build", KEPT)
@pytest.mark.long_after(3)
def test_ties_are_kept(build, too_wide):
    assert_frequencies(*drawn(build, TieMove, 1200, thin=4))


def twisted_lattice():
    """Coupled no more than lets small blocks change its majority within a few sweeps."""
    z = pm.Bernoulli("z", logit_p=NOISE[:3, :4] / 3)
    for axis in range(2):
        pm.Potential(f"like {axis}", 0.45 * pt.eq(z, pt.roll(z, 1, axis)))
    pm.Potential("across", 0.25 * pt.eq(z, pt.roll(pt.roll(z, 1, 0), 2, 1)))
    return {"z": range(2)}


def colouring():
    z = leaning(7, 3)
    holds("differ", pt.neq(z[[0, 1, 2, 3, 4, 5, 6, 0, 1, 2]], z[[1, 2, 0, 4, 5, 6, 3, 3, 4, 5]]))
    return {"z": range(3)}


@pytest.mark.parametrize("build", [colouring, twisted_lattice])
@pytest.mark.long_after(1)
def test_wide_graphs_are_drawn_in_blocks(build, too_wide, monkeypatch):
    monkeypatch.setattr("pmx_samplers.samplers.categorical.plan._LEAST_CELLS", 27)
    assert_frequencies(*drawn(build, BlockMove, 1500, thin=12, alone=True))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.long_after(2)
def test_the_sum_over_a_random_factor_graph_and_its_gradient(seed):
    rng = np.random.default_rng(seed)
    upper = rng.integers(0, 3, 6)
    with pm.Model() as model:
        x, z = pm.Normal("x"), pm.DiscreteUniform("z", 0, upper)
        for arity in rng.integers(1, 4, 3).tolist():
            logs = np.where(rng.random([3] * arity) < 0.1, -np.inf, rng.normal(size=[3] * arity))
            logs.flat[0], scopes = 0.0, rng.integers(6, size=(arity, 3))
            picked = pt.as_tensor(logs)[tuple(z[row] for row in scopes)]
            pm.Potential(f"f{len(model.potentials)}", picked + pt.sin(x * z[scopes[0]]))
        step = pmxs.CompiledNUTS(x, integrate_out=z, carry=False)
    logp, program = logp_function(model), step._chain.moves[0].programs[0]
    states = np.indices(upper + 1).reshape(6, -1).T
    at = np.array([0.3, 0.3 + 1e-6, -1.0])
    truth = [special.logsumexp([logp({"x": x, "z": z}) for z in states]) for x in at]
    found = [[y[0] for y in program({"x": x, "z": 0 * upper})] for x in at]
    assert found[2][0] - found[0][0] == pytest.approx(truth[2] - truth[0])
    assert found[0][1] == pytest.approx((truth[1] - truth[0]) * 1e6, abs=1e-4)


def test_a_sum_over_too_wide_a_graph_is_refused():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=(40, 40))
        pm.Potential("potts", pt.eq(z[1:], z[:-1]).sum() + pt.eq(z[:, 1:], z[:, :-1]).sum())
    with pytest.raises(pmxs.UnsupportedModelError, match="tied too widely"):
        discrete_sum(ModelGraph(model), [z])


def automatic(model, name, **options):
    return sample(model, pmxs.auto_steps(model), **options).posterior[name].values[0]


def assert_mixed(draws, truth, least):
    assert_mean(draws, truth)
    columns = draws.reshape(len(draws), -1).T
    assert min(az.ess(x[None], method="mean") for x in columns) > least * len(draws)


@pytest.mark.long
def test_a_table_with_known_margins():
    with pm.Model() as model:
        z = pm.Poisson("z", pm.Gamma("rate", 2, 0.2), shape=(2, 2), initval=[[30, 0], [10, 10]])
        holds("margins", pt.eq(z.sum(1), [30, 20]).all() & pt.eq(z.sum(0), [40, 10]).all())
    assert_mixed(automatic(model, "z")[:, 0, 0], 24, 0.3)


@pytest.mark.long
def test_large_margins_from_an_impossible_start():
    counts = np.random.default_rng(0).poisson(np.outer([3, 40, 900], [1, 5, 2, 30]))
    rows, columns = counts.sum(1), counts.sum(0)
    with pm.Model() as model:
        z = pm.Poisson("z", 5, shape=(3, 4))
        holds("margins", pt.eq(z.sum(1), rows).all() & pt.eq(z.sum(0), columns).all())
    assert_mixed(automatic(model, "z"), np.outer(rows, columns) / rows.sum(), 0.1)


@pytest.mark.parametrize("size", [100, 3000])
@pytest.mark.long_after(1)
def test_a_measured_total(size):
    draws = automatic(gallery.total(size), "z", draws=2000)
    assert_mixed(draws[:, :30], 2, 0.1)
    assert_mean(draws.sum(axis=1) != 2 * size, 2 * np.exp(-0.5 / 0.09) / 1.0077)


@pytest.mark.long
def test_a_loosely_measured_total_moves_too():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=2000).sum(), 15, observed=1100)
    weights = stats.binom.pmf(totals := np.arange(2001), 2000, 0.5) * stats.norm.pdf(
        totals, 1100, 15
    )
    assert_mixed(automatic(model, "z").sum(axis=1), weights @ totals / weights.sum(), 0.1)


@pytest.mark.parametrize("size", [12, 150])
@pytest.mark.long
def test_a_matching(size):
    with pm.Model() as model:
        z = pm.Categorical("z", np.ones(size) / size, shape=size)
        pm.Potential(
            "different",
            pt.switch(pt.eq(z[:, None], z) & np.tri(size, k=-1, dtype=bool), -np.inf, 0),
        )
    assert_mixed(automatic(model, "z")[:, :12], (size - 1) / 2, 0.1)


def test_two_matchings_that_differ_in_every_pair(too_wide):
    """Each of 60 takes its own place or the next, so all have to move at once."""
    own = np.linspace(0.35, 0.655, 60)
    with pm.Model() as model:
        z = pm.Categorical("z", np.diag(own) + np.roll(np.diag(1 - own), 1, axis=1))
        holds("once", pt.eq(pt.eq(z[:, None], np.arange(60)).sum(axis=0), 1))
        step = pmxs.CategoricalGibbs(z, carry=False)
    draws = run_steps([step], model, 4000, tune=200)["z"]
    assert_mixed(1.0 * (draws[:, :1] == 0), special.expit(special.logit(own).sum()), 0.1)


def weekly(spell):
    rng = np.random.default_rng(0)
    rates = rng.uniform(2, 30, (10, 7))
    totals = rng.poisson(rates.sum(axis=1))
    holds("totals", spell(pm.Poisson("z", rates.ravel()), totals))
    return (rates * (totals / rates.sum(axis=1))[:, None]).ravel()


def cumulative_totals():
    return weekly(lambda z, totals: pt.eq(z.cumsum()[6::7], totals.cumsum()))


def totals_by_scattering():
    return weekly(lambda z, totals: pt.eq(pt.zeros(10)[np.arange(70) // 7].inc(z), totals))


def regular_graph():
    z = pm.Bernoulli("z", 0.3, shape=(12, 12))
    holds("undirected", pt.eq(z, z.T))
    holds("no loops", pt.eq(pt.diag(z), 0))
    holds("degrees", pt.eq(z.sum(axis=1), 3))
    return (1 - np.eye(12)) * 3 / 11


def permutation_by_counting():
    holds("once", pt.bincount(pm.Categorical("z", np.ones(30) / 30, shape=30)).max() <= 1)
    return 14.5


def precincts():
    a, b = np.random.default_rng(0).integers(100, 900, (2, 30))
    holds("votes", pt.eq(pm.Binomial("z", a, 0.3) + pm.Binomial("w", b, 0.3), (a + b) // 3))
    return (a + b) // 3 * a / (a + b)


@pytest.mark.parametrize(
    "build",
    [cumulative_totals, totals_by_scattering, regular_graph, permutation_by_counting, precincts],
)
@pytest.mark.long
def test_other_spellings_of_ties(build):
    with pm.Model() as model:
        truth = build()
        [step] = pmxs.auto_steps()
    assert isinstance(step._chain.moves[0], TieMove)
    assert_mixed(run_steps([step], model, 2000, tune=500)["z"], truth, 0.1)


def test_a_second_order_chain():
    assert_mixed(automatic(gallery.second_order_chain(), "z"), 0.5, 0.3)


@pytest.mark.long
def test_one_condition_on_both_ends_of_a_chain():
    y = np.random.default_rng(5).normal(np.repeat([0, 0.5, 1], 50))
    moves = np.array([[0.98, 0.02, 0], [0, 0.98, 0.02], [0, 0, 1]])
    with pm.Model() as model:
        z = pm.DiscreteUniform("z", 0, 2, shape=150)
        pm.Potential("chain", pt.log(pt.as_tensor(moves)[z[:-1], z[1:]]))
        holds("ends", pt.eq(z[0], 0) & pt.eq(z[-1], 2))
        pm.Normal("y", 0.5 * z, observed=y)
    first, second = np.triu_indices(150, 1)
    first, second, t = first[first > 0], second[first > 0], np.arange(150)
    paths = 1 * (t >= first[:, None]) + (t >= second[:, None])
    logs = second * np.log(0.98) + stats.norm.logpdf(y, 0.5 * paths).sum(axis=1)
    assert_mixed((automatic(model, "z") == 1).sum(1), special.softmax(logs) @ (second - first), 0.5)


@pytest.mark.long
def test_a_pedigree_with_loops_is_summed_out_and_drawn_whole():
    model = gallery.pedigree(120, 3)
    posterior = sample(model, pmxs.auto_steps(model), tune=300).posterior
    logp, z = logp_function(model), posterior["z"].values[0]
    assert np.isfinite(logp(model.initial_point() | {"z": z[0]}))
    assert min(az.ess(x[None], method="mean") for x in z.T if x.std() > 0.2) > 300
    founders = gallery.ALLELES[z[:, gallery.family(120, 3)[0][:, 0] < 0]].reshape(len(z), -1)
    counts = 1 + np.eye(3)[founders].sum(axis=1)
    assert_mean(posterior["alleles"].values[0] - counts / counts.sum(axis=1, keepdims=True), 0)


@pytest.mark.long
def test_initvals_of_pm_sample_serve_where_no_start_can_be_found():
    secret = np.random.default_rng(0).integers(0, 10, 40)
    with pm.Model() as model:
        z, x = pm.DiscreteUniform("z", 0, 9, shape=40), pm.StudentT("x", 5)
        holds("lock", pt.eq(pt.prod(pt.eq(z[1:], secret[1:]) + 0 * z[0]), 1))
        pm.StudentT("y", 5, mu=x + z[0], observed=4.5)
        steps = pmxs.auto_steps()
    assert {x.name for step in steps for x in step.vars} == {"z", "x"}
    draws = sample(model, steps, initvals={"z": secret}, draws=3000).posterior["z"].values[0]
    assert np.all(draws[:, 1:] == secret[1:])
    assert_mean(draws[:, 0], 4.5)


def test_margins_that_contradict_each_other_are_an_error(too_wide):
    with pm.Model() as model:
        z = pm.Poisson("z", 3, shape=(2, 2))
        holds("margins", pt.eq(z.sum(1), 3).all() & pt.eq(z.sum(0), 4).all())
        step = pmxs.CategoricalGibbs(z)
    with pytest.raises(ValueError, match=r"'margins'.*cannot all be met"):
        run_steps([step], model, 2)


def on_a_ring(z):
    return 0.8 * z + pt.roll(z, 1) * pt.roll(z, 2)


@pytest.mark.parametrize(
    ("move", "mean"),
    [
        (EliminationMove, on_a_ring),
        (BlockMove, on_a_ring),
        (TieMove, lambda z: 3.0 * z.sum()[None]),
    ],
)
@pytest.mark.long
def test_geweke(move, mean, request):
    if move is not EliminationMove:
        request.getfixturevalue("too_wide")
    with pm.Model() as model:
        z = pm.Binomial("z", 2, np.linspace(0.2, 0.7, 6))
        pm.Normal("y", mean(z), 2, observed=pm.Data("data", np.zeros(mean(z).eval().shape)))
        step = pmxs.CategoricalGibbs(z, carry=False)
    assert move in map(type, step._chain.moves)
    means, simulate = np.linspace(0.4, 1.4, 6), model.compile_fn(mean(model.rvs_to_values[z]))

    def moments(draws):
        z = draws["z"]
        return [(z, means), (z[:, 1:] * z[:, :-1], means[1:] * means[:-1])]

    assert_geweke(model, lambda: [step], lambda x, rng: rng.normal(simulate(x), 2), moments, 3000)
