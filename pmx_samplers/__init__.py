"""Exact Gibbs and rejection steps for PyMC, read from the model you already wrote."""

from pmx_samplers import random
from pmx_samplers.distributions.precision import Banded, Tridiagonal
from pmx_samplers.distributions.precision_mvnormal import PrecisionMvNormal
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.steps.categorical import CategoricalGibbs
from pmx_samplers.steps.changepoint import ChangePointGibbs
from pmx_samplers.steps.conjugate import ConjugateGibbs
from pmx_samplers.steps.piecewise import PiecewiseRejection
from pmx_samplers.steps.precision import PrecisionGibbs
from pmx_samplers.steps.ratio_of_uniforms import RatioOfUniforms

__all__ = [
    "Banded",
    "CategoricalGibbs",
    "ChangePointGibbs",
    "ConjugateGibbs",
    "PiecewiseRejection",
    "PrecisionGibbs",
    "PrecisionMvNormal",
    "RatioOfUniforms",
    "Tridiagonal",
    "UnsupportedModelError",
    "random",
]
