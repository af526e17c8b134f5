"""Factorisations of banded and bordered matrices, as kernels."""
