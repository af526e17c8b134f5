"""Gaussians with a banded precision."""
