"""Labels and change points."""
