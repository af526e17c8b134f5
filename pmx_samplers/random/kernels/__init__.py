"""Numerics that only `random` needs."""
