"""Many small conditionals at once, and the directions that they are slow along."""
