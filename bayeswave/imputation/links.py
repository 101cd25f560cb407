"""How a channel's values follow from a latent normal series: its skew and its bounds.

    curve(value) = centre + scale * latent, with the value held within the bounds

A value at a bound says only that the latent series lay at or beyond it, as in Tobin (1958).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special, stats

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation.censored_regression import censored_regression

# The prior odds that a channel's extreme is a limit of its sensor or of its nature.
_ODDS_OF_A_BOUND = 1 / 20
# So many distinct values next to an extreme show how many ties mere rounding makes.
_NEIGHBOURS = 5
# The statistics that set a link's units see the values held within these quantiles.
_TAIL = 0.002
# A value is far out if it lies beyond the middle nine tenths by so many times their range.
_FAR_OUT, _OUTER_SHARE = 5.0, 0.05
# A curve has so many knots, evenly spaced in normal scores. More would follow the ranks' noise.
_KNOTS = 14
# The shifted logarithms that are weighed: each is this many times steeper at the floor than at the
# mean of the values above it. The last is as good as a plain logarithm.
_STEEPNESS = (1.5, 3.0, 30.0)


@storable
@dataclass(frozen=True, eq=False)
class Bound:
    """A limit of a channel's values, and the `chance` that it is one."""

    at: float
    chance: float = 1.0

    def in_each(self, draws: int) -> Array:
        """Whether it holds in each of so many draws. It does in their share, evenly spread."""
        return np.diff(np.round(self.chance * np.arange(draws + 1))) > 0

    def censors(self, x: Array) -> Array:
        """Whether each value is on it. A doubtful bound has few, which count as exact."""
        return (x == self.at) & (self.chance > 1 / 2)


@storable
@dataclass(frozen=True, eq=False)
class ChannelLink:
    """A rising curve, which gives a latent series with a mean near zero and an sd near one.

    It is straight between its `knots`, where it has these `heights`. Beyond them it goes on with
    its mean slope: nothing shows how it bends there, and a heavy-tailed draw could become absurd.
    """

    low: Bound
    high: Bound
    knots: Array = field(default_factory=lambda: np.arange(2.0))
    heights: Array = field(default_factory=lambda: np.arange(2.0))
    centre: float = 0.0
    scale: float = 1.0

    def latent(self, x: Array) -> Array:
        """The latent values. Those of a constant channel are zero."""
        return (_along(x, self.knots, self.heights) - self.centre) / (self.scale or 1.0)

    def value(self, latent: Array) -> Array:
        """The channel's values, from latent ones over (draw, row)."""
        values = _along(self.centre + self.scale * latent, self.heights, self.knots)
        low = np.where(self.low.in_each(len(latent)), self.low.at, -np.inf)
        high = np.where(self.high.in_each(len(latent)), self.high.at, np.inf)
        return np.clip(values, low[:, None], high[:, None])

    def side(self, x: Array) -> Array:
        """-1 or 1 where the latent series lies below or above `latent`, and else 0."""
        return (1 * self.high.censors(x) - 1 * self.low.censors(x)) * (self.scale > 0)

    def log_slope(self, x: Array) -> Array:
        """The log of the derivative of `latent`."""
        slopes = np.diff(self.heights) / np.diff(self.knots)
        piece = np.clip(np.searchsorted(self.knots, x) - 1, 0, len(slopes) - 1)
        return np.asarray(np.log(slopes[piece] / (self.scale or 1.0)))

    def fitted_to(self, x: Array) -> "ChannelLink":
        """With the centre and the scale of these values."""
        seen = without_tails(x[~np.isnan(x)])
        if np.ptp(seen) == 0:
            return replace(self, centre=float(seen[0]), scale=0.0)
        curved = _along(seen, self.knots, self.heights)
        mean, sd = curved.mean(), curved.std()
        fit = censored_regression(np.ones((len(seen), 1)), (curved - mean) / sd, self.side(seen))
        return replace(
            self, centre=float(mean + sd * fit.coefficients[0]), scale=float(sd * fit.sd)
        )

    def bent(self, x: Array) -> list["ChannelLink"]:
        """The curves to weigh against this straight one, all with the same knots.

        Above a floor they are some shifted logarithms. If values lie on a bound, their normal
        scores join them. Elsewhere those would mostly follow a trend or a season.
        """
        seen = np.sort(without_tails(x[~np.isnan(x)]))
        knots, scores = _normal_scores(seen, self.side(seen))
        if len(knots) < 3:
            return []
        curves, above = [scores] if self.side(seen).any() else [], seen - self.low.at
        if self.low.chance > 1 / 2 and 0 <= above[0] < np.inf:
            relative = (knots - self.low.at) / above[above > 0].mean()
            curves += [np.log1p((steepness - 1) * relative) for steepness in _STEEPNESS]
        return [replace(self, knots=knots, heights=own).fitted_to(x) for own in curves]


def _along(at: Array, knots: Array, heights: Array) -> Array:
    """A line through some points, which goes on with its mean slope."""
    if np.array_equal(knots, heights):
        return at
    beyond = at - np.clip(at, knots[0], knots[-1])
    return np.asarray(np.interp(at, knots, heights) + beyond * np.ptp(heights) / np.ptp(knots))


def _normal_scores(x: Array, sides: Array) -> tuple[Array, Array]:
    """Some of the sorted values, and their normal quantiles. A bound has that of its inner edge."""
    shares = (stats.rankdata(x) - 0.5) / len(x)
    shares[sides < 0], shares[sides > 0] = np.mean(sides < 0), 1 - np.mean(sides > 0)
    scores, first = np.unique(special.ndtri(shares), return_index=True)
    kept = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _KNOTS)))
    return x[first[kept]], scores[kept]


def mean_link(links: Sequence[ChannelLink], weights: Array, x: Array) -> ChannelLink:
    """The weighted mean of a straight link and its `bent` ones."""
    if np.isclose(weights[0], 1, rtol=0, atol=1e-6):
        return links[0]
    knots = links[-1].knots
    heights = weights @ [link.latent(knots) for link in links]
    return replace(links[0], knots=knots, heights=heights).fitted_to(x)


def is_far_out(x: Array) -> Array:
    """Whether each value could be a code such as -9999. Ties do not narrow the usual range."""
    shares = _OUTER_SHARE, 1 - _OUTER_SHARE
    low, high = np.nanquantile(x, shares, method="nearest")
    distinct = np.quantile(np.unique(x[~np.isnan(x)]), shares, method="nearest")
    reach = _FAR_OUT * max(high - low, np.ptp(distinct))
    return np.asarray((x < low - reach) | (x > high + reach))


def without_tails(x: Array) -> Array:
    """Winsorised values, for statistics that faults would spoil. They never become constant."""
    usual = x[~np.isnan(x) & ~is_far_out(x)]
    low = np.quantile(usual, _TAIL, method="higher")
    high = np.quantile(usual, 1 - _TAIL, method="lower")
    return np.clip(x, low, high) if high > low else x


def find_bounds(x: Array) -> tuple[Bound, Bound]:
    """A channel's extremes, each with its chance of being a bound.

    Zero is the floor of a channel that is never negative, unless it has a likelier one. Values that
    are far out are left to the model's faults.
    """
    values, counts = np.unique(x[~np.isnan(x) & ~(is_far_out(x) & (x != 0))], return_counts=True)
    low = Bound(float(values[0]), _chance_of_a_bound(counts))
    high = Bound(float(values[-1]), _chance_of_a_bound(counts[::-1]))
    if low.chance <= 1 / 2:
        low = Bound(0.0) if low.at >= 0 else low
    return (Bound(0.0) if low.at == 0 else low), high


def _chance_of_a_bound(counts: Array) -> float:
    """From how often each distinct value occurs, beginning with the extreme one.

    Without a bound, the extreme's repeats are Poisson, at the rate that rounding gives to the next
    values. With one, it occurs k times or more with the chance 1 / k.
    """
    repeats, neighbours = counts[0] - 1, counts[1:-1][:_NEIGHBOURS] - 1
    if repeats == 0 or len(counts) == 1:
        return 0.0
    # The rate has a gamma prior with the shape 1/2 and the rate 1.
    exposure = 1 + len(neighbours)
    by_rounding = stats.nbinom.sf(repeats - 1, neighbours.sum() + 0.5, exposure / (exposure + 1))
    by_a_bound = _ODDS_OF_A_BOUND / counts[0]
    return float(by_a_bound / (by_a_bound + by_rounding))
