"""Whether a series' noise is white, correlated or changing, told before any fit.

A rough signal in white noise and a smooth one in correlated noise can look alike. The noise is
called correlated only if its memory is seen to die out: a random walk, or a cycle, is signal.
"""

import numpy as np
from scipy import ndimage, optimize, stats

from bayeswave.core.series import interpolate
from bayeswave.core.typing import Array
from bayeswave.spectra.periods import Lines
from bayeswave.wavelets.inversion import inverse
from bayeswave.wavelets.thresholds import robust_sd
from bayeswave.wavelets.transforms import modwt

# How often white noise is called changing, which costs little.
_FALSE_ALARM = 0.01
# Stretches whose sds differ by less gain nothing from a changing noise.
_LEAST_SD_RATIO = 1.6
_ROWS_IN_A_STRETCH, _STRETCHES = 12, (3, 8)
# Neighbouring second differences share rows, which inflates a test of their sizes by this factor.
_OVERLAP = 1.9
# The autocorrelations that count as noise. Above them a series is hardly told from a random walk.
_MEMORY = (0.2, 0.93)
# The log likelihood ratio that memory needs: a chance of one in a hundred.
_LEAST_EVIDENCE = 2.7
_LEAST_ROWS = 64
# A step or a coefficient of so many sds belongs to the signal, in the levels that hold the noise.
_JUMP, _LEVELS = 3.5, 6
_BANDS = 64


def find_noise(y: Array, regular: bool) -> str:
    """The kind of noise in values with gaps, in order of time."""
    if regular and autocorrelation(y) > 0:
        return "correlated"
    return "changing" if _size_changes(y[~np.isnan(y)]) else "white"


def _size_changes(y: Array) -> bool:
    """A rank test among stretches of second differences, which a few spikes cannot sway.

    Savage's scores suit a test of scale. Few stretches see a slow change, and many a short one.
    """
    sizes = np.abs(np.diff(y, 2))
    if np.ptp(sizes) <= 1e-9 * np.ptp(y):
        return False
    scores = -np.log1p(-stats.rankdata(sizes) / (len(sizes) + 1))
    scores = (scores - scores.mean()) / scores.std()
    for count in _STRETCHES:
        if len(sizes) >= count * _ROWS_IN_A_STRETCH:
            statistic = sum(own.sum() ** 2 / len(own) for own in np.array_split(scores, count))
            medians = [np.median(own) for own in np.array_split(sizes, count)]
            differ = max(medians) > _LEAST_SD_RATIO * min(medians) > 0
            if differ and stats.chi2.sf(statistic / _OVERLAP, count - 1) < _FALSE_ALARM:
                return True
    return False


def autocorrelation(y: Array) -> float:
    """The noise's autocorrelation, or zero if a random walk in white noise fits as well.

    Both sit on a smooth trend, and are fitted by Whittle's likelihood to the quiet steps.
    """
    steps = _quiet_steps(y)
    if np.count_nonzero(steps) < _LEAST_ROWS or steps[1:] @ steps[:-1] > _by_chance(steps):
        return 0.0
    power = np.abs(np.fft.rfft(steps / steps.std())[1:]) ** 2 / len(steps)
    edges = np.unique(np.geomspace(1, len(power) + 1, 2 * _BANDS).astype(int)) - 1
    counts = np.diff(edges)
    power = np.add.reduceat(power[: edges[-1]], edges[:-1]) / counts
    # The squared gain of a first difference, in each band.
    gain = 4 * np.sin(np.pi * (edges[:-1] + edges[1:] + 1) / 2 / len(steps)) ** 2

    def misfit(spectrum: Array, log_trend: float) -> float:
        spectrum = spectrum + np.exp(log_trend) / gain
        return float(counts @ (np.log(spectrum) + power / spectrum))

    def with_walk(x: Array) -> float:
        return misfit(np.exp(x[0]) * gain + np.exp(x[1]), x[2])

    def with_memory(x: Array) -> float:
        return misfit(np.exp(x[0]) * gain / ((1 - x[1]) ** 2 + x[1] * gain), x[2])

    walk, memory = (
        min(
            (optimize.minimize(model, (-1, middle, trend), bounds=bounds) for trend in (-12, -5)),
            key=lambda found: found.fun,
        )
        for model, middle, bounds in (
            (with_walk, -1, [(-20, 3), (-20, 3), (-40, 3)]),
            (with_memory, 0.5, [(-20, 3), (0, 0.999), (-40, 3)]),
        )
    )
    evidence = (walk.fun - memory.fun) * np.mean(steps != 0)
    if evidence < _LEAST_EVIDENCE or not _MEMORY[0] < memory.x[1] < _MEMORY[1]:
        return 0.0
    return 0.0 if Lines(steps).periods() else float(memory.x[1])


def _by_chance(steps: Array) -> float:
    """An autoregression's steps have a negative lag-one product, up to this error."""
    return float(steps @ steps / np.sqrt(len(steps)))


def _quiet_steps(y: Array) -> Array:
    """The first differences without the signal's sparse part, with zeros at gaps and at leaps.

    The sparse part is what stands out within its own level (Johnstone and Silverman, 1997).
    """
    seen = ~np.isnan(np.diff(y))
    if seen.sum() < _LEAST_ROWS:
        return np.zeros(len(seen))
    filled = interpolate(y)
    raw = np.diff(filled) - np.median(np.diff(filled))
    leaps = ndimage.maximum_filter1d(np.abs(raw) > _JUMP * robust_sd(raw[seen]), 3)
    joined = np.r_[0, np.cumsum(np.where(leaps, 0, raw))]
    parts = modwt(joined, "sym4", min(_LEVELS, len(y).bit_length() - 3), "reflect")
    for detail in parts["detail"].to_numpy():
        large = np.abs(detail) > _JUMP * robust_sd(detail)
        detail[ndimage.maximum_filter1d(large, 3)] = 0
    steps = np.diff(inverse(parts).to_numpy())
    return np.where(seen & ~leaps, steps - steps.mean(), 0)
