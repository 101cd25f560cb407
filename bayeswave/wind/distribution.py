"""The long-term distribution of wind speed, with its uncertainty, on plain arrays."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayeswave.core.typing import Array

#: Of speed over its mean. No hourly wind reaches eight times its mean.
_EDGES = np.linspace(0, 8, 401)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2


def histogram(path: Array, weights: Array, sector: Array, sectors: int) -> Array:
    """The shares of a path over (sector, speed over its mean).

    Rows whose sector is -1, such as calms, are shared out as the others are.
    """
    path, bins = np.where(weights > 0, path, 0), len(_CENTRES)
    place = np.minimum(path / (weights @ path) / _EDGES[1], bins - 1).astype(int)
    cells = np.bincount((sector + 1) * bins + place, weights, (sectors + 1) * bins)
    unplaced, placed = cells[:bins], cells[bins:].reshape(sectors, bins)
    totals = placed.sum(axis=1) if placed.any() else np.ones(sectors)
    return placed + np.outer(totals / totals.sum(), unplaced)


@dataclass(frozen=True, eq=False)
class Distribution:
    """Draws of the distribution: each is one path's `histograms`, at its own mean and spread.

    `histograms` is over (path, sector, bin). `stretch` holds, for each draw, the power to which
    speed over its mean is raised.
    """

    histograms: Array
    stretch: Array

    @property
    def _paths(self) -> Array:
        return np.arange(len(self.stretch)) % len(self.histograms)

    @property
    def sector_shares(self) -> Array:
        """Over (draw, sector)."""
        return self.histograms.sum(axis=2)[self._paths]

    def pooled(self) -> "Distribution":
        """All sectors as one."""
        return Distribution(self.histograms.sum(axis=1, keepdims=True), self.stretch)

    def speeds(self, means: Array, points: Array = _CENTRES) -> Array:
        """The speed at each bin's centre, or at other points of its axis, over (draw, point)."""
        shares, power = self.histograms.sum(axis=1)[self._paths], self.stretch[:, None]
        size = means / np.sum(shares * _CENTRES**power, axis=1)
        return size[:, None] * points**power

    def mean_of(self, values: Array) -> Array:
        """The mean of values over (draw, bin) within each sector, over (draw, sector)."""
        out = np.empty(self.sector_shares.shape)
        for path, shares in enumerate(self.histograms):
            out[self._paths == path] = values[self._paths == path] @ shares.T
        return out / np.maximum(self.sector_shares, 1e-300)

    def below(self, means: Array, limits: Array) -> Array:
        """The share of all time under `limits`, which are over (draw, sector, limit)."""
        size, power = self.speeds(means, np.ones(1))[..., None], self.stretch[:, None, None]
        place = np.minimum((limits / size) ** (1 / power) / _EDGES[1], len(_CENTRES) - 1e-9)
        running = np.pad(self.histograms.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
        at = self._paths[:, None, None], np.arange(running.shape[1])[:, None]
        whole = place.astype(int)
        return running[*at, whole] + (place - whole) * self.histograms[*at, whole]

    def weibull(self, means: Array) -> tuple[Array, Array]:
        """The scale A and the shape k over (draw, sector), as in the European Wind Atlas.

        They keep the mean cubed speed, and the share of time above the mean speed.
        """
        speeds, shares = self.speeds(means), np.maximum(self.sector_shares, 1e-300)
        first, third = self.mean_of(speeds), self.mean_of(speeds**3)
        above = 1 - self.below(means, first[..., None])[..., 0] / shares
        low, high = np.full(first.shape, 0.5), np.full(first.shape, 12.0)
        for _ in range(20):
            shape = (low + high) / 2
            scale = np.cbrt(third / special.gamma(1 + 3 / shape))
            too_low = np.exp(-((first / np.maximum(scale, 1e-300)) ** shape)) < above
            low, high = np.where(too_low, shape, low), np.where(too_low, high, shape)
        return scale, shape
