"""Wavelet transforms: numba kernels on arrays, beneath labelled public functions."""
