"""The bias of a short campaign: how far the long-term mean residual may be from the campaign's.

A regression's residuals average about zero over the campaign, but need not do so over the long
term. There are two causes, which are taken as independent and normal with mean zero.

Slow drift
    The residuals vary on time scales longer than the campaign. The variance of their mean over m
    rows is taken to follow a power law, c m^b, as it does for fractional Gaussian noise.
Seasons
    The residuals may have a yearly cycle, of which the campaign saw only a part.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.packet_regression.serial_correlation import mean_spacing
from bayeswave.time.axis import is_dated
from bayeswave.time.years import MonthCoverage, year_fractions

#: The default prior sd of the residuals' yearly cycle, as a share of the residuals' sd.
SEASONAL_BIAS = 0.15
# The prior sd of each harmonic of that cycle, relative to the first.
_HARMONIC_SDS = {1: 1.0, 2: 0.5}
# The exponent b of white noise, which is the least that is allowed.
_WHITE_NOISE_EXPONENT = -1.0
# The greatest exponent that is allowed. It corresponds to a Hurst exponent of 0.75.
_MAX_EXPONENT = -0.5
# The power law is fitted to this many of the longest scales.
_FITTED_LEVELS = 3
# This many of the deepest possible levels are not used. The longest Haar filter then fits into the
# campaign eight times, so that its variance is measured reasonably well.
_UNUSED_LEVELS = 3
# A set of rows is approximated by this many blocks, each of uniform weight.
_BLOCKS = 256


@dataclass(frozen=True, eq=False)
class CampaignBias:
    """The distribution of the long-term mean residual, less the campaign's.

    Attributes
    ----------
    drift_variance, seasonal_variance
        Its variance from slow drift, and from the seasons that the campaign missed.
    scores
        A standard normal number for each draw of the fit. Times `sd`, they are draws of the bias.
    """

    drift_variance: float
    seasonal_variance: float
    scores: Array

    def sd(self, variance_counted: float = 0.0) -> float:
        """The bias's sd, leaving out a part of the drift's variance that is counted elsewhere."""
        remaining_drift = max(self.drift_variance - variance_counted, 0)
        return float(np.sqrt(remaining_drift + self.seasonal_variance))


@dataclass(frozen=True, eq=False)
class Campaign:
    """A fit's `residuals` on the whole `index` of its records, with NaN where there are none."""

    residuals: Array
    index: pd.Index

    @cached_property
    def power_law(self) -> tuple[float, float]:
        """The coefficient c and the exponent b such that the mean of m rows has variance c m^b.

        Under that law, the Haar wavelet variance at level j is c (1 - 2^b) 2^((j - 1) b). So b and
        c follow from a line through the log wavelet variances, at the longest scales that the
        campaign measures well.
        """
        variances = _haar_variances(self._observed)
        if min(variances) <= 0:
            return 0.0, _WHITE_NOISE_EXPONENT
        levels = np.arange(1, len(variances) + 1)[-_FITTED_LEVELS:]
        log_variances = np.log2(variances[-_FITTED_LEVELS:])
        slope = np.polyfit(levels, log_variances, 1)[0]
        exponent = float(np.clip(slope, _WHITE_NOISE_EXPONENT, _MAX_EXPONENT))
        log_variance_at_level_one = log_variances.mean() + exponent * (1 - levels.mean())
        coefficient = 2**log_variance_at_level_one / (1 - 2**exponent)
        # So far m counts measurements. If they are sparse, m rows hold only m / spacing of them.
        return float(coefficient * mean_spacing(self.residuals) ** -exponent), exponent

    @property
    def sampling_variance(self) -> float:
        """The variance of the mean of sparse residuals, about the mean of all rows in their span.

        This is the successive-difference estimate for a systematic sample, with the finite
        population correction. It is zero unless the residuals are sparse.
        """
        row_variance = np.mean(np.diff(self._observed) ** 2) / 2
        unmeasured_share = 1 - 1 / mean_spacing(self.residuals)
        return float(row_variance * unmeasured_share / len(self._observed))

    def drift_variance(self, index: pd.Index, rows: Array) -> float:
        """The variance of the mean residual over these `rows` of an `index`, less the campaign's.

        The running sum S of the residuals has Var(S(t + k) - S(t)) = c |k|^(b + 2). The difference
        of two means is a contrast of S at times t[i] with weights w[i], so its variance is::

            -c / 2 * sum over i and j of w[i] w[j] |t[i] - t[j]|^(b + 2)

        If the two indexes cannot be compared, the two means are taken as independent.
        """
        coefficient, exponent = self.power_law
        campaign_rows = np.flatnonzero(~np.isnan(self.residuals))
        start = _rows_between(self.index, index)
        if start is None:
            campaign_length = len(campaign_rows) * mean_spacing(self.residuals)
            return coefficient * (campaign_length**exponent + len(rows) ** exponent)

        campaign_times, campaign_weights = _mean_as_contrast(campaign_rows)
        period_times, period_weights = _mean_as_contrast(rows + start)
        times = np.concatenate([campaign_times, period_times])
        weights = np.concatenate([-campaign_weights, period_weights])
        variogram = np.abs(times[:, None] - times) ** (exponent + 2)
        return max(0.0, -coefficient / 2 * float(weights @ variogram @ weights))

    def seasonal_variance(
        self, index: pd.Index, rows: Array, seasonal_bias: float, balanced: bool = False
    ) -> float:
        """The variance of a random yearly cycle's mean over these `rows`, less the campaign's.

        Harmonic k has a cosine and a sine with independent normal amplitudes. It adds their
        variance times |p - q|^2, where p and q are the means of exp(2 pi i k t) over the two sets
        of rows, with t in years. For a `balanced` mean q is zero.
        """
        campaign_times = year_fractions(self.index)[~np.isnan(self.residuals)]
        period_times = year_fractions(index)[rows]
        # If only one of the indexes has dates, the phase between them is unknown and averaged over.
        phase_is_known = is_dated(index) == is_dated(self.index)
        total = 0.0
        for k, relative_sd in _HARMONIC_SDS.items():
            p = np.mean(np.exp(2j * np.pi * k * campaign_times))
            q = 0.0 if balanced else np.mean(np.exp(2j * np.pi * k * period_times))
            squared_distance = abs(p - q) ** 2 if phase_is_known else abs(p) ** 2 + abs(q) ** 2
            total += relative_sd**2 * squared_distance
        return float(total * seasonal_bias**2 * np.nanvar(self.residuals))

    def bias(
        self, year: MonthCoverage, seasonal_bias: float, balanced: bool, scores: Array
    ) -> CampaignBias:
        """The bias of a mean over the rows that `year` has seen, with these normal `scores`."""
        rows = np.flatnonzero(year.seen)
        return CampaignBias(
            drift_variance=max(self.drift_variance(year.index, rows), self.sampling_variance),
            seasonal_variance=self.seasonal_variance(year.index, rows, seasonal_bias, balanced),
            scores=scores,
        )

    @property
    def _observed(self) -> Array:
        """The residuals without their gaps."""
        return self.residuals[~np.isnan(self.residuals)]


def _haar_variances(values: Array) -> list[float]:
    """The Haar wavelet variance at each level from the first, for at least two levels."""
    deepest = max(2, len(values).bit_length() - 1 - _UNUSED_LEVELS)
    smooth = values - values.mean()
    variances: list[float] = []
    for level in range(1, deepest + 1):
        lag = 2 ** (level - 1)
        early, late = smooth[:-lag], smooth[lag:]
        variances.append(np.mean((late - early) ** 2) / 4)
        smooth = (late + early) / 2
    return variances


def _mean_as_contrast(rows: Array) -> tuple[Array, Array]:
    """Write the mean of a series over these `rows` as a contrast of its running sum, up to sign.

    The rows are cut into blocks, and each block's weight is spread evenly over its span, gaps
    included. Returns the blocks' edges, and the change at each edge in the weight of a row.
    """
    cuts = np.unique(np.linspace(0, len(rows), _BLOCKS + 1).astype(int))
    edges = np.append(rows, rows[-1] + 1)[cuts]
    weight_per_row = np.diff(cuts) / np.diff(edges) / len(rows)
    return edges, np.diff(weight_per_row, prepend=0, append=0)


def _rows_between(first: pd.Index, second: pd.Index) -> float | None:
    """How many steps the second index starts after the first; None if they cannot be compared."""
    if isinstance(first, pd.PeriodIndex) and isinstance(second, pd.PeriodIndex):
        first, second = first.to_timestamp(), second.to_timestamp()
    try:
        return float((second[0] - first[0]) / (first[-1] - first[0]) * (len(first) - 1))
    except (TypeError, ValueError):
        return None
