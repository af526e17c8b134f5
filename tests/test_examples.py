"""Every example, in a short form."""

from pathlib import Path

import coal_mining
import film_tastes
import gallery
import hidden_markov
import interest_rates
import lecturers
import many_series
import mixture
import nile
import numpy as np
import pytest
import road_deaths
import seat_belts
import stochastic_volatility
import zero_inflation

from tests.helpers import assert_mean


@pytest.mark.parametrize(
    ("example", "words"),
    [
        (coal_mining, "changed after 1890"),
        (mixture, "of 272 labels"),
        (nile, "drift"),
        (zero_inflation, "Of 275 without an article"),
        (hidden_markov, "ended in 198"),
        (interest_rates, "1980-10-01"),
        (film_tastes, "Star Wars"),
        (lecturers, "2 blocks in turn"),
        (road_deaths, "% below the forecast"),
    ],
    ids=lambda x: getattr(x, "__name__", ""),
)
@pytest.mark.long_after(1)
def test_prints_its_result_and_saves_its_figure(example, words, tmp_path, capsys):
    example.main(draws=500, output=tmp_path)
    printed = capsys.readouterr().out
    assert words in printed and "..." not in printed
    assert (tmp_path / f"{example.__name__}.png").stat().st_size > 10_000


@pytest.mark.long
def test_stochastic_volatility_matches_stochvol(tmp_path, capsys):
    posterior = stochastic_volatility.main(output=tmp_path).posterior
    assert "stochvol" in capsys.readouterr().out
    for name, mean, error in [
        ("mu", -0.400, 0.001),
        ("phi", 0.9863, 0.0001),
        ("sigma", 0.1375, 0.0007),
    ]:
        assert_mean(posterior[name].values.ravel(), mean, error)


@pytest.mark.long
def test_seat_belts_match_durbin_and_koopman(tmp_path, capsys):
    """Their estimate is −0.28, with a fixed drift and unshrunk months."""
    law = seat_belts.main(output=tmp_path).posterior["law"]
    assert "deaths fell by" in capsys.readouterr().out
    assert abs(law.mean() + 0.28) < 0.04 and 0.12 < law.std() < 0.2


@pytest.mark.long
def test_many_series_equal_the_serial_run():
    series, changes = many_series.simulate(6)
    on_cluster = many_series.main(draws=100, count=6)
    np.testing.assert_array_equal(on_cluster, many_series.fit_serially(series, 100))
    assert np.abs(np.median(on_cluster, axis=1) - changes).max() <= 5


@pytest.mark.long
@pytest.mark.parametrize("name", list(gallery.MODELS)[12:])
def test_the_gallery_leaves_nothing_to_pymc(name, capsys):
    """`tests/planner` has the posteriors of the first twelve."""
    gallery.main((name,))
    printed = capsys.readouterr().out
    assert "path and cost" in printed and "left to PyMC" not in printed


def test_the_benchmarks_give_a_median_with_its_range_and_judge_it(monkeypatch):
    monkeypatch.syspath_prepend(Path(gallery.__file__).with_name("benchmarks"))
    from harness import compared, in_turn

    times = in_turn("s", lambda seed: 0.00124 * (1 + seed), lambda seed: 4.56)
    row = compared("a call", *times, at_least=1500)
    assert (str(row.ours), str(row.result)) == ("3.7 ms (1.2–6.2)", "1,200× (740–3,700)")
    assert row.is_missed and not compared("a call", *times, at_least=1000).is_missed
