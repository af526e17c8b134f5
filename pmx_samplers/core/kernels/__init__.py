"""Numerics that several samplers share."""
