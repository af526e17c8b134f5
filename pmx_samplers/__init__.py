"""Exact Gibbs and rejection steps for PyMC, read from the model you already wrote."""

from pmx_samplers import random
from pmx_samplers.distributions.precision import Banded, Tridiagonal
from pmx_samplers.distributions.precision_mvnormal import PrecisionMvNormal

__all__ = ["Banded", "PrecisionMvNormal", "Tridiagonal", "random"]
