"""Continuous variables of any density, as its log."""
