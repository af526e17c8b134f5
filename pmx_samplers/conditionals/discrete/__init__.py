"""Labels and change points, as addends to be tabulated."""
