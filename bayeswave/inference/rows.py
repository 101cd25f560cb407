"""The likelihood of rows under the noise of `samplers.row_noise`, draw by draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from bayeswave.core.typing import Array
from bayeswave.samplers.row_noise import RowNoise, innovations
from bayeswave.samplers.volatility import sd_at_knots, sd_between

#: The variables that give the noise its shape, where it has them.
SHAPES = ("freedom", "autocorrelation")


class RowErrors:
    """Each row's error given the rows before, and its distribution, over (..., row).

    `sd` is over (..., row), and `shapes` holds any of `SHAPES` over (...).
    """

    def __init__(
        self, noise: RowNoise, errors: Array, sd: Array, shapes: Mapping[Any, Any]
    ) -> None:
        own = {name: np.asarray(shapes[name])[..., None] for name in SHAPES if name in noise.dims}
        carry, factor = noise.memory(own.get("autocorrelation"))
        self.errors, self.sd = innovations(errors, carry), sd * np.sqrt(factor)
        self.freedom = own.get("freedom")

    @classmethod
    def of(cls, noise: RowNoise, errors: Array, posterior: Mapping[Any, Any]) -> "RowErrors":
        """From the draws of the model's own variables."""
        places = (noise.knots.before + noise.knots.share) / max(noise.knots.steps, 1)
        return cls(noise, errors, sd_between(sd_at_knots(posterior), places), posterior)

    def log_likelihood(self) -> Array:
        """Of each row."""
        if self.freedom is None:
            return stats.norm.logpdf(self.errors, scale=self.sd)
        return stats.t.logpdf(self.errors, self.freedom, scale=self.sd)

    def replicate(self, y: Array, rng: np.random.Generator) -> Array:
        """Each row drawn again, given the rows before."""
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
