"""The link from a latent normal series to a channel that is skewed, bounded or periodically zero.

A saved `BayesianImputerFit` that has a `latent` needs this::

    value = amplitude[phase] * curve(latent), clipped to the bounds

A value at a bound is censored: the latent series lay at or beyond it, as in Tobin (1958).
"""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array


@storable
@dataclass(frozen=True, eq=False)
class Link:
    """The link of one channel.

    Attributes
    ----------
    values, latents
        The knots of the curve, on the two scales. The curve is linear between them, and continues
        beyond them with its mean slope.
    low, high
        The bounds of the channel.
    amplitude
        The factor on the curve at each phase of a cycle.
    """

    values: Array
    latents: Array
    low: float
    high: float
    amplitude: Array

    @property
    def curved(self) -> bool:
        """Whether the curve is other than the identity."""
        return len(self.values) > 2 or not np.array_equal(self.values, self.latents)

    def size(self, rows: Array) -> Array:
        """The amplitude at these rows. Where it is zero, so is the value."""
        return self.amplitude[rows % len(self.amplitude)]

    def latent(self, x: Array) -> Array:
        """The latent values of a whole channel `x`. They are NaN where the amplitude is zero."""
        amplitude = self.size(np.arange(len(x)))
        return _along(x / np.where(amplitude > 0, amplitude, np.nan), self.values, self.latents)

    def value(self, latent: Array, rows: Array) -> Array:
        """The channel's values at these rows, from latent values over (..., row)."""
        return np.clip(
            self.size(rows) * _along(latent, self.latents, self.values), self.low, self.high
        )

    def side(self, x: Array) -> Array:
        """The side on which each value is censored: -1 at `low`, 1 at `high`, and otherwise 0."""
        return 1 * (x == self.high) - 1 * (x == self.low)

    def log_slope(self, x: Array) -> Array:
        """The log of the derivative of `latent` with respect to each value of a whole channel."""
        amplitude = self.size(np.arange(len(x)))
        amplitude = np.where(amplitude > 0, amplitude, 1.0)
        piece = np.clip(np.searchsorted(self.values, x / amplitude) - 1, 0, len(self.values) - 2)
        return np.log((np.diff(self.latents) / np.diff(self.values))[piece] / amplitude)


def _along(at: Array, knots: Array, heights: Array) -> Array:
    """Interpolate linearly between the knots, and extrapolate with the mean slope."""
    if len(knots) == 2 and np.array_equal(knots, heights):
        return at
    beyond = at - np.clip(at, knots[0], knots[-1])
    return np.interp(at, knots, heights) + beyond * np.ptp(heights) / np.ptp(knots)
