"""The dynamics, the tree, and the adaptation of the metric."""
