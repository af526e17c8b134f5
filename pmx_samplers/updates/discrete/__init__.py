"""Updates of labels and change points."""
