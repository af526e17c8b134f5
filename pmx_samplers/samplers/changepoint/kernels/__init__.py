"""The evidence of a segment, and the recursion over all of them."""
