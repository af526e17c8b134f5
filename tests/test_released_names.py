"""A program written against commit 9cb5810 keeps working: its names, arguments and defaults."""

import inspect
from operator import attrgetter

import pytest

import pmx_samplers as pmxs

STEP = "model=None, rng=None, initial_point=None, compile_kwargs=None, blocked=True"
CALLS = {
    "Banded": "bands",
    "Banded.from_matrix": "m",
    "Tridiagonal": "diag, off_diag",
    "Tridiagonal.from_matrix": "m",
    "PrecisionMvNormal.dist": "mu=None, *, precision, location=None, **kwargs",
    "CategoricalGibbs": f"vars, *, {STEP}",
    "ConjugateGibbs": f"vars, *, {STEP}",
    "PrecisionGibbs": f"vars, *, {STEP}",
    "ChangePointGibbs": "vars, *, integrate_out=None, **options",
    "PiecewiseRejection": "vars, *, bins=100, bounds=None, **options",
    "RatioOfUniforms": "vars, *, r=None, rotate=True, box_cox=None, integrate_out=None, **options",
    "auto_steps": "model=None",
    "explain": "model=None",
    "plot_changepoint": (
        "idata, var_name, *, y=None, x=None, coords=None, inclusive=True, xlabel=None, ylabel=None"
    ),
    "random.categorical": "p=None, *, log_p=None, size=None, rng=None",
    "random.precision_normal": "precision, location=None, *, mu=None, size=None, rng=None",
    "random.PiecewiseRejectionSampler": "logf, bounds, *, bins=100, refine=True",
    "random.PiecewiseRejectionSampler.from_table": "x, density, *, bins=100, refine=True",
    "random.PiecewiseRejectionSampler.plot": "self, size=20000, rng=None, *, ax=None",
    "random.PiecewiseRejectionSampler.rvs": "self, size=None, rng=None",
    "random.RatioOfUniformsSampler": (
        "logf, init, *, bounds=None, r=None, rotate=True, box_cox=None, transform=None"
    ),
    "random.RatioOfUniformsSampler.plot": (
        "self, size=5000, rng=None, *, scale='original', names=None, ax=None"
    ),
    "random.RatioOfUniformsSampler.rvs": "self, size=None, rng=None",
}
PROPERTIES = {
    "PiecewiseRejectionSampler": ["acceptance_rate", "edges"],
    "RatioOfUniformsSampler": ["acceptance_rate", "box", "box_cox", "mode", "r"],
}


@pytest.mark.parametrize("name", CALLS)
def test_arguments_keep_their_places_and_defaults_and_new_ones_are_optional(name):
    target = attrgetter(name)(pmxs)
    is_class = inspect.isclass(target)
    now = list(inspect.signature(target.__init__ if is_class else target).parameters.values())
    now = {p.name: p.replace(annotation=p.empty) for p in now[is_class:]}
    released = inspect.signature(eval(f"lambda {CALLS[name]}: None")).parameters
    assert {key: now.get(key) for key in released} == released
    positional = [key for key, p in released.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert list(now)[: len(positional)] == positional
    assert all(now[key].default is not inspect.Parameter.empty for key in now.keys() - released)


def test_nothing_else_is_exported():
    tops = {name.partition(".")[0] for name in CALLS}
    tops |= {"UnsupportedModelError", "CompiledNUTS", "ElementwiseGibbs", "LatentGaussian"}
    assert dir(pmxs) == sorted(tops)
    assert set(pmxs.random.__all__) == {x.split(".")[1] for x in CALLS if x.startswith("random.")}
    assert all(getattr(pmxs, name).__doc__ for name in dir(pmxs))
    assert issubclass(pmxs.UnsupportedModelError, ValueError)


def test_members_and_sampler_stats():
    for sampler, names in PROPERTIES.items():
        assert all(isinstance(getattr(getattr(pmxs.random, sampler), x), property) for x in names)
    for step in (pmxs.RatioOfUniforms, pmxs.PiecewiseRejection):
        assert {"proposals", "envelope_exceeded", "stalled"} <= step.stats_dtypes_shapes.keys()
