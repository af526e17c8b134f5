"""Exact Gibbs and rejection steps for PyMC, read from the model you already wrote."""
