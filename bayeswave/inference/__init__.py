"""Sampler kernels and their two drivers, prior blocks, PyTensor ops and diagnostics."""
