"""RatioOfUniforms and PiecewiseRejection. Most tests hold for both, and share compiled graphs."""

import warnings

import cloudpickle
import coagulation
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import special, stats

import pmx_samplers as pmxs
from pmx_samplers.samplers.rejection.kernels.piecewise import make_bins
from pmx_samplers.samplers.rejection.kernels.ratio_of_uniforms import Envelope
from tests.densities import assert_coagulation, assert_distribution, assert_share, give_envelope
from tests.helpers import PLAIN, Redraw, assert_geweke, assert_mean, run_steps

pytestmark = pytest.mark.filterwarnings("error:.*(envelope|RatioOfUniforms):UserWarning")
both = pytest.mark.parametrize("Step", [pmxs.RatioOfUniforms, pmxs.PiecewiseRejection])


def two_modes(m, start=-1.0, shifted=False):
    """x − z ~ ¼N(0, 1) + ¾N(m, 1). If `shifted`, z is a variable, so x's conditional moves."""
    with pm.Model() as model:
        x, z = pm.Flat("x", initval=start), pm.Flat("z") if shifted else 0
        left, right = -0.5 * (x - z) ** 2, np.log(3) - 0.5 * (x - z - m) ** 2
        pm.Potential("modes", pt.logaddexp(left, right))
    return model


def assert_independent(x):
    assert abs(stats.spearmanr(x[1:], x[:-1]).statistic) < 4.5 / np.sqrt(len(x))


@both
@pytest.mark.parametrize(
    "build, to_x, truth",
    [
        (lambda: pm.Normal("x", 1e6, 1, initval=0), np.array, stats.norm(1e6)),
        (lambda: pm.Cauchy("x", 0, 1, initval=1e5), np.array, stats.cauchy()),
        (lambda: pm.Gamma("x", 0.5, 3), np.exp, stats.gamma(0.5, scale=1 / 3)),
        (lambda: pm.Exponential("x", 1, default_transform=None), np.array, stats.expon()),
        (
            lambda: pm.TruncatedNormal("x", 0, 1, lower=100, upper=101, initval=100.5),
            lambda w: 100 + special.expit(w),
            stats.truncnorm(100, 101),
        ),
    ],
    ids=["far away", "heavy tails", "pole", "mode on the boundary", "deep in a tail"],
)
def test_a_whole_model_gets_independent_draws_without_tuning(Step, build, to_x, truth):
    with pm.Model() as model:
        step = Step(build())
    [w] = run_steps([step], model, 5000).values()
    assert_distribution(to_x(w), truth.cdf)
    assert_independent(w)


@both
@pytest.mark.parametrize("m, share", [(10, 0.7500), (4, 0.7386)])
@pytest.mark.parametrize("side", ["left", "right"])
def test_two_modes(Step, m, share, side):
    model = two_modes(m, start=-1.0 if side == "left" else m + 1.0)
    x = run_steps([Step("x", model=model)], model, 5000)["x"]
    assert_share(x > m / 2, share)
    assert_independent(x)


def shrink_to_the_small_mode(step):
    """Spoil the envelope of `two_modes(4)`, in a way that no later search repairs."""
    [update] = step._chain.moves
    found = update.found
    if isinstance(step, pmxs.PiecewiseRejection):
        heights = found.heights - 3.0 * (found.edges[:, :-1] > 2)
        spoiled = make_bins(found.edges, heights, found.squeezes)
    else:
        spoiled = Envelope(np.zeros(1), np.eye(1), 0.0, np.array([[-1.05], [1.05]]), 0.5).boxes
    give_envelope(step, spoiled)


def chain(step, point, count):
    draws, all_stats = [], []
    for _ in range(count):
        point, [sampler_stats] = step.step(point)
        draws.append(point["x"])
        all_stats.append(sampler_stats)
    return np.array(draws), {key: np.array([s[key] for s in all_stats]) for key in all_stats[0]}


@both
def test_an_envelope_that_is_too_small_costs_mixing_only(Step):
    model = two_modes(4)
    step = Step("x", carry=False, model=model, rng=1)
    step.stop_tuning()
    shrink_to_the_small_mode(step)
    with pytest.warns(UserWarning, match="'x' was exceeded") as caught:
        x, sampler_stats = chain(step, model.initial_point(), 60_000)
    assert len(caught) == 1
    assert_mean(x > 2, 0.7386)
    assert_mean(x, 3.0)
    assert sampler_stats["envelope_exceeded"][1:][abs(x[:-1] - 4) < 1].all()
    assert not sampler_stats["stalled"].any()


@both
def test_tuning_repairs_an_envelope(Step):
    model = two_modes(4)
    step = Step("x", carry=False, model=model, rng=1)
    shrink_to_the_small_mode(step)
    x, sampler_stats = chain(step, model.initial_point(), 5000)
    assert sampler_stats["envelope_exceeded"][:1000].any()
    assert sampler_stats["envelope_exceeded"][1000:].mean() < 0.01
    assert_mean(x[1000:] > 2, 0.7386)


@both
@pytest.mark.long
def test_a_moving_envelope_that_is_too_small(Step, monkeypatch):
    """The box is cut to a third, or the bins get no refinement and few nodes."""
    model = two_modes(4, shifted=True)
    step = Step("x", carry=False, model=model, rng=1)
    step.stop_tuning()
    [update] = step._chain.moves
    found = update.found
    if Step is pmxs.RatioOfUniforms:
        spoiled = found._replace(sides=found.sides / 3)
    else:
        monkeypatch.setattr("pmx_samplers.samplers.rejection.kernels.bin_method._QUICK", (0, 1.0))
        spoiled = found._replace(grid=np.array([[-3.0, -2.0, 0.0, 1.0, 1.5]]))
    give_envelope(step, spoiled)
    with pytest.warns(UserWarning, match="'x' was exceeded"):
        x, sampler_stats = chain(step, model.initial_point(), 60_000)
    assert sampler_stats["envelope_exceeded"].mean() > 0.2
    assert_mean(x > 2, 0.7386)


@both
def test_two_modes_that_move(Step):
    """z jumps by far more than a mode's width, and x with it, which leaves x − z its own law."""
    model = two_modes(10, shifted=True)
    step, rng, point, gaps = Step("x", model=model, rng=1), np.random.default_rng(2), {}, [0.0]
    for sweep in range(4000):
        if sweep == 1000:
            step.stop_tuning()
        z = rng.normal(0, 1.5, ())
        point, _ = step.step({"x": z + gaps[-1], "z": z})
        gaps.append(point["x"] - z)
    assert_mean(np.array(gaps[1000:]) > 5, 0.75)


def hierarchy():
    """Effects that start at their mean, where the conditional of their scale is improper."""
    with pm.Model() as model:
        pm.Normal("theta", pm.Normal("mu"), pm.HalfNormal("tau"), shape=3)
    effects = Redraw("theta", lambda p, rng: rng.normal(p["mu"], np.exp(p["tau_log__"]), 3))
    return model, effects


@both
@pytest.mark.long
def test_a_block_in_a_funnel(Step):
    model, effects = hierarchy()
    draws = run_steps([Step(["mu", "tau"], model=model), effects], model, 20_000, tune=500)
    assert_mean(draws["mu"] ** 2, 1.0)
    assert_mean(np.exp(draws["tau_log__"]), np.sqrt(2 / np.pi))
    assert_mean(draws["tau_log__"] < np.log(0.2), stats.halfnorm.cdf(0.2))


@both
def test_a_degenerate_start_does_not_fall_into_the_funnel(Step):
    model, _ = hierarchy()
    draws = run_steps([Step("tau", model=model)], model, 5)
    assert draws["tau_log__"].min() > -20


@both
def test_what_a_sweep_has_learned_is_saved_and_forgotten(Step):
    model, effects = hierarchy()
    step = Step(["mu", "tau"], model=model)
    first = run_steps([effects, step], model, 40, tune=70)
    point = {name: values[-1] for name, values in first.items()}
    state, twin = step.sampling_state, cloudpickle.loads(cloudpickle.dumps(step))
    expected = step.step(point)
    step.sampling_state = state
    np.testing.assert_equal([step.step(point), twin.step(point)], [expected, expected])
    np.testing.assert_equal(run_steps([effects, step], model, 40, tune=70), first)


@both
def test_a_support_that_moves_away_from_the_start(Step):
    with pm.Model():
        z = pm.Flat("z")
        step = Step(pm.Uniform("x", z - 1, z + 2, default_transform=None), rng=1)
    step.stop_tuning()
    shifts = np.random.default_rng(2).normal(0, 2, 2000)
    gaps = [0.0]
    with warnings.catch_warnings(action="ignore"):  # an untuned box may well be exceeded
        for z in shifts:
            gaps.append(step.step({"x": np.array(z + gaps[-1]), "z": np.array(z)})[0]["x"] - z)
    assert_mean(np.array(gaps), 0.5)
    assert_mean((np.array(gaps) - 0.5) ** 2, 0.75)
    assert np.mean(np.diff(gaps) != 0) > 0.8


@both
@pytest.mark.long
def test_geweke(Step):
    with pm.Model() as model:
        x = pm.Exponential("x", pm.Gamma("rate", 4, 3))
        pm.Laplace("y", x, 1, observed=pm.Data("data", np.array([0.0, 2.0])))
    rate = Redraw("rate_log__", lambda p, rng: np.log(rng.gamma(5) / (3 + np.exp(p["x_log__"]))))

    def simulate(point, rng):
        return rng.laplace(np.exp(point["x_log__"]), 1, 2)

    def moments(draws):
        x, prior = np.exp(draws["x_log__"]), stats.lomax(4, scale=3)
        return [(x < prior.ppf(level), level) for level in (0.05, 0.5, 0.9)]

    assert_geweke(model, lambda: [Step(x), rate], simulate, moments, count=10_000)


@both
@pytest.mark.long
def test_rounding_noise_far_out_is_not_a_mode(Step):
    """PyMC's beta-binomial loses every digit near e³⁵, and then exceeds its true peak."""
    y = np.array([1, 2, 3, 5, 6, 8, 9, 12, 14, 18])
    with pm.Model() as model:
        s = pm.Laplace("s", 0, 2)
        pm.BetaBinomial("y", n=30, alpha=pt.exp(s) / 4, beta=pt.exp(s) * 3 / 4, observed=y)
        draws = run_steps([Step(s)], model, 10_000)["s"]
    grid = np.linspace(-6, 20, 2001)
    size = np.exp(grid)[:, None]
    logp = stats.betabinom.logpmf(y, 30, size / 4, size * 3 / 4).sum(axis=1) - np.abs(grid) / 2
    mean = grid @ special.softmax(logp)
    assert_mean(abs(draws - mean), abs(grid - mean) @ special.softmax(logp))
    assert_mean(draws, mean)


class BlackBox(Op):
    """−x⁴, with no gradient and no Numba form."""

    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(-(inputs[0] ** 4))


@both
def test_an_op_that_numba_cannot_compile(Step):
    with pm.Model() as model:
        pm.Potential("black box", BlackBox()(pm.Flat("x")))
        x = run_steps([Step("x")], model, 12_000)["x"]
    assert_distribution(x, stats.gennorm(4).cdf)
    assert_mean(x**4, 0.25)


@both
def test_improper_and_undefined_densities(Step):
    with pm.Model(), pytest.raises(pmxs.UnsupportedModelError, match=r"'x.*improper"):
        Step(pm.HalfFlat("x"), compile_kwargs=PLAIN)
    with pm.Model() as model:
        pm.Potential("root", pt.sqrt(pm.Normal("x", initval=1)))
        step = Step("x", compile_kwargs=PLAIN)
    with pytest.raises(ValueError, match=r"NaN.*'x'"):
        run_steps([step], model, 3000)


def test_coagulation(tmp_path, capsys):
    draws = coagulation.main(5000, tmp_path)
    assert_coagulation(draws)
    assert_independent(draws["tau"])
    # From 1,000 draws of R's bang, rounded: the error is theirs, about 0.04 of a deviation.
    assert np.median(draws["theta[A]"]) == pytest.approx(61.2, abs=0.25)
    assert np.median(draws["mu"]) == pytest.approx(63.9, abs=0.5)
    assert "Accepted 0.5" in capsys.readouterr().out and (tmp_path / "coagulation.png").exists()


def test_box_for_scales_far_apart_and_strong_correlation():
    with pm.Model() as model:
        small = pm.Normal("small", 0, 1e-6)
        pm.Normal("x", 0.999e12 * small, 1e6 * np.sqrt(1 - 0.999**2))
        step = pmxs.RatioOfUniforms(["small", "x"], rng=1)
    x, sampler_stats = chain(step, model.initial_point(), 20_000)
    assert_distribution(x / 1e6, "norm")
    assert_mean(sampler_stats["proposals"], 1 / 0.534, truth_error=0.003)
    assert not sampler_stats["envelope_exceeded"].any()


def test_trial_draws_find_an_arm_that_the_rays_miss():
    """Each cluster of data draws out an arm of small scales, which no ray from the mode follows."""
    y = np.array([-4.1, -3.8, 0.3, 3.9, 4.4])
    with pm.Model() as model:
        x, log_scale = pm.Flat("x"), pm.Flat("log_scale")
        priors = log_scale - pt.log1p(pt.exp(2 * log_scale)) - pt.log1p((x / 5) ** 2)
        data = -log_scale - pt.log1p((y - x) ** 2 * pt.exp(-2 * log_scale))
        pm.Potential("cauchy", priors + data.sum())
        step = pmxs.RatioOfUniforms([x, log_scale], rng=1)
    step.stop_tuning()
    # Without the trials 1.7% of the draws are outside. The tip of the other arm remains.
    assert chain(step, model.initial_point(), 5000)[1]["envelope_exceeded"].mean() < 0.01


@pytest.mark.parametrize("box_cox", ["auto", 0.2])
@pytest.mark.parametrize("in_logs", [True, False])
def test_box_cox(box_cox, in_logs):
    with pm.Model() as model:
        x = pm.Gamma("x", 0.5, 3, **({} if in_logs else {"default_transform": None}))
        [w] = run_steps([pmxs.RatioOfUniforms(x, box_cox=box_cox)], model, 20_000).values()
    assert_distribution(np.exp(w) if in_logs else w, stats.gamma(0.5, scale=1 / 3).cdf)


def test_an_r_too_small_for_the_tails_is_corrected_and_does_not_stick():
    with pm.Model() as model:
        step = pmxs.RatioOfUniforms(pm.Cauchy("x", 0, 1, initval=1e9), r=0.5)
    x = run_steps([step], model, 20_000)["x"]
    assert abs(x[0]) < 1e3
    assert_mean(np.abs(x) < 1, 0.5)


def test_what_ratio_of_uniforms_refuses_or_warns_of():
    with pm.Model():
        x, pole = pm.Normal("x"), pm.Gamma("pole", 0.5, 3, default_transform=None)
        outside = pm.Exponential("outside", 1, default_transform=None, initval=-1)
        for given, options, message in [
            (pm.Normal("many", shape=11), {}, "1 to 10 dimensions"),
            (pole, {}, "'pole'.*unbounded.*box_cox"),
            (outside, {}, "inside the support"),
            (x, {"box_cox": 0.5}, "lower bound"),
            (x, {"r": -1}, "r must be"),
        ]:
            with pytest.raises(ValueError, match=message):
                pmxs.RatioOfUniforms(given, **options)
        with pytest.warns(UserWarning, match="7 elements"):
            pmxs.RatioOfUniforms(pm.Normal("seven", shape=7))


@pytest.mark.parametrize("shifted", [False, True])
def test_bounds_cut_off_no_tail(shifted):
    model = two_modes(4, shifted=shifted)
    step = pmxs.PiecewiseRejection("x", bins=3, bounds=(-1, 0.5), model=model)
    assert_mean(run_steps([step], model, 5000)["x"] > 2, 0.7386)


def test_a_narrow_spike_on_a_finite_support():
    with pm.Model() as model:
        x = pm.Uniform("x", 0, 10)
        spike = pm.logp(pm.Normal.dist(7.3, 0.001), x)
        pm.Potential("spike", pt.logaddexp(spike, np.log(0.1)))
        [w] = run_steps([pmxs.PiecewiseRejection(x)], model, 1500).values()
    assert_share(np.abs(10 * special.expit(w) - 7.3) < 0.005, 0.5005)


def test_independent_elements_each_get_their_own_density():
    shapes = np.array([[0.3, 1.0, 5.0], [40.0, 2.0, 900.0]])
    with pm.Model() as model:
        step = pmxs.PiecewiseRejection(pm.Gamma("x", shapes, 3), compile_kwargs=PLAIN)
    [w] = run_steps([step], model, 1500).values()
    for column in stats.gamma(shapes, scale=1 / 3).cdf(np.exp(w)).reshape(1500, -1).T:
        assert_distribution(column, "uniform")


def test_coupled_elements_keep_their_covariance():
    with pm.Model() as model:
        x = pm.Normal("x", shape=5)
        pm.Potential("smooth", -((x[1:] - x[:-1]) ** 2))
        draws = run_steps([pmxs.PiecewiseRejection(x)], model, 4000, tune=100)["x"]
    difference = np.diff(np.eye(5), axis=0)
    covariance = np.linalg.inv(np.eye(5) + 2 * difference.T @ difference)
    assert_mean(draws[:, :, None] * draws[:, None, :], covariance)


def test_what_piecewise_rejection_refuses():
    with pm.Model():
        x = pm.HalfNormal("x")
        for given, options, message in [
            (x, {"bounds": (-2, -1)}, "outside the support"),
            (x, {"bounds": (2, 1)}, "lower < upper"),
            (x, {"bins": 0.5}, "bins must be"),
            (pm.Dirichlet("p", np.ones(3)), {"bounds": (0, 1)}, "simplex"),
            (pm.Normal("many", shape=50_000), {}, "limited to"),
        ]:
            with pytest.raises(ValueError, match=message):
                pmxs.PiecewiseRejection(given, **options)
