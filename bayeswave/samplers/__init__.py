"""Samplers on plain arrays, mostly numba kernels. They know nothing of PyMC or of labels."""
