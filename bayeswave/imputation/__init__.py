"""Filling gaps in multivariate nonstationary series (Wilson's thesis, chapters 4 and 5).

The `mvlsw` method is the thesis's algorithm. The `bayes` method maps each channel to a latent
normal series (`latent`, `links`), which is a baseline plus a vector autoregression with change
points (`design`). A pilot run fixes what is not sampled (`pilot`), and a Gibbs sampler draws the
rest, the gaps included (`kernel`).
"""

from bayeswave.imputation.estimator import Imputer

__all__ = ["Imputer"]
