"""Rejection under boxes or bins, and the moves that keep a chain exact under them."""
