"""Robust estimates of how much a series changes from row to row.

The typical step is the unit in which a forecaster's priors are stated.
"""

import numpy as np

from bayeswave.core.typing import Array

# The trimmed mean keeps this share of the smallest deviations, which leaves out those of events.
_SHARE_KEPT = 0.8
# For normal steps, that trimmed mean of the absolute deviations is this multiple of the sd.
_TRIMMED_MEAN_OF_NORMAL = 0.56
# Where most steps are zero, as in a price that is held, the trimmed mean vanishes. So the estimate
# is at least this share of the untrimmed mean.
_MIN_SHARE_OF_MEAN = 0.02
# The estimate from seasonal differences is shrunk toward a prior value that counts as this many.
_PRIOR_DIFFERENCES = 4
# The lag from which a random walk's sd is estimated. At a shorter lag the noise would hide the
# walk, and at a longer one a single shock would spoil too many differences.
_RANDOM_WALK_LAG = 4


def typical_step(values: Array, periods: tuple[float, ...]) -> float:
    """A robust sd of the change from row to row that neither a drift nor a season explains.

    It is the smallest of several estimates: one from the first differences, and for each period one
    from the seasonal differences of the first differences. `values` may have gaps.
    """
    unadjusted_sd = _trimmed_sd(np.diff(values[~np.isnan(values)]))
    estimates = [unadjusted_sd]
    steps = np.diff(values)
    for lag in map(round, periods):
        differences = (steps[lag:] - steps[:-lag]) / np.sqrt(2)
        differences = differences[~np.isnan(differences)]
        if len(differences):
            estimates.append(_shrunk_seasonal_sd(differences, unadjusted_sd))
    return min(estimates)


def _shrunk_seasonal_sd(differences: Array, unadjusted_sd: float) -> float:
    """The sd of seasonal differences, shrunk toward that of the steps before seasonal adjustment.

    A few differences can be small by chance, hence the shrinkage. But under a strong season the
    unadjusted sd is so large that it would outweigh even many differences. So the prior value is
    capped, by a limit that falls toward a multiple of the seasonal estimate as their number grows.
    """
    count = len(differences)
    seasonal_sd = _trimmed_sd(differences)
    prior_sd = min(unadjusted_sd, _PRIOR_DIFFERENCES * seasonal_sd + unadjusted_sd / count)
    return (count * seasonal_sd + _PRIOR_DIFFERENCES * prior_sd) / (count + _PRIOR_DIFFERENCES)


def random_walk_sd(values: Array) -> float:
    """A robust sd of the level's steps, if the values are a random walk observed in white noise.

    Differences at lag k then have the variance k * level_sd^2 + 2 * noise_sd^2. Two lags give two
    such equations, which are solved for level_sd.
    """
    lag = _RANDOM_WALK_LAG
    sd_at_one = _trimmed_sd(np.diff(values))
    sd_at_lag = _trimmed_sd(values[lag:] - values[:-lag])
    return float(np.sqrt(max(sd_at_lag**2 - sd_at_one**2, 0) / (lag - 1)))


def _trimmed_sd(steps: Array) -> float:
    """Estimate an sd from the trimmed mean of the absolute deviations from the median.

    Unlike the median absolute deviation, this hardly changes when the values are rounded.
    """
    count = len(steps)
    if not count:
        return 0.0
    median = np.median(steps)
    # A few steps can be equal by chance, so each deviation gains a share of their common size.
    deviations = np.sort(np.abs(steps - median) + np.abs(median) / count)
    # The deviation at the edge of the trimming gets a fractional weight.
    weights = np.clip(_SHARE_KEPT * count - np.arange(count), 0, 1)
    sd = weights @ deviations / weights.sum() / _TRIMMED_MEAN_OF_NORMAL
    return float(max(sd, _MIN_SHARE_OF_MEAN * deviations.mean()))
