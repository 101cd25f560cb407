"""How a channel's values follow from a latent normal series: its skew, its bounds and its hours.

    value = amplitude[phase] * curve(latent), held within the bounds

A value at a bound says only that the latent series lay at or beyond it, as in Tobin (1958).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.spectra.phases import daylight, phase_means

# So many values without a negative one show that a channel cannot have any.
_ROWS_THAT_SHOW_A_FLOOR = 30
# An extreme that this share of the rows have, and at least so many, is a bound.
_SHARE_AT_A_BOUND, _ROWS_AT_A_BOUND = 0.03, 10
# With more of the rows at a bound, the curve is the one that makes the rest normal.
_MOSTLY_AT_A_BOUND = 0.2
# A logarithm is left out, since the mean of its inverse can be far beyond any reading.
_POWERS = (1 / 2, 1 / 4)
#: A transform must gain this much log likelihood a row, and this much in all.
LEAST_GAIN = (0.02, 10.0)
_KNOTS = 100


@storable
@dataclass(frozen=True, eq=False)
class Link:
    """The curve is straight between its knots, and beyond them has its mean slope."""

    values: Array
    latents: Array
    low: float
    high: float
    amplitude: Array

    @classmethod
    def plain(cls, low: float = -np.inf, high: float = np.inf) -> "Link":
        """The identity, within bounds."""
        return cls(np.arange(2.0), np.arange(2.0), low, high, np.ones(1))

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


def find_bounds(x: Array) -> tuple[float, float]:
    """An extreme at which many rows pile up; or zero, if none is negative."""
    seen = x[~np.isnan(x)]
    if len(seen) < _ROWS_THAT_SHOW_A_FLOOR or np.ptp(seen) == 0:
        return -np.inf, np.inf
    values, counts = np.unique(seen, return_counts=True)
    enough = max(_SHARE_AT_A_BOUND * len(seen), _ROWS_AT_A_BOUND)
    # Coarse rounding also piles rows on an extreme, but no more than on the value next to it.
    low, high = (
        counts[end] >= max(enough, counts[inner] * (len(values) > 2))
        for end, inner in ((0, 1), (-1, -2))
    )
    floor = 0.0 if values[0] >= 0 else -np.inf
    return float(values[0] if low else floor), float(values[-1] if high else np.inf)


def find_link(x: Array, low: float, high: float, period: int) -> Link:
    """The link under which the channel is most like a normal autoregression.

    `period` is that of the time of day, in whole rows, or 1.
    """
    amplitude = daylight(x, period) if low == 0 else np.ones(1)
    plain = Link(np.arange(2.0), np.arange(2.0), low, high, amplitude)
    scaled, side = plain.latent(x), plain.side(x)
    seen = ~np.isnan(scaled)
    if len(np.unique(scaled[seen])) < 2 or seen.sum() < _ROWS_THAT_SHOW_A_FLOOR:
        return Link.plain(low, high)
    if np.mean(side[seen] != 0) > _MOSTLY_AT_A_BOUND:
        return Link(*_normal_scores(scaled[seen], side[seen]), low, high, amplitude)
    if not -np.inf < low <= scaled[seen].min():
        return plain
    top, start = scaled[seen].max() - low, np.quantile(scaled[seen & (side == 0)] - low, 0.02)
    knots = np.geomspace(start, start + top, _KNOTS)
    links = [Link(knots - start + low, knots**power, low, high, amplitude) for power in _POWERS]
    counted = seen & (side == 0)
    scores = [
        log_likelihood(link.latent(x), link.log_slope(x), counted, period)
        for link in [plain, *links]
    ]
    gains = np.array(scores[1:]) - scores[0]
    worthwhile = gains.max() > max(LEAST_GAIN[0] * counted.sum(), LEAST_GAIN[1])
    return links[int(np.argmax(gains))] if worthwhile else plain


def log_likelihood(latent: Array, log_slope: Array, counted: Array, period: int) -> float:
    """The log likelihood of the `counted` rows, under an AR(2) about the mean of each phase."""
    left = latent - phase_means(latent, period)[np.arange(len(latent)) % period]
    table = np.column_stack([left[2:], left[1:-1], left[:-2], np.ones(len(left) - 2)])
    rows = counted[2:] & ~np.isnan(table).any(axis=1)
    if rows.sum() < _ROWS_THAT_SHOW_A_FLOOR:
        return 0.0
    target, past = table[rows, 0], table[rows, 1:]
    errors = target - past @ np.linalg.lstsq(past, target)[0]
    return float(log_slope[2:][rows].sum() - rows.sum() / 2 * np.log(np.mean(errors**2) + 1e-300))


def _normal_scores(x: Array, side: Array) -> tuple[Array, Array]:
    """Knots at which each value has its normal quantile. A bound has that of its inner edge."""
    shares = (stats.rankdata(x) - 0.5) / len(x)
    shares[side < 0], shares[side > 0] = np.mean(side < 0), 1 - np.mean(side > 0)
    values, first = np.unique(x, return_index=True)
    latents = np.maximum.accumulate(special.ndtri(shares[first]))
    # A dozen knots, evenly spaced in the latent, smooth the ranks' noise away.
    kept = np.unique(
        np.r_[
            np.searchsorted(latents, np.linspace(latents[0], latents[-1], 12)[:-1]), len(values) - 1
        ]
    )
    return values[kept], latents[kept] + 1e-6 * np.arange(len(kept))
