"""The likelihood of independent normal or Student-t errors, draw by draw."""

from typing import Any

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array


class RowErrors:
    """The `errors` and their `sd` over (..., row). Student-t ones have `freedom` over (...)."""

    def __init__(self, errors: Array, sd: Array, freedom: Any = None) -> None:
        self.errors, self.sd = errors, sd
        self.freedom = None if freedom is None else np.asarray(freedom)[..., None]

    def log_likelihood(self) -> Array:
        """The log density of each error."""
        if self.freedom is None:
            return stats.norm.logpdf(self.errors, scale=self.sd)
        return stats.t.logpdf(self.errors, self.freedom, scale=self.sd)

    def replicate(self, y: Array, rng: np.random.Generator) -> Array:
        """The values `y` with fresh errors in place of these."""
        shape = self.errors.shape
        fresh = (
            rng.normal(size=shape) if self.freedom is None else rng.standard_t(self.freedom, shape)
        )
        return y - self.errors + self.sd * fresh

    def scores(self) -> Array:
        """The errors as normal scores."""
        scaled = self.errors / self.sd
        if self.freedom is None:
            return scaled
        tail = np.maximum(special.stdtr(self.freedom, -np.abs(scaled)), 1e-300)
        return -np.sign(scaled) * special.ndtri(tail)

    def precision(self) -> Array:
        """The weight that each row has in the fit. An outlier's is small."""
        if self.freedom is None:
            return np.broadcast_to(self.sd**-2, self.errors.shape)
        return (self.freedom + 1) / (self.freedom * self.sd**2 + self.errors**2)
