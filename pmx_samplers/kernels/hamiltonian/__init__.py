"""NUTS: the dynamics, the tree, and what tuning learns for them."""
