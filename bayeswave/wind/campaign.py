"""How far the residuals of a short campaign may be from those of the long term."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.results import KeepDraws, summarize
from bayeswave.core.typing import Array
from bayeswave.packet_regression.streams import spacing
from bayeswave.time.axis import is_dated
from bayeswave.time.years import Year, year_fractions

#: The prior sd of the residuals' yearly cycle, as a share of the residual sd.
SEASONAL_BIAS = 0.15


@dataclass(frozen=True, eq=False)
class Bias:
    """The variances of a long-term mean residual, from slow drift and from unseen seasons."""

    slow: float
    seasonal: float
    scores: Array

    def sd(self, known: float = 0.0) -> float:
        """Beyond the variance `known`, which the coefficients' posterior already carries."""
        return float(np.sqrt(max(self.slow - known, 0) + self.seasonal))


@dataclass(frozen=True, eq=False)
class Campaign:
    """Residuals over the whole training index, NaN where there is none."""

    residuals: Array
    index: pd.Index

    @cached_property
    def power_law(self) -> tuple[float, float]:
        """(c, b) such that the mean over m rows has variance c m^b.

        The Haar wavelet variance of the three longest scales that the campaign measures well is
        continued to the scales that it cannot measure. White noise has b = -1.
        """
        seen = self.residuals[~np.isnan(self.residuals)]
        smooth, variances = seen - seen.mean(), []
        for level in range(1, max(3, len(seen).bit_length() - 3)):
            early, late = smooth[: -(2 ** (level - 1))], smooth[2 ** (level - 1) :]
            variances.append(np.mean((late - early) ** 2) / 4)
            smooth = (late + early) / 2
        if min(variances) <= 0:
            return 0.0, -1.0
        levels, logs = np.arange(1, len(variances) + 1)[-3:], np.log2(variances[-3:])
        slope = float(np.clip(np.polyfit(levels, logs, 1)[0], -1.0, -0.5))
        size = 2 ** (logs.mean() + slope * (1 - levels.mean())) / (1 - 2**slope)
        # The levels count measurements, of which m rows hold fewer than m if they are sparse.
        return float(size * spacing(self.residuals) ** -slope), slope

    @property
    def sampling_variance(self) -> float:
        """The variance of the mean of sparse residuals about that of all rows among them."""
        seen = self.residuals[~np.isnan(self.residuals)]
        unseen_share = 1 - 1 / spacing(self.residuals)
        return float(np.mean(np.diff(seen) ** 2) / 2 * unseen_share / len(seen))

    def drift_variance(self, index: pd.Index, rows: Array) -> float:
        """The variance of the mean residual over `rows`, less the campaign's, under that law."""
        (size, slope), trained = self.power_law, np.flatnonzero(~np.isnan(self.residuals))
        start = _rows_between(self.index, index)
        if start is None:
            return size * ((len(trained) * spacing(self.residuals)) ** slope + len(rows) ** slope)
        # Fractional Gaussian noise: its running sum has the variogram c |k|^(b + 2).
        places, jumps = [], []
        for at, sign in ((trained, -1.0), (rows + start, 1.0)):
            knots = np.unique(np.linspace(0, len(at), 257).astype(int))
            edges = np.append(at, at[-1] + 1)[knots]
            places.append(edges)
            heights = sign * np.diff(knots) / np.diff(edges) / len(at)
            jumps.append(np.diff(heights, prepend=0, append=0))
        place, jump = np.concatenate(places), np.concatenate(jumps)
        return max(
            0.0, -size / 2 * float(jump @ np.abs(place[:, None] - place) ** (slope + 2) @ jump)
        )

    def seasonal_variance(
        self, index: pd.Index, rows: Array, seasonal_bias: float, balanced: bool = False
    ) -> float:
        """The variance of a random yearly cycle's mean over `rows`, less its mean in the campaign.

        The cycle has two harmonics, the second of half the size. Its `balanced` mean is zero.
        """
        trained = year_fractions(self.index)[~np.isnan(self.residuals)]
        wanted = year_fractions(index)[rows]
        alike = is_dated(index) == is_dated(self.index)
        total = 0.0
        for k, size in ((1, 1.0), (2, 0.5)):
            here, there = (np.mean(np.exp(2j * np.pi * k * at)) for at in (trained, wanted))
            there *= not balanced
            apart = abs(here - there) ** 2 if alike else abs(here) ** 2 + abs(there) ** 2
            total += size**2 * apart
        return float(total * seasonal_bias**2 * np.nanvar(self.residuals))

    def bias(self, year: Year, seasonal_bias: float, balanced: bool, scores: Array) -> Bias:
        """The mean residual over the rows seen in `year`, drawn by standard normal `scores`."""
        rows = np.flatnonzero(year.seen)
        slow = max(self.drift_variance(year.index, rows), self.sampling_variance)
        return Bias(slow, self.seasonal_variance(year.index, rows, seasonal_bias, balanced), scores)


def long_term_result(
    draws: Array, prob: float, keep_draws: KeepDraws, units: str | None
) -> xr.Dataset:
    """A long-term mean, with the values it exceeds with 50, 75, 90 and 99% probability."""
    answer = summarize(draws, (), {}, prob, keep_draws, units)
    return answer.assign({f"p{p}": np.quantile(draws, 1 - p / 100) for p in (50, 75, 90, 99)})


def long_term_facts(answer: xr.Dataset) -> dict[str, str]:
    """The lines of a summary that give the long-term mean."""
    mean, lower, upper = (float(answer[name]) for name in ("estimate", "lower", "upper"))
    return {
        "long-term mean": f"{mean:.4g} (90% interval {lower:.4g} to {upper:.4g})",
        "P50": f"{float(answer['p50']):.4g}",
        "P90": f"{float(answer['p90']):.4g}",
    }


def _rows_between(first: pd.Index, second: pd.Index) -> float | None:
    """How many steps the second index starts after the first, if the two can be compared."""
    if isinstance(first, pd.PeriodIndex) and isinstance(second, pd.PeriodIndex):
        first, second = first.to_timestamp(), second.to_timestamp()
    try:
        return float((second[0] - first[0]) / (first[-1] - first[0]) * (len(first) - 1))
    except (TypeError, ValueError):
        return None
