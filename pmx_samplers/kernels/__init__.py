"""The numerics, in NumPy and Numba. Nothing here imports PyMC or PyTensor."""
