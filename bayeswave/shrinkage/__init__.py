"""Removing the noise from a series by shrinking its wavelet coefficients."""

from bayeswave.shrinkage.estimator import Shrinkage, shrink

__all__ = ["Shrinkage", "shrink"]
