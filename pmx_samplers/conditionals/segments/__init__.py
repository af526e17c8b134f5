"""Change points as a series cut into segments, and the choice of how to draw them."""
