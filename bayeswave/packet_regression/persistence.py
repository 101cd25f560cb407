"""The memory of residuals, as a sum of AR(1) processes, and noise that has it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.signal import fftconvolve, lfilter

from bayeswave.core.typing import Array
from bayeswave.packet_regression.streams import spacing

# In rows: from no memory to ten days of hours.
_TIME_CONSTANTS = np.array([0.01, 0.5, 1, 2, 4, 8, 16, 32, 64, 128, 256])
_LEAST_PAIRS = 10


@dataclass(frozen=True, eq=False)
class Persistence:
    """The lag-one `correlations` of independent AR(1) parts, and their `shares` of the variance."""

    correlations: Array
    shares: Array

    @classmethod
    def of(cls, residuals: Array) -> "Persistence":
        """Fit the autocorrelations, at the lags at which gaps leave enough pairs."""
        rows = np.flatnonzero(~np.isnan(residuals))
        span = residuals[rows[0] : rows[-1] + 1]
        seen, centred = 1.0 * ~np.isnan(span), np.nan_to_num(span - np.nanmean(span))
        # A tenth of the campaign is the longest lag that it measures at all well.
        longest = min(len(span) // 10 + 1, 2 * int(_TIME_CONSTANTS[-1]))
        products, pairs = (
            fftconvolve(one, one[::-1])[len(span) - 1 :][: longest + 1] for one in (centred, seen)
        )
        lags = np.flatnonzero(pairs > max(_LEAST_PAIRS, 0.05 * len(rows)))[1:]
        if len(lags) == 0 or not centred.any():
            return cls(np.zeros(1), np.ones(1))
        measured = products[lags] / pairs[lags] / np.nanvar(span)
        # What fades before the next measurement is taken to fade as slowly as it could.
        unseen = (spacing(span) - 1) / 8 if lags[0] > 1 else 0
        possible = (min(unseen, 8) <= _TIME_CONSTANTS) & (max(longest, unseen) >= _TIME_CONSTANTS)
        correlations = np.exp(-1 / _TIME_CONSTANTS[possible])
        # Short lags are measured best and matter most. Lag 0 makes the shares sum to 1.
        weights = np.append(10.0, np.sqrt(lags[0] / lags))
        design = correlations ** np.append(0, lags)[:, None]
        shares = nnls(design * weights[:, None], np.append(1, measured) * weights)[0]
        return cls(correlations[shares > 0], shares[shares > 0] / shares.sum())

    @property
    def lag_one(self) -> float:
        """The correlation of neighbouring rows."""
        return float(self.correlations @ self.shares)


class Noise:
    """Standard normal AR(1) series of given correlations, drawn a stretch at a time."""

    def __init__(
        self, correlations: Array, shape: tuple[int, ...], rng: np.random.Generator
    ) -> None:
        self.correlations, self.rng = correlations, rng
        self.state = correlations * rng.standard_normal((1, *shape, len(correlations)))

    def next(self, rows: int) -> Array:
        """The next rows, over (row, *shape, series)."""
        values = self.rng.standard_normal((rows, *self.state.shape[1:]))
        for k, rho in enumerate(self.correlations):
            values[..., k], self.state[..., k] = lfilter(
                [np.sqrt(1 - rho**2)], [1.0, -rho], values[..., k], axis=0, zi=self.state[..., k]
            )
        return values
