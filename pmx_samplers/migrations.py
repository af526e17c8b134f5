"""What earlier releases pickled, brought up to date. No other module knows their names or forms.

Format 1 is that of commit 9cb5810, and format 2 that of commit 99784de.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ENVELOPES = "samplers.rejection.kernels."

# For each module that is gone, the one that now has its names.
_MOVED = {
    "kernels.box_search": _ENVELOPES + "box_search",
    "kernels.piecewise": _ENVELOPES + "piecewise",
    "kernels.ratio_of_uniforms": _ENVELOPES + "ratio_of_uniforms",
    **{
        f"kernels.rejection.{name}": _ENVELOPES + name
        for name in ("bin_method", "box_search", "piecewise", "pooling", "ratio_of_uniforms")
    },
    "steps.categorical": "samplers.categorical.step",
    "steps.changepoint": "samplers.changepoint.step",
    "steps.conjugate": "samplers.conjugate.step",
    "steps.latent": "samplers.latent_gaussian.step",
    "steps.nuts": "samplers.nuts.step",
    "steps.piecewise": "samplers.rejection.piecewise",
    "steps.precision": "samplers.gaussian.step",
    "steps.ratio_of_uniforms": "samplers.rejection.ratio_of_uniforms",
}

# Classes of tuning state, by module. They load as the tuples or the dicts that they held.
_TUPLES = {
    "kernels.gaussian.latent": "Moves",
    "kernels.hamiltonian.dynamics": "Metric",
    "kernels.hamiltonian.hops": "Hop",
    "kernels.jumps": "Rivals",
    "updates.segments.pooled": "Visit",
}
_RECORDS = {
    "kernels.hamiltonian.adaptation": "StepSize",
    "updates.hamiltonian": "Tuning",
    "updates.latent.standin": "Survey",
    "updates.latent.start": "Mode",
    "updates.latent.tuning": "Chain",
    "updates.rivals": "Known",
}
_RENAMED = {"steps.base": ("ExactStepState", "core.step", "StepState")}

# Attributes of steps that format 1 or 2 may lack, and those that are needless now.
_STEP_DEFAULTS: dict[str, Any] = {"at_start": False, "_derived": None, "_tune": 1000}
_STEP_DEFAULTS |= {"_carried": None, "_searches": True, "_windows": None, "target_accept": 0.85}
_STEP_LEFTOVERS = (
    *("_stream", "_rng", "_ranges", "_integrate_out", "_outcomes", "_proposals", "_sweep_stats"),
    *("stats_dtypes", "stats_dtypes_shapes"),
)


def step(stored: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled step."""
    if "_rng" not in stored:
        return stored
    kept = {name: x for name, x in stored.items() if name not in _STEP_LEFTOVERS}
    return (
        _STEP_DEFAULTS | kept | {"_random": stored["_rng"], "learned": learned(stored["learned"])}
    )


def saved_state(stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of a step's `sampling_state`."""
    return {"at_start": False} | stored | {"learned": learned(stored["learned"])}


def learned(stored: Any) -> dict[str, Any]:
    """What a chain has learned. It was a list with an entry of its own kind for each update."""
    if isinstance(stored, dict):
        return stored
    parts = [part for x in stored if x for part in (x if isinstance(x, list) else [x])]
    counts = [x.get("clock") or x.get("sweeps") or 0 for x in parts if isinstance(x, dict)]
    schedule = 1000, max([int(bool(parts)), *counts]), False
    return {
        "version": 3,
        "schedule": schedule,
        "states": list(filter(None, map(_move_state, parts))),
    }


def _move_state(old: Any) -> tuple[str, dict[str, Any]] | None:
    """None for a jump between modes. A chain then searches for them anew."""
    if isinstance(old, tuple):  # in format 1, one box alone
        old = {"envelope": old}
    if "metric" in old:
        kept = _some(old, "metric centre divergences trouble window")
        fallback = (pair := old["fallback"]) and (pair[0], tuple(pair[1].values()))
        kept |= {"step": tuple(old["step"].values()), "fallback": fallback, "depth": 30}
        return "nuts", kept
    if "settings" in old:
        kept = _some(old, "settings centre scales count spread path mixing")
        kept |= {"proposal": old["moves"], "moments": old["sums"]}
        return "latent_gaussian", kept | {"measured": old["survey"] and (*old["survey"].values(),)}
    if {"fits", "chances", "ranges"} & {*old} or {*old} == {"clock", "visits"}:
        return None
    if "anchors" in old:
        return "windows", _some(old, "anchors strides seen")
    if "hints" in old:
        kept = _some(old, "visits hints tried accepted") | {"chances": None, "seen": old["sweeps"]}
        return "series", kept
    envelope = old["envelope"] if "trouble" in old else _first_envelope(old)
    return "rejection", {"envelope": envelope, "trouble": old.get("trouble", 0), "is_tuned": False}


def _first_envelope(old: dict[str, Any]) -> tuple[Any, ...]:
    if "envelope" in old:
        return old["envelope"].boxes
    if "bins" in old:
        return old["bins"]
    history = old["history"].copy()
    history.sort()
    return old["grid"], history[:, 5::11], history[:, 5::11][:, 1::3], 0


def _some(old: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: old[name] for name in names.split()}


def axes(stored: Any, blank: Any, power_kind: int) -> Any:
    """Those of a `random` sampler's density. In format 1 they had no kind, and NaN for no power."""
    if "kind" in stored.dtype.names:
        return stored
    new, powered = blank.copy(), stored["power"] == stored["power"]
    new[["lower", "upper"]], new["kind"][powered] = stored[["lower", "upper"]], power_kind
    for name in ("power", "origin"):
        new[name][powered] = stored[name][powered]
    return new


class _Tuple(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> Any:
        return fields


class _Record(dict[str, Any]):
    def __setstate__(self, fields: dict[str, Any]) -> None:
        self.update(fields)


class _FormerModules:
    """Lets `pickle` import the modules that are gone, and the packages around them."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, former = name.partition(".")[::2]
        gone = [*_MOVED, *_TUPLES, *_RECORDS, *_RENAMED] if package == __package__ else []
        if any(f"{x}.".startswith(f"{former}.") for x in gone):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        former, names = module.__name__.partition(".")[2], vars(module)
        if former in _MOVED:
            names["__getattr__"] = import_module(f"{__package__}.{_MOVED[former]}").__getattribute__
        elif former in _RENAMED:
            name, home, now = _RENAMED[former]
            names[name] = getattr(import_module(f"{__package__}.{home}"), now)
        for table, kind in ((_TUPLES, _Tuple), (_RECORDS, _Record)):
            names |= {table[former]: kind} if former in table else {}


sys.meta_path.append(_FormerModules())
