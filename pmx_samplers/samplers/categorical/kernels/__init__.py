"""Draws from tables of log weights."""
