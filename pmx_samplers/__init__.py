"""Exact Gibbs and rejection steps for PyMC, read from the model you already wrote."""

import importlib as _importlib
import typing as _typing

from pmx_samplers import migrations as _migrations  # noqa: F401  (before `pickle` looks further)

if _typing.TYPE_CHECKING:
    from pmx_samplers import random
    from pmx_samplers.distributions.precision import Banded, Tridiagonal
    from pmx_samplers.distributions.precision_mvnormal import PrecisionMvNormal
    from pmx_samplers.errors import UnsupportedModelError
    from pmx_samplers.planner.assignment import auto_steps
    from pmx_samplers.planner.explanation import explain
    from pmx_samplers.plots.changepoint import plot_changepoint
    from pmx_samplers.samplers.categorical.step import CategoricalGibbs
    from pmx_samplers.samplers.changepoint.step import ChangePointGibbs
    from pmx_samplers.samplers.conjugate.step import ConjugateGibbs
    from pmx_samplers.samplers.elementwise.step import ElementwiseGibbs
    from pmx_samplers.samplers.gaussian.step import PrecisionGibbs
    from pmx_samplers.samplers.latent_gaussian.step import LatentGaussian
    from pmx_samplers.samplers.nuts.step import CompiledNUTS
    from pmx_samplers.samplers.rejection.piecewise import PiecewiseRejection
    from pmx_samplers.samplers.rejection.ratio_of_uniforms import RatioOfUniforms

__all__ = [
    "Banded",
    "CategoricalGibbs",
    "ChangePointGibbs",
    "CompiledNUTS",
    "ConjugateGibbs",
    "ElementwiseGibbs",
    "LatentGaussian",
    "PiecewiseRejection",
    "PrecisionGibbs",
    "PrecisionMvNormal",
    "RatioOfUniforms",
    "Tridiagonal",
    "UnsupportedModelError",
    "auto_steps",
    "explain",
    "plot_changepoint",
    "random",
]

# Each name is imported at first use: Numba and SciPy take most of a second.
_HOMES = {
    "Banded": "distributions.precision",
    "CategoricalGibbs": "samplers.categorical.step",
    "ChangePointGibbs": "samplers.changepoint.step",
    "CompiledNUTS": "samplers.nuts.step",
    "ConjugateGibbs": "samplers.conjugate.step",
    "ElementwiseGibbs": "samplers.elementwise.step",
    "LatentGaussian": "samplers.latent_gaussian.step",
    "PiecewiseRejection": "samplers.rejection.piecewise",
    "PrecisionGibbs": "samplers.gaussian.step",
    "PrecisionMvNormal": "distributions.precision_mvnormal",
    "RatioOfUniforms": "samplers.rejection.ratio_of_uniforms",
    "Tridiagonal": "distributions.precision",
    "UnsupportedModelError": "errors",
    "auto_steps": "planner.assignment",
    "explain": "planner.explanation",
    "plot_changepoint": "plots.changepoint",
}


def __getattr__(name: str) -> _typing.Any:
    if name == "random":
        return _importlib.import_module(f"{__name__}.random")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
