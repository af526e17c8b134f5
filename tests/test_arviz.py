"""ArviZ reads what every step gives, and our own plot shows what it should."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.dates import date2num

import pmx_samplers as pmxs
from tests.helpers import PLAIN, sample
from tests.samplers.test_contract import Y

NAMES = ["k", "rates", "z", "mu", "sigma", "nu", "effects"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.long
def test_the_usual_workflow_after_every_step(tmp_path):
    t = np.arange(Y.size)
    with pm.Model() as model, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        k, rates = pm.DiscreteUniform("k", 0, 8), pm.Gamma("rates", 2, 1, shape=2)
        pm.Poisson("counts", rates[(t > k) * 1], observed=Y)
        z, mu = pm.Bernoulli("z", 0.5, shape=2), pm.Normal("mu", 2, 2)
        sigma, nu = pm.HalfNormal("sigma", 3), pm.Gamma("nu", 2, 0.5)
        pm.Normal("levels", mu + z[t % 2], sigma, observed=Y)
        pm.StudentT("tails", nu, observed=Y - 2.0)
        effects = pm.Normal("effects", 1, pm.Gamma("spread", 3, 3), shape=2)
        pm.Poisson("mixed", pm.math.exp(effects[t % 2]), observed=Y)
        steps = [
            pmxs.LatentGaussian(effects, hyperparameters="spread"),
            pmxs.ChangePointGibbs(k),
            pmxs.ConjugateGibbs(rates),
            pmxs.CategoricalGibbs(z),
            pmxs.PrecisionGibbs(mu),
            pmxs.RatioOfUniforms(sigma),
            pmxs.PiecewiseRejection(nu),
        ]
        idata = sample(model, steps, tune=400, draws=500, chains=2)
    assert not [str(w.message) for w in caught if "pmx_samplers" in w.filename]

    assert np.all(az.summary(idata, var_names=NAMES, round_to="none")["r_hat"] < 1.05)
    for name in NAMES:
        assert az.ess(idata, var_names=[name])[name].min() > 150
        assert az.rhat(idata, var_names=[name])[name].max() < 1.05
    az.plot_trace(idata, var_names=NAMES)
    az.plot_rank(idata, var_names=NAMES)

    with model:
        pm.compute_log_likelihood(idata, progressbar=False, compile_kwargs=PLAIN)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, progressbar=False, compile_kwargs=PLAIN, random_seed=1
        )
    for name in ("counts", "levels", "tails"):
        loo = az.loo(idata, var_name=name, pointwise=True)
        assert -40 < (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) < -10
    predictive_plot = getattr(az, "plot_ppc_dist", None) or az.plot_ppc
    predictive_plot(idata, var_names=["levels"])

    idata.to_netcdf(tmp_path / "draws.nc")
    loaded = az.from_netcdf(tmp_path / "draws.nc")
    for name in NAMES:
        np.testing.assert_array_equal(loaded.posterior[name], idata.posterior[name])


def result(k, **groups):
    """A stand-in for the result of `pm.sample`."""
    dims = ("chain", "draw", "change")[: np.ndim(k)]
    groups.setdefault("observed_data", xr.Dataset({"y": ("y_dim_0", Y)}))
    return xr.DataTree.from_dict({"posterior": xr.Dataset({"k": (dims, k)}), **groups})


def labels(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_plot_shows_segment_means_and_the_posterior():
    top, bottom = pmxs.plot_changepoint(result([[4, 4, 4, 5]]), "k").axes
    assert labels(top) == ["mean 4.2", "mean 0.6"]
    assert [(bar.get_center()[0], bar.get_height()) for bar in bottom.patches] == [
        (4, 0.75),
        (5, 0.25),
    ]
    assert top.get_ylabel() == "y" and bottom.get_xlabel() and bottom.get_ylabel()


def test_plot_of_two_changes_that_start_their_segments():
    top, bottom = pmxs.plot_changepoint(result([[[2, 5]]]), "k", inclusive=False).axes
    assert labels(top) == ["mean 4.5", "mean 4", "mean 0.6"] and labels(bottom) == ["k[0]", "k[1]"]


def test_plot_finds_the_times_or_does_without():
    data = xr.Dataset({"year": ("year_dim_0", 1990 + np.arange(10))})
    top, bottom = pmxs.plot_changepoint(result([[1994]], constant_data=data), "k").axes
    assert labels(top) == ["mean 4.2", "mean 0.6"] and bottom.get_xlabel() == "year"
    top, _ = pmxs.plot_changepoint(result([[1994]]), "k").axes
    assert labels(top) == ["mean 2.4"] and "x=" in top.get_xlabel()


ORDER = np.array([7, 2, 9, 0, 5, 3, 8, 1, 6, 4])
UNEVEN = np.array([0.2, 0.5, 2.1, 3.3, 3.9, 4.4, 6.0, 6.1, 8.2, 9.5])
COVARIATE = Y + np.linspace(0, 0.9, 10)


@pytest.mark.parametrize("rows", [ORDER, np.arange(10)[::-1]], ids=["shuffled", "reversed"])
@pytest.mark.parametrize("times", [np.arange(10), UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("coordinate", [{}, {"row": np.arange(10)}], ids=["bare", "numbered"])
def test_plot_cuts_by_time_whatever_the_order_of_the_rows(rows, times, coordinate):
    arrays = {"counts": Y, "dose": COVARIATE, "day": times}
    data = xr.Dataset({name: ("row", x[rows]) for name, x in arrays.items()})
    observed = xr.Dataset({"y": ("row", Y[rows])}, coordinate)
    idata = result([[4]], constant_data=data, observed_data=observed)
    top, bottom = pmxs.plot_changepoint(idata, "k").axes
    assert labels(top) == ["mean 4.2", "mean 0.6"] and bottom.get_xlabel() == "day"


def test_plot_does_not_take_a_covariate_for_the_times():
    data = xr.Dataset({"dose": ("y_dim_0", COVARIATE)})
    top, bottom = pmxs.plot_changepoint(result([[4]], constant_data=data), "k").axes
    assert labels(top) == ["mean 4.2", "mean 0.6"] and bottom.get_xlabel() == "time"


DAYS = pd.date_range("2024-03-01", periods=10, freq="7D")
DATES = {
    "naive": DAYS,
    "zoned": DAYS.tz_localize("America/New_York"),
    "periods": DAYS.to_period("D"),
    "strings": DAYS.strftime("%Y-%m-%d"),
    "objects": pd.Index(DAYS.date),
}


@pytest.mark.parametrize("as_coordinate", [False, True])
@pytest.mark.parametrize("k", [4, 4.0, 28], ids=["row", "float", "day"])
@pytest.mark.parametrize("kind", DATES)
def test_plot_shows_dates_in_any_order(kind, k, as_coordinate):
    dates = DATES[kind][ORDER]
    observed = xr.Dataset({"y": ("when", Y[ORDER])}, {"when": dates} if as_coordinate else {})
    x = None if as_coordinate else list(dates)
    top, bottom = pmxs.plot_changepoint(result([[k]], observed_data=observed), "k", x=x).axes
    assert labels(top) == ["mean 4.2", "mean 0.6"]
    assert bottom.patches[0].get_center()[0] == pytest.approx(date2num(DAYS[4]), abs=1e-6)


def test_plot_of_a_real_time_shows_its_density():
    draws = np.random.default_rng(0).uniform(4, 4.5, (1, 20_000))
    top, bottom = pmxs.plot_changepoint(result(draws), "k").axes
    x, density = bottom.collections[0].get_paths()[0].vertices.T
    assert labels(top) == ["mean 4.2", "mean 0.6"] and 4 <= x.min() < x.max() <= 4.5
    np.testing.assert_allclose(density[density > 0], 2, rtol=0.1)


@pytest.mark.parametrize("rows", [np.arange(10), ORDER], ids=["sorted", "shuffled"])
def test_plot_of_indicators_shows_where_how_many_and_the_level(rows):
    change = np.zeros((1, 4, 9), dtype=int)
    change[..., 4], change[0, 0, 7] = 1, 1
    idata = result(change, observed_data=xr.Dataset({"y": ("when", Y[rows])}, {"when": DAYS[rows]}))
    top, middle, bottom = pmxs.plot_changepoint(idata, "k").axes
    lines = [tuple(line[1]) for line in middle.collections[0].get_segments()]
    assert lines == [(date2num(DAYS[5]), 1), (date2num(DAYS[8]), 0.25)]
    assert [(bar.get_center()[0], bar.get_height()) for bar in bottom.patches] == [
        (1, 0.75),
        (2, 0.25),
    ]
    assert labels(top) == ["90% band", "segment mean"]
    np.testing.assert_allclose(top.lines[1].get_ydata()[:5], 4.2, atol=0.5)

    for name, values in {"noise": [9.0] * 10, "rate": [4, 0.5, 0.5, *[7] * 7]}.items():
        draws = np.tile(values, (1, 4, 1))
        idata["posterior"][name] = xr.DataArray(draws, dims=("chain", "draw", "label"))
    for chosen, level in [(None, np.repeat([4, 0.5], 5)), ("noise", 9)]:
        top, *_ = pmxs.plot_changepoint(idata, "k", level=chosen).axes
        np.testing.assert_allclose(top.lines[1].get_ydata(), level)


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%b-%y", "%Y-%m"])
def test_strings_of_dates_are_read_in_one_format(spelling):
    months = pd.date_range("2023-01-01", periods=10, freq="MS")
    months = months if "%d" not in spelling else months + pd.DateOffset(day=20)
    top, _ = pmxs.plot_changepoint(result([[4]]), "k", x=months.strftime(spelling)).axes
    np.testing.assert_array_equal(top.lines[0].get_xdata(), months[:5])


def test_a_change_may_count_rows_that_run_back_in_time():
    y = np.repeat([9.0, 1.0], [3, 7])
    top, _ = pmxs.plot_changepoint(result([[2]]), "k", y=y, x=DAYS[::-1]).axes
    assert labels(top) == ["mean 9", "mean 1"]


def test_indicators_follow_the_times_in_the_data():
    rows, change = np.array([7, 2, 9, 0, 4, 5, 1, 8, 3, 6]), (np.arange(9) == 4)[None, None] * 1
    data = {"observed_data": {"y": ("row", Y[rows])}, "constant_data": {"t": ("row", rows)}}
    idata = result(change, **{name: xr.Dataset(x) for name, x in data.items()})
    top, *_ = pmxs.plot_changepoint(idata, "k").axes
    np.testing.assert_array_equal(top.lines[0].get_xdata(), rows)


def test_plot_names_what_is_wrong():
    with pytest.raises(ValueError, match="no variable 'j'"):
        pmxs.plot_changepoint(result([[4]]), "j")
    with pytest.raises(ValueError, match="one length"):
        pmxs.plot_changepoint(result([[4]]), "k", x=[1, 2])
    with pytest.raises(ValueError, match="numbers or dates"):
        pmxs.plot_changepoint(result([[4]]), "k", x=list("abcdefghij"))
    with pytest.raises(ValueError, match="5 indicators for 10 times"):
        pmxs.plot_changepoint(result(np.ones((1, 1, 5), int)), "k")
