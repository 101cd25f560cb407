"""How likely a series' noise is to be white, correlated or changing, told before any fit.

A rough signal in white noise and a smooth one in correlated noise can look alike. The noise is
correlated only so far as its memory is seen to die out: a random walk, or a cycle, is signal.
"""

import math

import numpy as np
from scipy import ndimage, optimize, special, stats

from bayeswave.core.typing import Array
from bayeswave.seasonality.harmonics import cosines_then_sines
from bayeswave.seasonality.spectral_lines import SpectralLines
from bayeswave.shrinkage.packets import without_oscillations
from bayeswave.time.series import interpolate
from bayeswave.wavelets.inversion import inverse
from bayeswave.wavelets.thresholds import robust_sd
from bayeswave.wavelets.transforms import modwt

# The prior log odds of a changing noise; and those of a correlated one, which include the price of
# its fitted autocorrelation.
_CHANGING_LOG_ODDS, _CORRELATED_LOG_ODDS = -2.0, -2.7
# An oscillation is never removed whole. What each packet leaves can pass for so much evidence.
_LEFT_BY_A_PACKET = 0.05
# A line is removed whole if noise would show one so strong in the first of these shares of all
# series, and not at all if in the second. So many lines are tried.
_CHANCES_OF_A_LINE, _MOST_LINES = (0.01, 0.3), 12
# The noise's size is measured in at most so many stretches, of at least so many rows.
_MOST_STRETCHES, _ROWS_IN_A_STRETCH = 16, 8
# Over the whole record, a changing log sd wanders by one of these amounts.
_WANDERS = (0.4, 0.8, 1.6)
# Neighbouring second differences share rows, which inflates a variance of their sizes by this.
_OVERLAP = 1.9
# A stretch's mean Savage score rises by about so much with the log of a normal noise's sd.
_SCORE_PER_LOG_SD = 1.4
# The autocorrelations that count as noise. Above them a series is hardly told from a random walk.
_MEMORY = (0.2, 0.93)
# Fewer rows could not show a memory dying out.
_LEAST_ROWS = 64
# A step or a coefficient of so many sds belongs to the signal, in the levels that hold the noise.
_JUMP, _LEVELS = 3.5, 6
_BANDS = 64


def weigh_kinds(y: Array, regular: bool) -> dict[str, float]:
    """The probability of each kind of noise in values with gaps, in order of time.

    A chirp looks like a changing noise, and a tone like a memory. So each kind has only the
    evidence that is left if oscillations count as signal. A noise that is both is correlated.
    """
    rest, removed = without_oscillations(_without_lines(y)) if regular else (y, 0.0)
    of_change = _evidence_of_change(rest) - _LEFT_BY_A_PACKET * removed
    of_memory = _evidence_of_memory(rest) - _LEFT_BY_A_PACKET * removed if regular else -math.inf
    changing = float(special.expit(_CHANGING_LOG_ODDS + of_change))
    correlated = float(special.expit(_CORRELATED_LOG_ODDS + of_memory))
    white = (1 - correlated) * (1 - changing)
    return {"white": white, "correlated": correlated, "changing": (1 - correlated) * changing}


def _without_lines(y: Array) -> Array:
    """Values with gaps, less their steady sines. Each goes as far as it is unlikely by chance.

    A slow season has too few packets to stand out among them.
    """
    if len(y) < _LEAST_ROWS or np.nanmin(y) == np.nanmax(y):
        return y
    lines = SpectralLines(y)
    chances = np.maximum(lines.chance(peaks := lines.peaks()) * len(y), 1e-300)
    chosen = np.argsort(chances)[:_MOST_LINES]
    shares = np.interp(np.log(chances[chosen]), np.log(_CHANCES_OF_A_LINE), (1.0, 0.0))
    waves = cosines_then_sines(np.arange(len(y)), peaks[chosen][shares > 0])
    # They are fitted to the steps, in which a trend hardly shows.
    steps = np.diff(interpolate(y))
    sizes = np.linalg.lstsq(np.diff(waves, axis=0), steps - steps.mean(), rcond=1e-6)[0]
    return np.asarray(y - waves @ (sizes * np.tile(shares[shares > 0], 2)))


def _evidence_of_change(y: Array) -> float:
    """The log Bayes factor of a log sd that walks from stretch to stretch, over a constant one.

    It is told from the ranks of the second differences' sizes, which a few spikes cannot sway.
    Savage's scores of the ranks suit a question of scale.
    """
    sizes = np.abs(np.diff(y[~np.isnan(y)], 2))
    count = min(len(sizes) // _ROWS_IN_A_STRETCH, _MOST_STRETCHES)
    if count < 2 or np.ptp(sizes) <= 1e-9 * (np.nanmax(y) - np.nanmin(y)):
        return -math.inf
    scores = -np.log1p(-stats.rankdata(sizes) / (len(sizes) + 1))
    stretches = np.array_split(scores / scores.std() / _SCORE_PER_LOG_SD, count)
    steps = np.diff([own.mean() for own in stretches])
    differences = np.diff(np.eye(count), axis=0)
    error = differences @ differences.T * _OVERLAP * count / len(sizes) / _SCORE_PER_LOG_SD**2

    def log_likelihood(wander: float) -> float:
        covariance = error + np.eye(count - 1) * wander**2 / (count - 1)
        return float(stats.multivariate_normal.logpdf(steps, cov=covariance))

    walking = special.logsumexp(list(map(log_likelihood, _WANDERS)), b=1 / len(_WANDERS))
    return float(walking - log_likelihood(0.0))


def _evidence_of_memory(y: Array) -> float:
    """The log likelihood ratio of an AR(1) noise, over a random walk in white noise.

    Both sit on a smooth trend, and are fitted by Whittle's likelihood to the quiet steps.
    """
    steps = _quiet_steps(y)
    if np.count_nonzero(steps) < _LEAST_ROWS:
        return -math.inf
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
            (with_memory, 0.5, [(-20, 3), _MEMORY, (-40, 3)]),
        )
    )
    # The steps of both have a negative lag-one product. If it is positive, a smooth signal has the
    # better claim than either.
    product = steps[1:] @ steps[:-1] / (steps @ steps) * math.sqrt(len(steps))
    return float((walk.fun - memory.fun) * np.mean(steps != 0) + special.log_ndtr(1 - product))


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
