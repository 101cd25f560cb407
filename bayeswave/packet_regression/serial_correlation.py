"""The serial correlation of series with gaps, and the filling of gaps under an AR(1).

A gap is a NaN.
"""

import numpy as np

from bayeswave.core.typing import Array

#: The largest correlation to give to `fill_gaps`, whose formulas divide by zero at 1.
MAX_CORRELATION = 0.999
# Intervals between measurements are capped at this quantile, so that rare outages do not count.
_OUTAGE_QUANTILE = 0.95


def lag_one_correlation(values: Array) -> float:
    """The autocorrelation at lag one, over the pairs without a gap; zero if it is undefined."""
    centred = values - np.nanmean(values)
    products = centred[1:] * centred[:-1]
    if np.isnan(products).all() or not np.nanvar(values) > 0:
        return 0.0
    return float(np.nanmean(products) / np.nanvar(values))


def ar1_parameters(series: Array) -> Array:
    """Fit an AR(1) by moments to each of several `series`, which are over (series, row).

    Returns an array over (2, series): the means, and then the lag-one correlations, which are never
    negative. Both are zero for a series that is all gaps.
    """
    means = np.zeros(len(series))
    correlations = np.zeros(len(series))
    for i, values in enumerate(series):
        if not np.isnan(values).all():
            means[i] = np.nanmean(values)
            correlations[i] = np.clip(lag_one_correlation(values), 0, MAX_CORRELATION)
    return np.array([means, correlations])


def decorrelation_lag(values: Array, longest: int) -> int:
    """The first lag at which the autocorrelation has fallen to 1 / e, or else the `longest`."""
    centred = values - np.nanmean(values)
    for lag in range(1, min(longest, len(values))):
        products = centred[lag:] * centred[:-lag]
        if not np.isnan(products).all() and np.nanmean(products) <= np.nanvar(values) / np.e:
            return lag
    return longest


def mean_spacing(values: Array) -> float:
    """The mean number of rows from one measurement to the next, ignoring rare outages.

    It is exactly 1 for a series with few gaps. A series for which it is larger is called sparse.
    """
    intervals = np.diff(np.flatnonzero(~np.isnan(values)))
    if len(intervals) == 0:
        return 1.0
    return float(np.minimum(intervals, np.quantile(intervals, _OUTAGE_QUANTILE)).mean())


def without_gaps_if_sparse(values: Array) -> Array:
    """Drop the gaps of a sparse series, so that successive measurements are at lag one."""
    return values if mean_spacing(values) == 1 else values[~np.isnan(values)]


def fill_gaps(values: Array, mean: float, correlation: float, causal: bool) -> tuple[Array, Array]:
    """Replace each gap by its conditional expectation under a stationary AR(1).

    Let u and v be the nearest observations before and after a missing row, less the mean, and let
    a and b be their correlations with that row. Then::

        expectation = mean + (a (1 - b^2) u + b (1 - a^2) v) / (1 - a^2 b^2)
        conditional variance / marginal variance = (1 - a^2) (1 - b^2) / (1 - a^2 b^2)

    With `causal`, later observations are ignored, so b = 0.

    Returns the filled series, and that ratio of variances at each row, which is zero if the row was
    observed.
    """
    gaps = np.flatnonzero(np.isnan(values))
    observed = np.flatnonzero(~np.isnan(values))
    # An observation infinitely far beyond each end gives every gap two neighbours.
    positions = np.concatenate([[-np.inf], observed, [np.inf]])
    deviations = np.concatenate([[0], values[observed] - mean, [0]])
    after = np.searchsorted(positions, gaps)
    before = after - 1

    a = correlation ** (gaps - positions[before])
    b = np.zeros(len(gaps)) if causal else correlation ** (positions[after] - gaps)
    numerator = a * (1 - b**2) * deviations[before] + b * (1 - a**2) * deviations[after]
    denominator = 1 - (a * b) ** 2

    filled = values.copy()
    filled[gaps] = mean + numerator / denominator
    variance_ratio = np.zeros(len(values))
    variance_ratio[gaps] = (1 - a**2) * (1 - b**2) / denominator
    return filled, variance_ratio
