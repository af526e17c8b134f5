"""What every step promises. A new step joins by one entry in `CASES`."""

import copy
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_all_start_methods
from pathlib import Path

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pymc.step_methods import CompoundStep

import pmx_samplers as pmxs
from tests.helpers import PLAIN, assert_mean, run_steps, sample

Y = np.array([4, 5, 4, 3, 5, 1, 0, 1, 0, 1])
OTHER_Y = np.array([0, 1, 7, 9, 8, 7, 9, 8, 7, 9])


def counts_with_change(y, t, **dims):
    early, late = pm.Gamma("early", 4, 1), pm.Gamma("late", 1, 2)
    k = pm.DiscreteUniform("x", 0, 8)
    pm.Poisson("y", pm.math.switch(t <= k, early, late), observed=y, **dims)
    return k


def counts_with_fixed_rates(y, t, **dims):
    k = pm.DiscreteUniform("x", 0, 8)
    pm.Poisson("y", pm.math.switch(t <= k, 2.5, 1.5), observed=y, **dims)
    return k


def two_changes(y, t, **dims):
    k, r = pm.DiscreteUniform("x", 0, 8, shape=2), pm.Gamma("r", 3, 1, shape=3)
    pm.Poisson("y", r[(t[:, None] > k).sum(axis=1)], observed=y, **dims)
    return k


def indicators(y, t, **dims):
    change, v = pm.Bernoulli("x", 0.3, shape=70), pm.InverseGamma("v", 3, 4, shape=71)
    mean, segment = pm.Normal("mean", 3, 2 * v**0.5), change.cumsum()[t]
    pm.Normal("y", mean[segment], v[segment] ** 0.5, observed=y, **dims)
    return change


def switch_time(y, t, **dims):
    tau = pm.Uniform("x", 0, 9)
    pm.Poisson("y", pm.math.switch(t <= tau, 2.5, 1.5), observed=y, **dims)
    return tau


def labels(y, t, **dims):
    z = pm.Bernoulli("x", 0.4, shape=2)
    pm.Normal("y", 4 * z[t % 2], 5, observed=y, **dims)
    return z


def rate(y, t, **dims):
    x = pm.Gamma("x", 3, 2)
    pm.Poisson("y", x, observed=y, **dims)
    return x


def means(y, t, **dims):
    x = pm.Normal("x", 0, 3, shape=2)
    pm.Normal("y", x[0] + x[1] * t, 2, observed=y, **dims)
    return x


def count(y, t, **dims):
    n = pm.Poisson("x", 3)
    pm.Normal("y", n, 4, observed=y, **dims)
    return n


def chain(y, t, **dims):
    z = pm.Bernoulli("x", 0.4, shape=3)
    pm.Potential("moves", pm.math.eq(z[1:], z[:-1]) * 0.7)
    pm.Normal("y", 4 * z[t % 3], 5, observed=y, **dims)
    return z


def selection(y, t, **dims):
    z, b = pm.Bernoulli("x", 0.4, shape=2), pm.Normal("b", 0, pm.Gamma("s", 4, 2), shape=2)
    pm.Normal("y", (z * b)[t % 2], 5, observed=y, **dims)
    return z


def rate_with_labels(y, t, **dims):
    x, z = pm.Gamma("x", 3, 2), pm.Bernoulli("z", 0.4, shape=2)
    pm.Poisson("y", x * (1 + z[t % 2]), observed=y, **dims)
    return x


def carried_rates(y, t, **dims):
    z, r = pm.Bernoulli("x", 0.5), pm.LogNormal("r", 1, 2, shape=2, initval=[2.5, 2.5])
    pm.Poisson("y", r[z], observed=y, **dims)
    return z


def log_rates(y, t, **dims):
    x = pm.Normal("x", 1, pm.Gamma("s", 4, 4), shape=2)
    pm.Poisson("y", pm.math.exp(x[t % 2]), observed=y, **dims)
    return x


@dataclass
class Case:
    """A step, a model `build(y, t, **dims)` whose variable "x" it draws, and a kind it refuses."""

    step: type
    build: object
    wrong_kind: type
    integrate_out: tuple = ()

    def __call__(self, x, **options):
        if self.integrate_out:
            options["integrate_out"] = list(self.integrate_out)
        return self.step(x, **options)


CASES = {
    "changepoint": Case(pmxs.ChangePointGibbs, counts_with_fixed_rates, pm.Normal),
    "collapsed": Case(pmxs.ChangePointGibbs, counts_with_change, pm.Normal, ("early", "late")),
    "two_changes": Case(pmxs.ChangePointGibbs, two_changes, pm.Normal, ("r",)),
    "indicators": Case(pmxs.ChangePointGibbs, indicators, pm.Normal, ("mean", "v")),
    "switch_time": Case(pmxs.ChangePointGibbs, switch_time, pm.Normal),
    "categorical": Case(pmxs.CategoricalGibbs, labels, pm.Normal),
    "windows": Case(pmxs.CategoricalGibbs, count, pm.Normal),
    "chain": Case(pmxs.CategoricalGibbs, chain, pm.Normal),
    "selection": Case(pmxs.CategoricalGibbs, selection, pm.Normal, ("b", "s")),
    "carry": Case(partial(pmxs.CategoricalGibbs, carry="r"), carried_rates, pm.Normal),
    "nuts": Case(pmxs.CompiledNUTS, rate, pm.Bernoulli),
    "summed": Case(pmxs.CompiledNUTS, rate_with_labels, pm.Bernoulli, ("z",)),
    "conjugate": Case(pmxs.ConjugateGibbs, rate, pm.Bernoulli),
    "precision": Case(pmxs.PrecisionGibbs, means, pm.Bernoulli),
    "latent": Case(partial(pmxs.LatentGaussian, hyperparameters="s"), log_rates, pm.Bernoulli),
    "elementwise": Case(partial(pmxs.ElementwiseGibbs, interweave="s"), log_rates, pm.Bernoulli),
    "ratio_of_uniforms": Case(pmxs.RatioOfUniforms, rate, pm.Bernoulli),
    "piecewise": Case(partial(pmxs.PiecewiseRejection, bins=10), rate, pm.Bernoulli),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def build(case, y=Y, **options):
    with pm.Model() as model:
        x = case.build(y, np.arange(len(y)))
        return model, case(x, **options)


def draws_of(step, model, count=30, seed=1):
    return run_steps([step], model, count, seed)[model.rvs_to_values[model["x"]].name]


@pytest.mark.long
def test_seeds_repeat_in_any_kind_of_process():
    """A script's classes and functions reach another process as copies, unlike those of a test."""
    tests = Path(__file__).parent
    result = subprocess.run([sys.executable, tests / "script.py"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.split() == get_all_start_methods()


@pytest.mark.long_after(5)
def test_pickle_copy_and_saved_state_continue_identically(case):
    model, step = build(case, rng=5)
    point = model.initial_point()
    for _ in range(30):
        point, _ = step.step(point)
    state, twin = step.sampling_state, cloudpickle.loads(cloudpickle.dumps(step))
    copied = copy.deepcopy(step)
    assert b"pmx_samplers" not in cloudpickle.dumps(state.learned), "it is not plain data"

    def continuation(step):
        points = [point]
        for i in range(20):
            if i == 10:
                step.stop_tuning()
            points.append(step.step(points[-1])[0])
        return points

    expected = continuation(step)
    step.sampling_state = state
    np.testing.assert_equal(continuation(step), expected)
    np.testing.assert_equal(continuation(twin), expected)
    np.testing.assert_equal(continuation(copied), expected)


@pytest.mark.parametrize("bundle", [list, CompoundStep])
@pytest.mark.long
def test_copies_of_several_steps_sample_the_same_model(bundle):
    steps = []
    with pm.Model() as model:
        data = pm.Data("data", Y)
        for name, case in CASES.items():
            with pm.Model(name):
                steps.append(case(case.build(data, np.arange(10))))
        copied = copy.deepcopy(bundle(steps))
        pm.set_data({"data": OTHER_Y})
    one, other = (sample(model, x, tune=5, draws=10).posterior for x in (copied, bundle(steps)))
    for name in CASES:
        np.testing.assert_array_equal(one[f"{name}::x"], other[f"{name}::x"])


def test_point_is_left_alone_and_keeps_its_form(case):
    model, step = build(case, rng=1)
    point = model.initial_point()
    for value in point.values():
        value.flags.writeable = False
    before = copy.deepcopy(point)
    first, _ = step.step(point)
    kept = copy.deepcopy(first)
    step.step(first)
    np.testing.assert_equal(point, before)
    np.testing.assert_equal(first, kept)
    assert [(n, v.shape, v.dtype) for n, v in first.items()] == [
        (n, v.shape, v.dtype) for n, v in point.items()
    ]


def test_draws_only_from_its_generator(case):
    model, step = build(case)
    first = draws_of(step, model, seed=1)
    assert not np.array_equal(first, draws_of(step, model, seed=2))
    np.testing.assert_array_equal(first, draws_of(step, model, seed=1))


def test_reads_no_unrelated_term(case):
    with pm.Model() as model:
        x = case.build(Y, np.arange(10))
        pm.Potential("unrelated", pm.Normal("other") * np.nan)
        step = case(x)
    plain_model, plain = build(case)
    np.testing.assert_array_equal(draws_of(step, model), draws_of(plain, plain_model))


@pytest.mark.long
def test_beside_pymc_steps_twice_and_with_a_progress_bar():
    with pm.Model() as model:
        smooth, whole = pm.Normal("smooth"), pm.Poisson("whole", 3)
        others = [
            pm.NUTS([smooth], compile_kwargs=PLAIN),
            pm.Metropolis([whole], compile_kwargs=PLAIN),
        ]
        ours = []
        for name, case in CASES.items():
            with pm.Model(name):
                ours.append(case(case.build(Y, np.arange(10))))
    for steps, tune in [(ours + others, 20), (others + ours, 0), (ours + others + ours, 20)]:
        idata = sample(model, steps, tune=tune, draws=20, chains=2, progressbar=True)
        assert idata.posterior.sizes["draw"] == 20
        means = az.summary(idata, kind="stats", round_to="none")["mean"]
        assert len(means) > len(CASES) and np.isfinite(means.astype(float)).all()


@pytest.mark.parametrize("tune", [0, 20])
def test_alone(case, tune):
    model, step = build(case)
    idata = sample(model, step, tune=tune, draws=20, chains=2, progressbar=True)
    assert idata.posterior.sizes["draw"] == 20
    assert az.summary(idata, var_names=["x"]).shape[0] == model["x"].size.eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("new_y", [OTHER_Y, np.tile(OTHER_Y, 2)], ids=["values", "length"])
@pytest.mark.long_after(4)
def test_follows_set_data(case, new_y):
    with pm.Model() as model:
        x = case.build(pm.Data("data", Y), pm.Data("t", np.arange(10)))
        step = case(x)
        before = draws_of(step, model)
        pm.set_data({"data": new_y, "t": np.arange(new_y.size)})
    fresh_model, fresh = build(case, new_y)
    after = draws_of(step, model)
    np.testing.assert_allclose(after, draws_of(fresh, fresh_model), rtol=1e-4, atol=1e-6)
    assert not np.allclose(before, after)


@pytest.mark.long_after(2)
def test_kinds_of_data(case):
    plain_model, plain = build(case)
    for convert in (list, pd.Series, np.ma.masked_array, np.int8, np.float32):
        model, step = build(case, convert(Y))
        np.testing.assert_allclose(draws_of(step, model), draws_of(plain, plain_model), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
@pytest.mark.long_after(2)
def test_missing_data_counts_at_its_imputed_value(case):
    model, step = build(case, np.where(np.arange(10) == 3, np.nan, Y))
    point = model.initial_point()
    point["y_unobserved"] = np.full_like(point["y_unobserved"], Y[3])
    name = model.rvs_to_values[model["x"]].name
    plain_model, plain = build(case)
    imputed = run_steps([step], model, 4000, start=point)[name]
    complete = draws_of(plain, plain_model, 4000, seed=2)
    assert_mean(imputed - complete, 0.0)


@pytest.mark.long_after(2)
def test_a_mode_that_compiles_nothing_gives_the_same_draws(case):
    model, step = build(case, compile_kwargs=PLAIN)
    compiled_model, compiled = build(case)
    expected = draws_of(compiled, compiled_model, 5)
    np.testing.assert_allclose(draws_of(step, model, 5), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.long_after(2)
def test_dims_and_names(case):
    plain_model, plain = build(case)
    with pm.Model(coords={"time": np.arange(10)}) as model:
        x = case.build(Y, np.arange(10), dims="time")
    for given in (x, [x], "x", ["x"], (x,), model.rvs_to_values[x]):
        step = case(given, model=model, blocked=False)
        np.testing.assert_allclose(draws_of(step, model, 5), draws_of(plain, plain_model, 5))


def test_sees_terms_outside_its_nested_model_and_terms_added_later():
    with pm.Model() as model:
        with pm.Model("inner"):
            x = pm.Gamma("x", 3, 2)
            step = pmxs.ConjugateGibbs("x")
        pm.Poisson("y", x, observed=[1, 4, 2])
    assert_mean(np.exp(run_steps([step], model, 500)["inner::x_log__"]), 2.0)


@pytest.mark.long_after(2)
def test_single_precision(case):
    plain_model, plain = build(case)
    with pytensor.config.change_flags(floatX="float32"):
        model, step = build(case)
        single = draws_of(step, model, 4000)
    assert single.dtype == model["x"].dtype
    assert_mean(single - draws_of(plain, plain_model, 4000, seed=2), 0.0)


def test_wrong_variables_are_named(case):
    with pm.Model():
        foreign = pm.Normal("foreign")
    with pm.Model() as model:
        x = case.build(Y, np.arange(10))
        case.wrong_kind("wrong", 0.5)
        pm.Deterministic("twice", 2 * x)
        for given, message in [
            (model["y"], "'y' is observed"),
            ("wrong", "'wrong'"),
            (foreign, "another model"),
            ("twice", "Deterministic"),
            ("nothing", "no variable 'nothing'"),
        ]:
            with pytest.raises(pmxs.UnsupportedModelError, match=message):
                case(given)
