"""Statistics of a series of residuals, on which the predictive checks are built."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayeswave.core.typing import Array
from bayeswave.seasonality.harmonics import cosines_then_sines

#: The most harmonics with which a cycle of any shape is fitted.
MAX_HARMONICS = 12
#: A period is tested only if the series covers it at least this many times.
MIN_CYCLES = 3
#: The floor of a sum of squares that is used as a divisor.
TINY = 1e-300
# The cap on a lag-one correlation, which keeps the effective number of rows above zero.
_MAX_CORRELATION = 0.99
# Chance changes the heights of a clear cycle's autocorrelation peaks by less than a tenth. So a
# peak with this share of the greatest height counts as tied with the highest.
_TIED_PEAK_SHARE = 0.9
# Two sinusoids cannot be told apart if they drift by less than this part of a cycle over all rows.
_UNRESOLVED_DRIFT = 0.2


class CandidateCycle(NamedTuple):
    """A cycle to look for in the residuals.

    `period` is in rows. `tests` is the number of periods from which this one was picked, for the
    Bonferroni correction.
    """

    period: float
    harmonics: int
    tests: int


def correlation(a: Array, b: Array) -> float:
    """The Pearson correlation of two series, over the rows where neither is NaN.

    It is zero if there are fewer than three such rows, or if either series is constant.
    """
    both_known = ~np.isnan(a + b)
    if both_known.sum() < 3:
        return 0.0
    a = a[both_known] - a[both_known].mean()
    b = b[both_known] - b[both_known].mean()
    norms = np.sqrt((a @ a) * (b @ b))
    return float(a @ b / norms) if norms > 0 else 0.0


def effective_rows(values: Array) -> float:
    """The effective sample size n (1 - r) / (1 + r) of n known values with lag-one correlation r.

    A negative correlation counts as zero.
    """
    lag_one = np.clip(correlation(values[1:], values[:-1]), 0, _MAX_CORRELATION)
    return float(np.count_nonzero(~np.isnan(values)) * (1 - lag_one) / (1 + lag_one))


def prewhitened(residuals: Array) -> Array:
    """The innovations of an AR(1) fit to centred residuals. They are NaN where those are."""
    filled = np.nan_to_num(residuals)
    coefficient = filled[1:] @ filled[:-1] / max(float(filled @ filled), TINY)
    return residuals - coefficient * np.r_[0, filled[:-1]]


def cycle_share(values: Array, cycle: CandidateCycle, false_alarm: float) -> tuple[float, float]:
    """The R^2 of a harmonic regression of centred `values`, and its critical value.

    Without a cycle, the R^2 of k regressors on n independent rows is Beta(k / 2, (n - k - 1) / 2).
    Here n is `effective_rows`, and the test's level is ``false_alarm / cycle.tests``. Rows with NaN
    are left out.
    """
    known = np.flatnonzero(~np.isnan(values))
    harmonics = np.arange(1, min(int(cycle.period / 2), cycle.harmonics) + 1)
    design = cosines_then_sines(known / cycle.period, harmonics)
    products = values[known] @ design
    coefficients, _, rank, _ = np.linalg.lstsq(design.T @ design, products, rcond=1e-9)
    share = coefficients @ products / max(values[known] @ values[known], TINY)
    spare_rows = max(effective_rows(values) - rank - 1, 1e-3)
    return share, special.betainccinv(rank / 2, spare_rows / 2, false_alarm / cycle.tests)


def suggested_cycles(residuals: Array) -> list[CandidateCycle]:
    """The cycles that centred residuals themselves suggest: two, or none if there are few rows.

    The periodogram's peak suggests a sinusoid, and the autocovariance's a cycle of any shape.

    A check must not use `seasonality.spectral_lines`, which chose the model's periods. It would
    then miss in the residuals whatever season was missed in the data.
    """
    rows = len(residuals)
    if rows < 4 * MIN_CYCLES:
        return []
    # Padding with zeros locates the peak to within a small part of a cycle.
    padded_rows = 1 << (4 * rows).bit_length()
    power = np.abs(np.fft.rfft(np.nan_to_num(residuals), padded_rows)) ** 2
    return [
        CandidateCycle(_periodogram_peak(power, rows, padded_rows), harmonics=1, tests=rows),
        CandidateCycle(_autocovariance_peak(power, rows), harmonics=MAX_HARMONICS, tests=rows),
    ]


def _periodogram_peak(power: Array, rows: int, padded_rows: int) -> float:
    """The period with the most power. It is rounded if the rows cannot resolve the difference."""
    lowest_frequency = int(np.ceil(MIN_CYCLES * padded_rows / rows))
    period = padded_rows / (lowest_frequency + int(np.argmax(power[lowest_frequency:])))
    drift = abs(1 / round(period) - 1 / period) * rows
    return float(round(period)) if drift < _UNRESOLVED_DRIFT else period


def _autocovariance_peak(power: Array, rows: int) -> float:
    """The lag, from 2 on, at which the autocovariance stands highest above its two neighbours.

    Autocorrelation that only decays with the lag has no such peak.
    """
    covariance = np.fft.irfft(power)[: rows // MIN_CYCLES + 2]
    prominence = covariance[2:-1] - (covariance[1:-2] + covariance[3:]) / 2
    # Every multiple of a period is about as prominent as the period, so the shortest lag is taken.
    return 2.0 + np.argmax(prominence >= _TIED_PEAK_SHARE * prominence.max())
