"""Auxiliary variables that shorten a proposal where the surrogate likelihood fits badly.

Each row's predictor ``f`` gets a noisy copy, which the proposal treats as one more observation:

    copy ~ Normal(f + r(f) / precision, 1 / precision).

``r`` is the gradient of the true log likelihood less that of its surrogate. The shift by ``r``
makes a short step follow the true gradient, as in the Langevin algorithm. That matters where a
potential ties rows together, since a surrogate treats them as independent. This is the auxiliary
gradient sampler of Titsias and Papaspiliopoulos (2018).
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array


class NoisyCopies(NamedTuple):
    """The copies of all rows, their precisions, and `log_ratio` at the chain's current state."""

    values: Array
    precision: Array
    current_log_ratio: float

    @classmethod
    def draw(
        cls, predictor: Array, gradient_error: Array, precision: Array, rng: np.random.Generator
    ) -> "NoisyCopies":
        """Draw the copies, given the current predictor and its `gradient_error`, which is ``r``."""
        noise = rng.standard_normal(len(predictor)) / np.sqrt(precision)
        copies = cls(predictor + gradient_error / precision + noise, precision, 0.0)
        return copies._replace(current_log_ratio=copies.log_ratio(predictor, gradient_error))

    def log_ratio(self, predictor: Array, gradient_error: Array) -> float:
        """The log of the copies' true density over the unshifted one that the proposal assumes.

        Its change between two values of the predictor enters the log acceptance ratio.
        """
        half_shift = gradient_error / self.precision / 2
        return float(gradient_error @ (self.values - predictor - half_shift))

    def combined_with(self, response: Array, precision: Array) -> tuple[Array, Array]:
        """The precision-weighted mean of a working response and the copies, and its precision."""
        total_precision = precision + self.precision
        mean = response + (self.values - response) * self.precision / total_precision
        return mean, total_precision
