"""The bridge between Python and compiled code, and the cache of that code."""
