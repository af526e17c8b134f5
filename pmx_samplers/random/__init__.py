"""The samplers for NumPy users."""

from pmx_samplers.random.categorical import categorical
from pmx_samplers.random.piecewise import PiecewiseRejectionSampler
from pmx_samplers.random.precision_normal import precision_normal
from pmx_samplers.random.ratio_of_uniforms import RatioOfUniformsSampler

__all__ = ["PiecewiseRejectionSampler", "RatioOfUniformsSampler", "categorical", "precision_normal"]
