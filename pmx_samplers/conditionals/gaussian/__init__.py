"""Gaussian blocks, as a precision and a location."""
