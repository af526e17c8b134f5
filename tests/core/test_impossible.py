"""A model of zero density everywhere is refused by its cause; a start of zero density is not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmx_samplers as pmxs
from tests.helpers import PLAIN, assert_mean, assert_moments, run_steps

Y = np.array([3.0, -3, 3, -3, 3, -3])
WALK = np.array([1.0, 2, 2, 2, 2, 1])
SINGULAR = r"'x' \(PrecisionMvNormal\).*precision is singular"


def field(precision):
    pm.Normal("y", pmxs.PrecisionMvNormal("x", precision=precision), observed=Y)


def scaled_walk():
    field(pm.Gamma("tau", 2, 1) * pmxs.Tridiagonal(WALK, -1))


STEPS = {
    "precision": lambda: pmxs.PrecisionGibbs("x", compile_kwargs=PLAIN),
    "piecewise": lambda: pmxs.PiecewiseRejection("x", compile_kwargs=PLAIN),
    "auto": pmxs.auto_steps,
    "conjugate": lambda: pmxs.ConjugateGibbs("tau", compile_kwargs=PLAIN),
    "collapsed": lambda: pmxs.RatioOfUniforms("tau", integrate_out="x", compile_kwargs=PLAIN),
}


@pytest.mark.parametrize("check_bounds", [True, False])
@pytest.mark.parametrize("step", ["precision", "piecewise", "auto"])
def test_a_singular_precision(step, check_bounds):
    with pm.Model(check_bounds=check_bounds):
        field(pmxs.Tridiagonal(WALK, -1))
        with pytest.raises(pmxs.UnsupportedModelError, match=SINGULAR):
            STEPS[step]()


@pytest.mark.parametrize("step", STEPS)
def test_a_singular_precision_times_a_variable(step):
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match=SINGULAR):
        scaled_walk()
        STEPS[step]()


def test_explain_gives_the_cause_without_raising():
    with pm.Model():
        scaled_walk()
        assert all("precision is singular" in row.path for row in pmxs.explain().rows)


def test_a_singular_precision_that_rounding_lets_pass_now_and_then():
    differences = np.diff(np.eye(200), 2, axis=0)
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match=SINGULAR):
        precision = pm.Gamma("tau", 2, 1) * pmxs.Banded.from_matrix(differences.T @ differences)
        pmxs.PrecisionMvNormal("x", precision=precision)
        STEPS["conjugate"]()


def test_a_precision_of_many_variables_is_judged_when_the_chain_starts():
    with pm.Model() as model:
        w = pm.Gamma("w", 2, 1, shape=5)
        field(pmxs.Tridiagonal(pt.concatenate([w, [0]]) + pt.concatenate([[0], w]), -w))
        step = STEPS["precision"]()
    with pytest.raises(pmxs.UnsupportedModelError, match=SINGULAR):
        run_steps([step], model, 1)


def test_a_small_diagonal_mends_a_singular_precision_until_new_data_take_it_away():
    with pm.Model() as model:
        field(pmxs.Tridiagonal(WALK + pm.Data("diagonal", 1e-6), -1))
        step = STEPS["precision"]()
        before = run_steps([step], model, 3)
        pm.set_data({"diagonal": 0.0})
        for _ in range(2):
            with pytest.raises(pmxs.UnsupportedModelError, match=SINGULAR):
                step.step(model.initial_point())
        pm.set_data({"diagonal": 1e-6})
    np.testing.assert_equal(run_steps([step], model, 3), before)


def test_new_observations_outside_the_support():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("x", 2, 1), observed=pm.Data("data", [1, 2, 3]))
        step = pmxs.ConjugateGibbs("x", compile_kwargs=PLAIN)
        point, _ = step.step(model.initial_point())
        pm.set_data({"data": [1, -1, 3]})
    with pytest.raises(pmxs.UnsupportedModelError, match=r"'y' \(Poisson\).*-inf at \[1\]"):
        step.step(point)


@pytest.mark.parametrize("collapsed", [False, True])
def test_a_negative_count_beside_a_change_point(collapsed):
    with pm.Model() as model:
        k, rates = pm.DiscreteUniform("k", 0, 2), pm.Gamma("rates", 2, 1, shape=2)
        pm.Poisson("y", rates[(np.arange(4) > k) * 1], observed=[4, -1, 2, 3])
        if collapsed:
            step = pmxs.ChangePointGibbs(k, integrate_out=rates, compile_kwargs=PLAIN)
        else:
            step = pmxs.ConjugateGibbs(rates, compile_kwargs=PLAIN)
    with pytest.raises(pmxs.UnsupportedModelError, match=r"'y' \(Poisson\).*-inf at \[1\]"):
        run_steps([step], model, 1)


INDEFINITE = np.array([[1.0, 2], [2, 1]])


def normal(**options):
    return pm.Normal("x", **options)


def rate():
    return pm.Gamma("x", 2, 1)


@pytest.mark.parametrize(
    ("step", "build", "message"),
    [
        (pmxs.PrecisionGibbs, lambda: pm.Normal("y", normal(), -1, observed=1), "'y'.*sigma > 0"),
        (
            pmxs.ConjugateGibbs,
            lambda: pm.Normal("y", normal(), [1, -1], observed=[1, 2]),
            "'y'.*sigma > 0",
        ),
        (
            pmxs.RatioOfUniforms,
            lambda: pm.Normal("y", normal(), -pm.HalfNormal("s"), observed=1),
            "'y'.*sigma > 0",
        ),
        (
            pmxs.PrecisionGibbs,
            lambda: pm.Normal("y", pm.MvNormal("x", cov=INDEFINITE), observed=[1, 2]),
            "'x'.*covariance is singular, or not positive definite",
        ),
        (
            pmxs.PrecisionGibbs,
            lambda: pm.MvNormal("y", normal(shape=2), tau=np.ones((2, 2)), observed=[1, 2]),
            "'y'.*[Ss]ingular",
        ),
        (pmxs.PrecisionGibbs, lambda: pm.MvNormal("x", tau=np.ones((2, 2))), "[Ss]ingular"),
        (
            pmxs.ConjugateGibbs,
            lambda: pm.MvNormal("y", cov=INDEFINITE / rate(), observed=[1, 2]),
            "'y'.*not positive definite",
        ),
        (
            pmxs.ConjugateGibbs,
            lambda: pm.Binomial("y", 5, pm.Beta("x", 1, 9), observed=[2, 6]),
            r"'y'.*at \[1\].*outside its support",
        ),
        (
            pmxs.ConjugateGibbs,
            lambda: pm.Poisson("y", rate() * np.array([1.0, 0.0]), observed=[2, 3]),
            r"'y'.*at \[1\].*parameters that are 0",
        ),
        (
            pmxs.CategoricalGibbs,
            lambda: pm.Normal("y", pm.Bernoulli("x", 1.5), observed=1),
            "'x'.*p <= 1",
        ),
        (
            pmxs.ChangePointGibbs,
            lambda: pm.Normal("y", np.arange(6) > pm.DiscreteUniform("x", 0, 4), 0, observed=Y),
            "'y'.*sigma > 0",
        ),
        (
            pmxs.PrecisionGibbs,
            lambda: pm.Potential("p", pt.log(0.0) - normal() ** 2),
            r"'p' \(Potential\).*-inf",
        ),
    ],
)
def test_invalid_parameters_and_data(step, build, message):
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match=message):
        build()
        step("x", compile_kwargs=PLAIN)


def test_a_start_that_another_step_repairs():
    with pm.Model() as model:
        n, p = pm.DiscreteUniform("n", 0, 9, initval=2), pm.Beta("p", 1, 9)
        pm.Binomial("y", n, p, observed=9)
        steps = [
            pmxs.ConjugateGibbs(p, compile_kwargs=PLAIN),
            pmxs.CategoricalGibbs(n, compile_kwargs=PLAIN),
        ]
    assert set(run_steps(steps, model, 20)["n"]) == {9}


@pytest.mark.parametrize("size", [1, 30])
def test_a_model_that_is_valid_only_away_from_its_initial_point(size):
    with pm.Model() as model:
        pm.Normal("y", normal(), pm.Normal("s", shape=size) - 1e6, observed=np.ones(size))
        step = STEPS["precision"]()
    step.step(model.initial_point() | {"s": np.full(size, 1e6 - 1)})
    draws = run_steps(
        [step], model, 3000, start=model.initial_point() | {"s": np.full(size, 1e6 + 1)}
    )
    assert_moments(draws["x"], size / (size + 1), 1 / (size + 1))


def test_a_start_that_only_a_far_change_point_repairs():
    t = np.arange(1000)
    with pm.Model() as model:
        k, x = pm.DiscreteUniform("k", 0, 999), pm.Exponential("x", 1)
        pm.Poisson("y", pt.switch(t > k, x, 0), observed=(t > 0) * 1)
        steps = [
            pmxs.ChangePointGibbs(k, compile_kwargs=PLAIN),
            pmxs.ConjugateGibbs(x, compile_kwargs=PLAIN),
        ]
    assert set(run_steps(steps, model, 5)["k"]) == {0}


def test_auto_steps_does_not_raise_where_the_user_may_know_a_valid_start():
    with pm.Model() as model:
        precision = pmxs.Tridiagonal(pm.Normal("diagonal", shape=30), 0)
        z = pm.Bernoulli("z", 0.5)
        pmxs.PrecisionMvNormal("y", z, precision=precision, observed=np.ones(30))
        steps = pmxs.auto_steps()
    start = model.initial_point() | {"diagonal": np.ones(30)}
    draws = run_steps(steps, model, 50, start=start, tune=50)
    assert draws["diagonal"].min() > 0 and draws["diagonal"].std() > 0.2


def test_what_a_step_does_not_read_or_can_do_without_is_not_held_against_it():
    with pm.Model() as model:
        pm.Normal("unrelated", 0, -1)
        components = [pm.Normal.dist(normal()), pm.Exponential.dist(1)]  # the second is −inf
        pm.Mixture("y", [0.5, 0.5], components, observed=[-2.0])
        step = pmxs.RatioOfUniforms("x", compile_kwargs=PLAIN)
    assert_moments(run_steps([step], model, 2500)["x"], -1.0, 0.5)


def test_a_constant_that_underflows_as_written():
    with pm.Model() as model:
        pm.Potential("p", pt.log(1 - pt.sigmoid(pm.Data("far", 50.0))) - normal() ** 2 / 2)
        step = STEPS["precision"]()
    assert_mean(run_steps([step], model, 3000)["x"] ** 2, 0.5)
