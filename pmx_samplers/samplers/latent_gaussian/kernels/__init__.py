"""Moves through a Gaussian approximation."""
