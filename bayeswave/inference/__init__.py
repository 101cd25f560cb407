"""What all Bayesian fits share: running chains, averaging posteriors, and checking the result.

A job supplies a `Kernel`, which is a fast sampler of its PyMC model. This package runs the kernel,
diagnoses convergence, and provides the base classes of the fits. It knows no job by name.
"""
