"""CategoricalGibbs: integers, by tables of their log weights."""
