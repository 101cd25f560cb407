"""How a channel's values follow from a latent normal series: its skew, its bounds and its hours.

    value = amplitude[phase] * curve(latent), held within the bounds

A value at a bound says only that the latent series lay at or beyond it, as in Tobin (1958).
"""

from dataclasses import dataclass

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array


@storable
@dataclass(frozen=True, eq=False)
class Link:
    """The curve is straight between its knots, and beyond them has its mean slope."""

    values: Array
    latents: Array
    low: float
    high: float
    amplitude: Array

    @property
    def curved(self) -> bool:
        """Whether it is more than the identity."""
        return len(self.values) > 2 or not np.array_equal(self.values, self.latents)

    def size(self, rows: Array) -> Array:
        """The amplitude at these rows. Where it is zero, so is the value."""
        return self.amplitude[rows % len(self.amplitude)]

    def latent(self, x: Array) -> Array:
        """For a whole channel. It is NaN where the amplitude is zero."""
        size = self.size(np.arange(len(x)))
        return _along(x / np.where(size > 0, size, np.nan), self.values, self.latents)

    def value(self, latent: Array, rows: Array) -> Array:
        """For latent values over (..., row)."""
        return np.clip(
            self.size(rows) * _along(latent, self.latents, self.values), self.low, self.high
        )

    def side(self, x: Array) -> Array:
        """-1 or 1 where the latent series lies below or above `latent`, and else 0."""
        return 1 * (x == self.high) - 1 * (x == self.low)

    def log_slope(self, x: Array) -> Array:
        """The log Jacobian of `latent`."""
        size = self.size(np.arange(len(x)))
        size = np.where(size > 0, size, 1.0)
        piece = np.clip(np.searchsorted(self.values, x / size) - 1, 0, len(self.values) - 2)
        return np.log((np.diff(self.latents) / np.diff(self.values))[piece] / size)


def _along(at: Array, knots: Array, heights: Array) -> Array:
    if len(knots) == 2 and np.array_equal(knots, heights):
        return at
    beyond = at - np.clip(at, knots[0], knots[-1])
    return np.interp(at, knots, heights) + beyond * np.ptp(heights) / np.ptp(knots)
