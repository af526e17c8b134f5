"""The samplers for NumPy users."""
