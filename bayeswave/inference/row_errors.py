"""Independent normal or Student-t errors: their likelihood, their replicates and their scores."""

from typing import Any

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array


class RowErrors:
    """The errors of a fit at each row, together with their distribution.

    Parameters
    ----------
    errors
        The observed minus the fitted values, over (..., row). Any leading axes are for draws.
    sd
        The errors' sd, or the scale of a Student-t. It broadcasts against `errors`.
    freedom
        The Student-t's degrees of freedom, over the leading axes. It is None for normal errors.
    """

    def __init__(self, errors: Array, sd: Array, freedom: Any = None) -> None:
        self.errors = errors
        self.sd = sd
        self.freedom = None if freedom is None else np.asarray(freedom)[..., None]

    def log_likelihood(self) -> Array:
        """The log density of each error."""
        if self.freedom is None:
            return stats.norm.logpdf(self.errors, scale=self.sd)
        return stats.t.logpdf(self.errors, self.freedom, scale=self.sd)

    def replicate(self, y: Array, rng: np.random.Generator) -> Array:
        """A predictive draw of the observations `y`: their fitted values plus new errors."""
        if self.freedom is None:
            unit_errors = rng.normal(size=self.errors.shape)
        else:
            unit_errors = rng.standard_t(self.freedom, self.errors.shape)
        return y - self.errors + self.sd * unit_errors

    def scores(self) -> Array:
        """The errors as normal scores, which are standard normal if the model is right."""
        standardised = self.errors / self.sd
        if self.freedom is None:
            return standardised
        # The lower tail is used for both signs, since a probability near 1 would lose its digits.
        tail = np.maximum(special.stdtr(self.freedom, -np.abs(standardised)), 1e-300)
        return -np.sign(standardised) * special.ndtri(tail)

    def precision(self) -> Array:
        """The precision of each row, which is its weight in the fit.

        A Student-t error is normal with a random precision. The result is then the mean of that
        precision given the error, which is small for an outlier.
        """
        if self.freedom is None:
            return np.broadcast_to(self.sd**-2, self.errors.shape)
        return (self.freedom + 1) / (self.freedom * self.sd**2 + self.errors**2)
