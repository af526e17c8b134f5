"""The one schedule of tuning."""

import pytest

from pmx_samplers.core.schedule import Schedule


def sweeps_with(event, tune):
    return [sweep for sweep in range(1, tune + 1) if getattr(Schedule(tune, sweep), event)]


@pytest.mark.parametrize("tune", [10, 50, 300, 1000, 5000])
def test_any_tuning_has_windows_one_search_and_a_last_stretch(tune):
    ends, [search] = sweeps_with("ends_window", tune), sweeps_with("is_search", tune)
    assert search in ends and 0.5 * tune < ends[-1] <= 0.86 * tune
