"""The bridge into compiled code, and its cache. Only this folder leans on Numba's internals."""
