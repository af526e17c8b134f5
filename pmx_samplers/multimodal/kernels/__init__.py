"""Searches for modes, and jumps between them."""
