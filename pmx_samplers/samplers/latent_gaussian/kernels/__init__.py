"""Proposal through a Gaussian approximation."""
