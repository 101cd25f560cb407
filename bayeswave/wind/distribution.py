"""The long-term distribution of wind speed by sector, with its uncertainty, on plain arrays.

A few simulated paths give histograms of the relative speed z, which is the speed over the path's
mean. Each posterior draw takes one of those histograms, and maps it to speeds by::

    speed = factor * z ** exponent

The exponent is near one, and carries the uncertainty of the distribution's width. The factor gives
the draw its own long-term mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayeswave.core.typing import Array

# The edges of the bins of relative speed. No hourly wind reaches eight times its mean.
_EDGES = np.linspace(0, 8, 401)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2
_BIN_WIDTH = _EDGES[1]
# The interval in which the Weibull shape is sought.
_SHAPE_BOUNDS = (0.5, 12.0)
# Halving that interval this many times finds the shape to about 1e-5.
_BISECTIONS = 20
# This replaces a zero divisor, as in a sector from which the wind never comes.
_TINY = 1e-300


def histogram(path: Array, weights: Array, sector: Array, sectors: int) -> Array:
    """The share of time that a path spends in each cell, over (sector, bin of relative speed).

    The rows' `weights` sum to one. Rows whose `sector` is -1, such as calms, are divided among the
    sectors in proportion to the other rows.
    """
    bins = len(_CENTRES)
    path = np.where(weights > 0, path, 0)  # the path may have gaps where it has no weight
    relative_speed = path / (weights @ path)
    speed_bin = np.minimum(relative_speed / _BIN_WIDTH, bins - 1).astype(int)
    cells = np.bincount((sector + 1) * bins + speed_bin, weights, (sectors + 1) * bins)
    without_sector = cells[:bins]
    by_sector = cells[bins:].reshape(sectors, bins)
    totals = by_sector.sum(axis=1) if by_sector.any() else np.ones(sectors)
    return by_sector + np.outer(totals / totals.sum(), without_sector)


@dataclass(frozen=True, eq=False)
class SpeedDistribution:
    """Draws of the joint distribution of speed and sector, apart from each draw's mean speed.

    Methods that need those `means` take them as an argument, with one for each draw.

    Attributes
    ----------
    histograms
        Each simulated path's `histogram`, over (path, sector, bin). The draws use them in turn.
    exponents
        For each draw, the power to which the relative speed is raised.
    """

    histograms: Array
    exponents: Array

    @property
    def _path_of_draw(self) -> Array:
        return np.arange(len(self.exponents)) % len(self.histograms)

    @property
    def sector_shares(self) -> Array:
        """The share of time in each sector, over (draw, sector)."""
        return self.histograms.sum(axis=2)[self._path_of_draw]

    def pooled(self) -> "SpeedDistribution":
        """The distribution with all sectors merged into one."""
        return SpeedDistribution(self.histograms.sum(axis=1, keepdims=True), self.exponents)

    def speeds(self, means: Array) -> Array:
        """The speed at the centre of each bin, over (draw, bin)."""
        return self._factors(means)[:, None] * _CENTRES ** self.exponents[:, None]

    def mean_of(self, values: Array) -> Array:
        """Average `values` over (draw, bin) within each sector, to give (draw, sector)."""
        totals = np.empty(self.sector_shares.shape)
        for path, shares in enumerate(self.histograms):
            draws = self._path_of_draw == path
            totals[draws] = values[draws] @ shares.T
        return totals / np.maximum(self.sector_shares, _TINY)

    def share_below(self, means: Array, limits: Array) -> Array:
        """The share of all time for which the wind is in a sector and slower than a limit.

        The result is over (draw, sector, limit), and the `limits` broadcast to that shape. Speeds
        are taken as uniform within a bin of the histogram.
        """
        factors = self._factors(means)[:, None, None]
        relative_limits = (limits / factors) ** (1 / self.exponents[:, None, None])
        position = np.minimum(relative_limits / _BIN_WIDTH, len(_CENTRES) - 1e-9)
        speed_bin = position.astype(int)

        below_bin = np.pad(self.histograms.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
        path = self._path_of_draw[:, None, None]
        sector = np.arange(self.histograms.shape[1])[:, None]
        within_bin = (position - speed_bin) * self.histograms[path, sector, speed_bin]
        return below_bin[path, sector, speed_bin] + within_bin

    def weibull(self, means: Array) -> tuple[Array, Array]:
        """The Weibull scale A and shape k, each over (draw, sector), as in the European Wind Atlas.

        They reproduce the mean cubed speed, and the share of time above the mean speed::

            A^3 Gamma(1 + 3 / k) = mean of speed^3
            exp(-(mean speed / A)^k) = P(speed > mean speed)

        The first equation gives A for any k, and the second is solved for k by bisection.
        """
        speeds = self.speeds(means)
        mean_speed = self.mean_of(speeds)
        mean_cube = self.mean_of(speeds**3)
        below_mean = self.share_below(means, mean_speed[..., None])[..., 0]
        above_mean = 1 - below_mean / np.maximum(self.sector_shares, _TINY)

        low, high = (np.full(mean_speed.shape, bound) for bound in _SHAPE_BOUNDS)
        for _ in range(_BISECTIONS):
            shape = (low + high) / 2
            scale = np.cbrt(mean_cube / special.gamma(1 + 3 / shape))
            weibull_above_mean = np.exp(-((mean_speed / np.maximum(scale, _TINY)) ** shape))
            shape_too_low = weibull_above_mean < above_mean
            low = np.where(shape_too_low, shape, low)
            high = np.where(shape_too_low, high, shape)
        return scale, shape

    def _factors(self, means: Array) -> Array:
        """For each draw, the factor on z ** exponent that gives the speeds that draw's mean."""
        shares = self.histograms.sum(axis=1)[self._path_of_draw]
        return means / np.sum(shares * _CENTRES ** self.exponents[:, None], axis=1)
