"""Conjugate priors, as contributions to their statistics."""
