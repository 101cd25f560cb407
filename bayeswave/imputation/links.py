"""The link between a channel's values and a latent normal series, which allows for skew and bounds.

    curve(value) = centre + scale * latent, and the value is then clipped to the bounds

A value at a bound says only that the latent series lay at or beyond it, as in Tobin (1958).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special, stats

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation.bounds import Bound
from bayeswave.imputation.censored_regression import censored_regression
from bayeswave.imputation.faults import winsorised

# The most knots of a curve, evenly spaced in normal scores. More would fit the noise of the ranks.
_KNOTS = 14
# The candidate shifted logarithms. Each is this many times steeper at the lower bound than at the
# mean of the values above it. The last is nearly a plain logarithm.
_LOG_STEEPNESSES = (1.5, 3.0, 30.0)
# An average of links is exactly linear if the curved ones together have less weight than this.
_NEGLIGIBLE_WEIGHT = 1e-6


@storable
@dataclass(frozen=True, eq=False)
class ChannelLink:
    """An increasing map from a channel to a latent series with mean near zero and sd near one.

    Attributes
    ----------
    low, high
        The channel's bounds.
    knots, heights
        The curve is linear between these points, and by default it is the identity. Beyond them it
        continues with its mean slope. The data say nothing of its shape there, and a curve that
        flattened could make a heavy-tailed draw absurd.
    centre, scale
        The mean and the sd of the curved values. A constant channel has the scale zero.
    """

    low: Bound
    high: Bound
    knots: Array = field(default_factory=lambda: np.arange(2.0))
    heights: Array = field(default_factory=lambda: np.arange(2.0))
    centre: float = 0.0
    scale: float = 1.0

    def to_latent(self, x: Array) -> Array:
        """The latent values of the readings `x`. A constant channel's are zero."""
        return (_piecewise_linear(x, self.knots, self.heights) - self.centre) / (self.scale or 1.0)

    def from_latent(self, latent: Array) -> Array:
        """The channel's values from `latent` ones over (draw, row).

        An uncertain bound clips only its share of the draws.
        """
        values = _piecewise_linear(self.centre + self.scale * latent, self.heights, self.knots)
        low = np.where(self.low.applies_in(len(latent)), self.low.at, -np.inf)
        high = np.where(self.high.applies_in(len(latent)), self.high.at, np.inf)
        return np.clip(values, low[:, None], high[:, None])

    def censoring_sides(self, x: Array) -> Array:
        """-1 for each reading that is censored at the lower bound, 1 at the upper, and else 0."""
        if self.scale > 0:
            return self.high.censors(x).astype(int) - self.low.censors(x).astype(int)
        return np.zeros(x.shape, int)

    def log_slope(self, x: Array) -> Array:
        """The log derivative of `to_latent`."""
        slopes = np.diff(self.heights) / np.diff(self.knots)
        piece = np.clip(np.searchsorted(self.knots, x) - 1, 0, len(slopes) - 1)
        is_beyond = (x < self.knots[0]) | (x > self.knots[-1])
        slope = np.where(is_beyond, np.ptp(self.heights) / np.ptp(self.knots), slopes[piece])
        return np.asarray(np.log(slope / (self.scale or 1.0)))

    def fitted_to(self, x: Array) -> "ChannelLink":
        """This link with its centre and scale estimated from `x`, allowing for censoring."""
        readings = winsorised(x[~np.isnan(x)])
        if np.ptp(readings) == 0:
            return replace(self, centre=float(readings[0]), scale=0.0)
        curved = _piecewise_linear(readings, self.knots, self.heights)
        mean, sd = curved.mean(), curved.std()
        constant = np.ones((len(readings), 1))
        fit = censored_regression(constant, (curved - mean) / sd, self.censoring_sides(readings))
        centre = mean + sd * fit.coefficients[0]
        return replace(self, centre=float(centre), scale=float(sd * fit.sd))

    def curved_alternatives(self, x: Array) -> list["ChannelLink"]:
        """The curved links to compare with this linear one, fitted to `x` on the same knots.

        A channel with censored readings gets their normal scores. In other channels those would
        mostly reflect a trend or a season. A channel with a lower bound gets shifted logarithms.
        """
        readings = np.sort(winsorised(x[~np.isnan(x)]))
        sides = self.censoring_sides(readings)
        knots, scores = _normal_score_curve(readings, sides)
        if len(knots) < 3:  # two knots make only a line
            return []
        curves = [scores] if sides.any() else []
        excess = readings - self.low.at
        if self.low.is_probable and 0 <= excess[0] < np.inf:
            relative = (knots - self.low.at) / excess[excess > 0].mean()
            curves += [np.log1p((steepness - 1) * relative) for steepness in _LOG_STEEPNESSES]
        return [replace(self, knots=knots, heights=heights).fitted_to(x) for heights in curves]


def mean_link(links: Sequence[ChannelLink], weights: Array, x: Array) -> ChannelLink:
    """The weighted mean of a linear link, which comes first, and its `curved_alternatives`."""
    linear = links[0]
    if np.isclose(weights[0], 1, rtol=0, atol=_NEGLIGIBLE_WEIGHT):
        return linear
    knots = links[-1].knots
    heights = weights @ [link.to_latent(knots) for link in links]
    return replace(linear, knots=knots, heights=heights).fitted_to(x)


def _piecewise_linear(x: Array, knots: Array, heights: Array) -> Array:
    """Interpolate an increasing curve linearly at `x`, and extrapolate it with its mean slope."""
    if np.array_equal(knots, heights):
        return x
    beyond = x - np.clip(x, knots[0], knots[-1])
    return np.asarray(np.interp(x, knots, heights) + beyond * np.ptp(heights) / np.ptp(knots))


def _normal_score_curve(readings: Array, sides: Array) -> tuple[Array, Array]:
    """Knots among the sorted `readings`, and the normal scores of their ranks.

    A bound gets the score at which the normal tail has the censored share of the readings.
    """
    probabilities = (stats.rankdata(readings) - 0.5) / len(readings)
    probabilities[sides < 0] = np.mean(sides < 0)
    probabilities[sides > 0] = 1 - np.mean(sides > 0)
    scores, first_reading = np.unique(special.ndtri(probabilities), return_index=True)
    kept = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _KNOTS)))
    return readings[first_reading[kept]], scores[kept]
