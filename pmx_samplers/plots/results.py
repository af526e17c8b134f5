"""Read draws, a series and what may be its times from the result of `pm.sample`."""

from typing import Any

import numpy as np
import pandas as pd

Coords = dict[str, Any]


def draws_of(idata: Any, name: str, coords: Coords) -> np.ndarray:
    """Those of all chains, along the first axis."""
    if name not in idata.posterior.data_vars:
        known = ", ".join(idata.posterior.data_vars)
        raise ValueError(f"the posterior has no variable '{name}'; it has {known}")
    draws = _select(idata.posterior[name], coords).transpose("chain", "draw", ...).values
    return draws.reshape(-1, *draws.shape[2:])


def series_of(idata: Any, y: Any, coords: Coords) -> Any:
    """`y` itself, the observed variable of that name, or the only one."""
    if y is not None and not isinstance(y, str):
        return y
    observed = getattr(getattr(idata, "observed_data", None), "data_vars", {})
    names = [name.removesuffix("_observed") for name in observed]
    if y not in names and (y is not None or len(names) != 1):
        raise ValueError(f"pass the series, or the name of one of {names}, as `y=`")
    name = y or names[0]
    if name in observed:
        return _select(observed[name], coords)
    # With imputation the whole series is in the posterior. What varies there was missing.
    draws = _select(idata.posterior[name], coords)
    return draws.mean(("chain", "draw")).where(draws.std(("chain", "draw")) < 1e-12)


def known_arrays(idata: Any, series: Any, coords: Coords) -> dict[str, Any]:
    """The series' coordinates and the model's data, by name."""
    data = getattr(getattr(idata, "constant_data", None), "data_vars", {})
    own = {dim: series[dim] for dim in getattr(series, "dims", ()) if "_dim_" not in dim}
    known = {name: with_zone(_select(array, coords)) for name, array in {**own, **data}.items()}
    if isinstance(series, pd.Series) and not isinstance(series.index, pd.RangeIndex):
        known[series.index.name or "time"] = series.index
    return known


def with_zone(times: Any) -> Any:
    """xarray's dates in a time zone as an index, since it would hand them to NumPy in UTC."""
    is_zoned = isinstance(getattr(times, "dtype", None), pd.DatetimeTZDtype)
    return times.to_index() if is_zoned and hasattr(times, "to_index") and times.ndim else times


def _select(array: Any, coords: Coords) -> Any:
    return array.sel({dim: value for dim, value in coords.items() if dim in array.dims})
