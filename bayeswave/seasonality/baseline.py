"""The fixed part of a raw series: its level, a straight trend, and steady cycles.

The thesis's methods, `lsw` and `mvlsw`, assume a series whose mean is zero, so this is taken out
first. They are point methods that run no sampler, and so cannot use `Trend` and `Season`. They
also look for cycles in their own way, on the observed pairs of rows alone: `spectral_lines`
interpolates across gaps, and these methods exist to fill those gaps better than that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.seasonality.harmonics import paired_waves
from bayeswave.time.axis import calendar_periods, periods_in
from bayeswave.time.series import Series

_HARMONICS = 6
_HIDDEN_CYCLES = 2


@storable
@dataclass(frozen=True, eq=False)
class Baseline:
    """`weights` over (column, channel) for a constant, time, and each frequency's cosine and sine.

    `scale` is each channel's sd about the baseline.
    """

    frequencies: Array
    weights: Array
    scale: Array

    def at(self, rows: Array) -> Array:
        """The baseline over (row, channel)."""
        return _columns(rows, self.frequencies) @ self.weights

    def remove(self, x: Series) -> Array:
        """What is left of `x`, with unit variance."""
        return (x.values - self.at(np.arange(len(x)))) / np.where(
            self.scale > 0, self.scale, np.inf
        )


def fit_baseline(x: Series, period: float | Sequence[float] | None) -> Baseline:
    """Keep the terms that stand out from the series' own memory, in each channel.

    Without a `period`, the calendar's are tried, and then any sharp peak of the periodogram.
    """
    rows, values = np.arange(len(x)), x.standardised()
    tried = calendar_periods(x.index) if period is None else periods_in(period)
    found = [
        k / p for p in tried if len(x) >= 2 * p for k in range(1, min(_HARMONICS, int(p / 2)) + 1)
    ]
    for attempt in range(_HIDDEN_CYCLES + 1):
        frequencies = np.unique(np.round(found, 12))
        columns = _columns(rows, frequencies)
        weights = np.column_stack([_select(columns, channel) for channel in values.T])
        rest = values - columns @ weights
        peak = _sharpest_peak(rest) if period is None and attempt < _HIDDEN_CYCLES else None
        if peak is None or any(abs(peak - f) < 2 / len(x) for f in found):
            break
        found += [k * peak for k in range(1, min(_HARMONICS, int(0.5 / peak)) + 1)]
    weights = weights * x.spread
    weights[0] += np.nanmean(x.values, axis=0)
    return Baseline(frequencies, weights, np.nanstd(rest, axis=0) * x.spread)


def _columns(rows: Array, frequencies: Array) -> Array:
    waves = paired_waves(2 * np.pi * np.outer(rows, frequencies))
    return np.column_stack([np.ones(len(rows)), rows, waves])


def _quasi_differences(values: Array) -> tuple[Array, float]:
    """The rows that follow an observed one, and the lag-one correlation to take out."""
    pairs = np.flatnonzero(~np.isnan(values[1:] + values[:-1])) + 1
    squares = values[pairs - 1] @ values[pairs - 1]
    return pairs, float(
        np.clip(values[pairs] @ values[pairs - 1] / squares, 0, 0.999)
    ) if squares > 0 else 0.0


def _select(columns: Array, values: Array) -> Array:
    """Least squares on the terms that lower the BIC once the serial correlation is taken out."""
    seen, weights = ~np.isnan(values), np.zeros(columns.shape[1])
    rest = values - columns @ np.linalg.lstsq(columns[seen], values[seen], rcond=1e-10)[0]
    pairs, rho = _quasi_differences(rest)
    keep = np.arange(len(weights)) == 0
    if len(pairs) > 2 * len(weights):
        design = columns[pairs] - rho * columns[pairs - 1]
        target = values[pairs] - rho * values[pairs - 1]
        solver = np.linalg.pinv(design, rcond=1e-10)
        weights = solver @ target
        variance = np.sum(solver**2, axis=1) * np.mean((target - design @ weights) ** 2)
        tests = weights**2 / np.maximum(variance, 1e-30) / np.log(len(pairs))
        keep[1], keep[2:] = tests[1] > 4, np.repeat(tests[2::2] + tests[3::2] > 3, 2)
        if keep[2:].any():  # long memory makes the plain estimate of a cycle the noisier one
            weights[keep] = np.linalg.lstsq(design[:, keep], target, rcond=1e-10)[0]
    weights[:2], weights[~keep] = 0, 0
    line = np.flatnonzero(keep[:2])
    weights[line] = np.linalg.lstsq(columns[seen][:, line], (values - columns @ weights)[seen])[0]
    return weights


def _sharpest_peak(rest: Array) -> float | None:
    """The frequency at which some channel's periodogram towers over its neighbourhood."""
    rows, best, found = len(rest), 2.5 * np.log(rest.size) + 10, None
    for channel in rest.T if rows >= 64 else ():
        pairs, rho = _quasi_differences(channel)
        white = np.zeros(rows)
        white[pairs] = channel[pairs] - rho * channel[pairs - 1]
        power = np.abs(np.fft.rfft(white, 16 * rows)) ** 2
        usual = np.repeat(median_filter(power[::16], 31, mode="mirror"), 16)[: len(power)]
        ratio = np.where(np.arange(len(power)) >= 64, power / (usual / np.log(2) + 1e-12), 0)
        if ratio.max() > best:
            near = slice(max(int(np.argmax(ratio)) - 16, 0), int(np.argmax(ratio)) + 17)
            best, found = ratio.max(), (near.start + int(np.argmax(power[near]))) / (16 * rows)
    return found
