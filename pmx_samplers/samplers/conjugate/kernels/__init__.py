"""Draws from conjugate posteriors."""
