"""Wavelet packets in a shrinkage: their best basis, and pilot estimates that are made from them.

A wavelet's finest level covers half of all frequencies. A fast tone or chirp fills that level, and
is mistaken for noise. Packets split it into narrow bands, most of which contain only noise.
"""

import math

import numpy as np
from scipy import ndimage, special

from bayeswave.core.typing import Array
from bayeswave.time.series import interpolate
from bayeswave.wavelets.smooth_packets import PacketBasis, best_edges, even_edges

#: The value of "wavelet" in the settings of a member whose basis is of packets.
PACKETS = "packets"

# Bases are compared as if this share of the coefficients were Cauchy, and the rest noise.
_SIGNAL_SHARE = 0.1
# The scale of that Cauchy distribution, in noise sds.
_SIGNAL_SCALE = 4.0
# The penalty on the log likelihood for each band. Without it, the best basis would fit the noise.
_BAND_PENALTY = 2.0

# `_trimmed_sd` uses the coefficients within this many sds of zero.
_TRIM_SDS = 2.0
# The variance of a standard normal that is truncated there.
_TRIMMED_VARIANCE = 0.7737
# The number of times that the trimming is repeated with the new sd.
_TRIM_ITERATIONS = 10
# From n coefficients, the log of a trimmed sd has a standard error of about this over sqrt(n).
_LOG_SD_ERROR = 1.5
# This over n is added to that error, since from few coefficients the sd can be far too small.
_SMALL_SAMPLE_ERROR = 8.0

# The bound on the noise uses one packet in this many: those with the smallest neighbours.
_QUIET_ONE_IN = 3
# The bound lies this many standard errors above their sd.
_BOUND_STANDARD_ERRORS = 1.5
# A packet's neighbours, over (band, time).
_NEIGHBOURS = np.array([[0, 1, 1, 1, 0], [1, 1, 0, 1, 1], [0, 1, 1, 1, 0]], dtype=float)

# A coefficient is taken for part of an oscillation at about this many sds of its level.
_OSCILLATION_SDS = 3.5
# A level with fewer coefficients is not searched for oscillations.
_MIN_LEVEL_SIZE = 16


def sparse_cost(scores: Array) -> Array:
    """Minus the log density of coefficients in noise sds, under a normal and Cauchy mixture."""
    noise = (1 - _SIGNAL_SHARE) * np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    signal = _SIGNAL_SHARE / (math.pi * _SIGNAL_SCALE * (1 + (scores / _SIGNAL_SCALE) ** 2))
    return np.asarray(-np.log(noise + signal))


def packet_edges(y: Array, noise_sd: float, shift: int) -> tuple[int, ...]:
    """The band edges of the basis that minimises the penalised `sparse_cost` of `y`.

    The candidates are bands of dyadic widths, offset in frequency by `shift`. Gaps are
    interpolated.
    """
    widths = [2**power for power in range(1, len(y).bit_length() - 1)]
    scaled = interpolate(y - np.nanmean(y)) / noise_sd
    return tuple(best_edges(scaled, sparse_cost, _BAND_PENALTY, widths, shift))


def packet_cost(values: Array, noise_sd: float) -> float:
    """The least total `sparse_cost` of values without gaps, among the `_pilot_bases`."""
    scaled = (values - values.mean()) / noise_sd
    bases = _pilot_bases(len(values))
    return min(float(sparse_cost(basis.forward(scaled)).sum()) for basis in bases)


def _pilot_bases(rows: int) -> list[PacketBasis]:
    """Three bases, each with bands of one width.

    Two suit chirps, with about equal resolution in time and frequency. The narrow one suits tones.
    """
    widths = round(1.5 * math.sqrt(rows)), round(4 * math.sqrt(rows)), 4
    return [PacketBasis(rows, even_edges(rows, width)) for width in widths]


def _trimmed_sd(coefficients: Array) -> float:
    """The sd of the normal noise among coefficients, even if most of them are large signal.

    It starts from the lower quartile of the absolute values, and iterates a trimmed variance.
    """
    sd = float(np.quantile(np.abs(coefficients), 0.25) / special.ndtri(0.625))
    for _ in range(_TRIM_ITERATIONS):
        small = coefficients[np.abs(coefficients) <= _TRIM_SDS * sd]
        sd = math.sqrt(np.mean(small**2) / _TRIMMED_VARIANCE)
    return sd


def largest_noise_sd(values: Array) -> float:
    """An upper bound on the sd of white noise, which holds even if signal fills the finest level.

    It is measured on the packets whose neighbours in time and frequency are smallest. A coefficient
    of white noise is independent of its neighbours, so this selection does not bias it. The bound
    is infinite if the series, which must have no gaps, is too short.
    """
    bounds = []
    quiet_count = len(values) // _QUIET_ONE_IN
    for basis in _pilot_bases(len(values)):
        coefficients = basis.forward(values - values.mean())[1:]
        # The first and the last band can be narrower than the rest.
        bands = np.split(coefficients, basis.edges[1:] - 1)[1:-1]
        if not bands:
            continue
        table = np.array(bands)
        neighbour_size = ndimage.convolve(np.abs(table), _NEIGHBOURS, mode="constant")
        neighbour_size /= ndimage.convolve(np.ones(table.shape), _NEIGHBOURS, mode="constant")
        quiet = table.ravel()[np.argsort(neighbour_size, axis=None, kind="stable")[:quiet_count]]
        log_error = _LOG_SD_ERROR / math.sqrt(len(quiet)) + _SMALL_SAMPLE_ERROR / len(quiet)
        bounds.append(_trimmed_sd(quiet) * math.exp(_BOUND_STANDARD_ERRORS * log_error))
    return min(bounds, default=math.inf)


def without_oscillations(y: Array) -> tuple[Array, float]:
    """Remove tones and chirps, by clipping the packets that are large for their level.

    Such a packet and its two neighbours are clipped to the level's sd. The clipping is phased in
    from 0.75 to 1.25 times the threshold, so the result is continuous in the data.

    Returns the centred series with the gaps of `y`, and the fractional number of packets clipped.
    """
    values = interpolate(y - np.nanmean(y))
    clipped_count = 0.0
    for basis in _pilot_bases(len(y)):
        coefficients = basis.forward(values)
        for level in np.flatnonzero(np.bincount(basis.level) >= _MIN_LEVEL_SIZE):
            packets = coefficients[basis.level == level]
            sd = _trimmed_sd(packets)
            threshold = _OSCILLATION_SDS * sd * math.exp(_LOG_SD_ERROR / math.sqrt(len(packets)))
            if threshold == 0:  # as for a constant series
                continue
            shares = np.clip(2 * np.abs(packets) / threshold - 1.5, 0, 1)
            shares = ndimage.maximum_filter1d(shares, 3)
            coefficients[basis.level == level] -= shares * (packets - np.clip(packets, -sd, sd))
            clipped_count += shares.sum()
        values = basis.inverse(coefficients)
    return np.where(np.isnan(y), np.nan, values), clipped_count
