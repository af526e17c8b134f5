"""The samplers for NumPy users."""

from pmx_samplers.random.categorical import categorical
from pmx_samplers.random.precision_normal import precision_normal

__all__ = ["categorical", "precision_normal"]
