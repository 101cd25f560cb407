"""A class probability at every time, offline or on a live stream (Wilson's thesis, chapter 3)."""

from bayeswave.classification.estimator import DynamicClassifier

__all__ = ["DynamicClassifier"]
