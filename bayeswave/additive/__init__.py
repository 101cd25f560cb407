"""`AdditiveModel`: a series as a sum of terms, observed through a family.

`composition` defines the model on given data, and is the place to start reading. `model` writes it
in PyMC, `sweep` and `chains` sample it, and `answers` and `fit` turn the draws into results.
"""

from bayeswave.additive.estimator import AdditiveModel

__all__ = ["AdditiveModel"]
