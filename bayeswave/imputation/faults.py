"""Faulty readings: their prior, the search for candidates, and statistics that resist them.

A faulty reading says nothing of the true value, which the sampler draws as if it were missing. Only
a few readings, the suspects, get an indicator of being a fault.
"""

import numpy as np
from scipy import ndimage, stats

from bayeswave.core.typing import Array
from bayeswave.time.series import interpolate

#: The prior probability that a reading is a fault.
FAULT_RATE = 1e-4
# A fault's distance from the channel's mean, in its sds, has a Levy distribution with this scale.
# That has a very heavy tail and almost no mass among valid readings, so a real jump is no fault.
_FAULT_SCALE = 60.0
# This is added to the distance, because the Levy density has no logarithm at zero.
_MIN_FAULT_DISTANCE = 1e-3
# The number of suspects in a short channel.
_BASE_SUSPECTS = 3
# A channel has one further suspect for each stretch of this many rows.
_ROWS_PER_SUSPECT = 100
# A running median of this many rows is unmoved by up to three consecutive faults.
_MEDIAN_ROWS = 7
# A channel's central range leaves out this share of its values at each end.
_OUTER_SHARE = 0.05
# A value is far out if it lies beyond the central range by this many times its width.
_FAR_OUT_WIDTHS = 5.0
# Winsorising clips this share of the values at each end.
_WINSORISED_SHARE = 0.002


def is_far_out(x: Array) -> Array:
    """Whether each value is so extreme that it could be a code, such as -9999.

    The central range is also measured on the distinct values, and the wider one counts. So many
    ties, such as the zeros of rainfall, do not narrow it.
    """
    shares = _OUTER_SHARE, 1 - _OUTER_SHARE
    low, high = np.nanquantile(x, shares, method="nearest")
    distinct_range = np.quantile(np.unique(x[~np.isnan(x)]), shares, method="nearest")
    margin = _FAR_OUT_WIDTHS * max(high - low, np.ptp(distinct_range))
    return np.asarray((x < low - margin) | (x > high + margin))


def winsorised(x: Array) -> Array:
    """One channel, clipped to extreme quantiles of those of its values that are not far out.

    If that would make it constant, it is returned as it is.
    """
    ordinary = x[~np.isnan(x) & ~is_far_out(x)]
    low = np.quantile(ordinary, _WINSORISED_SHARE, method="higher")
    high = np.quantile(ordinary, 1 - _WINSORISED_SHARE, method="lower")
    return np.clip(x, low, high) if high > low else x


def winsorised_table(table: Array) -> Array:
    """A table over (row, channel) with each channel `winsorised`."""
    return np.column_stack([winsorised(values) for values in table.T])


def far_out_cells(table: Array) -> Array:
    """Whether each cell of a table over (row, channel) `is_far_out` in its channel."""
    return np.column_stack([is_far_out(values) for values in table.T])


def find_suspects(table: Array, sides: Array) -> Array:
    """The flat positions in `table` of the readings that may be faults.

    They are each channel's farthest from its running median, and all that are far out. Censored
    cells, where `sides` is not zero, and the first row are never suspects. Taking the other
    readings as valid saves time and memory.
    """
    rows, channels = table.shape
    running_median = ndimage.median_filter(interpolate(table), (_MEDIAN_ROWS, 1), mode="mirror")
    is_eligible = ~np.isnan(table) & (sides == 0)
    is_eligible[0] = False
    distance = np.where(is_eligible, np.abs(table - running_median), 0)
    count = _BASE_SUSPECTS + rows // _ROWS_PER_SUSPECT
    farthest_rows = np.argsort(-distance, axis=0, kind="stable")[:count]
    farthest = (farthest_rows * channels + np.arange(channels)).ravel()
    far_out = np.flatnonzero(is_eligible & far_out_cells(table))
    return np.union1d(farthest[distance.ravel()[farthest] > 0], far_out)


def fault_log_density(readings: Array, sd: Array) -> Array:
    """The log density of faults with these latent `readings`, on the scale of ``reading / sd``.

    A fault is as likely to be negative as positive, which halves the density of its size.
    """
    distance = np.abs(readings) + _MIN_FAULT_DISTANCE
    return np.asarray(stats.levy.logpdf(distance, 0, _FAULT_SCALE) + np.log(sd / 2))
