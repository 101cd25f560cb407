"""Trend, season and noise from the scalogram (Arino, Morettin and Vidakovic)."""

from bayeswave.decomposition.estimator import Decomposition

__all__ = ["Decomposition"]
