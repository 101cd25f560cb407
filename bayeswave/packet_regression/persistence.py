"""The autocorrelation of a finished fit's residuals, and simulated noise that reproduces it.

The residuals are described as a sum of independent AR(1) processes::

    autocorrelation(lag) = sum over k of shares[k] * correlations[k] ** lag

This description is fitted by moments after the regression, for any family and any method. It only
makes simulated paths as persistent as the data. It never enters a likelihood, and is not saved.

By contrast, `memory.ResidualMemory` is fitted before sampling, for the normal family alone, and is
part of the likelihood. `bw.terms.Memory` is a term of an additive model, whose parameters and path
are sampled with the rest of that model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.signal import fftconvolve, lfilter

from bayeswave.core.typing import Array
from bayeswave.packet_regression.serial_correlation import mean_spacing

# The time constants of the AR(1) parts, in rows. For hours they run from white noise to ten days.
_TIME_CONSTANTS = np.array([0.01, 0.5, 1, 2, 4, 8, 16, 32, 64, 128, 256])
# Autocorrelations are poorly estimated at lags beyond the campaign's length over this number.
_ROWS_PER_LAG = 10
# A lag is used only if the gaps leave more than this many pairs of residuals at it.
_MIN_PAIRS = 10
# Its pairs must also be more than this share of the number of residuals.
_MIN_SHARE_OF_PAIRS = 0.05
# For sparse residuals, the shortest time constant is the usual gap's length over this number.
_TIME_CONSTANTS_PER_GAP = 8
# However long the gaps are, time constants from this many rows upwards are allowed.
_LARGEST_LOWER_BOUND = 8
# The weight of lag 0 in the least squares, relative to the next lag. It keeps the sum of the shares
# near one.
_LAG_ZERO_WEIGHT = 10.0


@dataclass(frozen=True, eq=False)
class Persistence:
    """The lag-one `correlations` of independent AR(1) parts, and their `shares` of the variance."""

    correlations: Array
    shares: Array

    @classmethod
    def of(cls, residuals: Array) -> "Persistence":
        """Fit the shares to the sample autocorrelations, by non-negative weighted least squares.

        The residuals may have gaps. If no lag has enough pairs, they are taken for white noise.
        """
        rows = np.flatnonzero(~np.isnan(residuals))
        campaign = residuals[rows[0] : rows[-1] + 1]
        centred = np.nan_to_num(campaign - np.nanmean(campaign))
        longest_lag = min(len(campaign) // _ROWS_PER_LAG + 1, 2 * int(_TIME_CONSTANTS[-1]))
        products = _lagged_products(centred, longest_lag)
        pairs = _lagged_products((~np.isnan(campaign)).astype(float), longest_lag)
        enough_pairs = pairs > max(_MIN_PAIRS, _MIN_SHARE_OF_PAIRS * len(rows))
        lags = np.flatnonzero(enough_pairs)[1:]  # without lag 0
        if len(lags) == 0 or not centred.any():
            return cls(np.zeros(1), np.ones(1))
        autocorrelations = products[lags] / pairs[lags] / np.nanvar(campaign)

        correlations = np.exp(-1 / _allowed_time_constants(campaign, lags[0], longest_lag))
        # Short lags get more weight, since they are estimated best and matter most.
        weights = np.append(_LAG_ZERO_WEIGHT, np.sqrt(lags[0] / lags))
        design = correlations ** np.append(0, lags)[:, None]
        shares, _ = nnls(design * weights[:, None], np.append(1, autocorrelations) * weights)
        return cls(correlations[shares > 0], shares[shares > 0] / shares.sum())

    @property
    def lag_one(self) -> float:
        """The autocorrelation of the sum at lag one."""
        return float(self.correlations @ self.shares)

    def combine(self, parts: Array) -> Array:
        """Add standard normal AR(1) `parts`, along the last axis, into noise of variance one."""
        return parts @ np.sqrt(self.shares)


def _lagged_products(values: Array, longest_lag: int) -> Array:
    """The sum over t of values[t] * values[t + lag], for each lag from 0 to the longest."""
    lag_zero = len(values) - 1
    return fftconvolve(values, values[::-1])[lag_zero : lag_zero + longest_lag + 1]


def _allowed_time_constants(residuals: Array, first_lag: int, longest_lag: int) -> Array:
    """The `_TIME_CONSTANTS` that autocorrelations at these lags can tell apart.

    In sparse residuals, all parts that die out between measurements look alike. Only the slowest of
    them are kept, so such variation is taken to be as persistent as the data allow.
    """
    unresolved = 0.0
    if first_lag > 1:
        unresolved = (mean_spacing(residuals) - 1) / _TIME_CONSTANTS_PER_GAP
    shortest = min(unresolved, _LARGEST_LOWER_BOUND)
    longest = max(longest_lag, unresolved)
    return _TIME_CONSTANTS[(shortest <= _TIME_CONSTANTS) & (longest >= _TIME_CONSTANTS)]


class AR1Noise:
    """Independent stationary AR(1) series of variance one, drawn one stretch of rows at a time.

    There is an array of the given `shape` for each of the lag-one `correlations`.
    """

    def __init__(
        self, correlations: Array, shape: tuple[int, ...], rng: np.random.Generator
    ) -> None:
        self.correlations = correlations
        self.rng = rng
        # The state of `lfilter` is the expectation of the next row, given the previous one.
        self.state = correlations * rng.standard_normal((1, *shape, len(correlations)))

    def draw(self, rows: int) -> Array:
        """Continue the series by so many rows. The result is over (row, *shape, correlation)."""
        values = self.rng.standard_normal((rows, *self.state.shape[1:]))
        for k, rho in enumerate(self.correlations):
            values[..., k], self.state[..., k] = lfilter(
                [np.sqrt(1 - rho**2)], [1.0, -rho], values[..., k], axis=0, zi=self.state[..., k]
            )
        return values
