"""Filling gaps in multivariate nonstationary series (Wilson's thesis, chapters 4 and 5)."""

from bayeswave.imputation.estimator import Imputer

__all__ = ["Imputer"]
