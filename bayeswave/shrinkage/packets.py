"""The member of packets, which recovers tones and chirps; and what packets say before any fit.

A wavelet's finest level holds half of all frequencies. A fast oscillation fills it, and passes for
noise. Packets split it into narrow bands, most of which hold noise alone.
"""

import math

import numpy as np
from scipy import ndimage, special

from bayeswave.core.typing import Array
from bayeswave.time.series import interpolate
from bayeswave.wavelets.smooth_packets import PacketBasis, best_edges, even_edges

#: What stands for the wavelet in the settings of such a member.
PACKETS = "packets"
# A basis is judged as if this share of its coefficients were Cauchy, with this scale in noise sds.
_SIGNAL_SHARE, _SIGNAL_SCALE = 0.1, 4.0
# Each band costs so much more, in logs. Without that a basis would split to suit the noise.
_COST_OF_A_BAND = 2.0
# The noise is measured on the coefficients within so many of its sds. A few rounds settle that.
_WITHIN, _ROUNDS = 2.0, 10
# The variance of a standard normal that is cut off there.
_VARIANCE_WITHIN = 0.7737
# The error of the log of such an sd, from one coefficient.
_LOG_SD_ERROR = 1.5
# From about so few coefficients, such an sd can also be many times too small.
_FEW_PACKETS = 8.0
# It is measured on the quietest packet in so many, and raised by so many of its standard errors.
_QUIET_AMONG, _ERRORS_ALLOWED = 3, 1.5
# A packet's neighbours, over (band, time).
_NEIGHBOURS = np.array([[0, 1, 1, 1, 0], [1, 1, 0, 1, 1], [0, 1, 1, 1, 0]], dtype=float)
# A coefficient stands out at so many sds of its level, if that has at least so many.
_STANDING_OUT, _LEAST_IN_A_LEVEL = 3.5, 16


def sparse_cost(scores: Array) -> Array:
    """Minus the log density of coefficients in noise sds, under a plain sparse prior."""
    noise = (1 - _SIGNAL_SHARE) * np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    signal = _SIGNAL_SHARE / (math.pi * _SIGNAL_SCALE * (1 + (scores / _SIGNAL_SCALE) ** 2))
    return np.asarray(-np.log(noise + signal))


def packet_edges(y: Array, noise_sd: float, shift: int) -> tuple[int, ...]:
    """The best basis for values with gaps, among bands whose edges are moved by a `shift`."""
    widths = [2**power for power in range(1, len(y).bit_length() - 1)]
    scaled = interpolate(y - np.nanmean(y)) / noise_sd
    return tuple(best_edges(scaled, sparse_cost, _COST_OF_A_BAND, widths, shift))


def _even_bases(rows: int) -> list[PacketBasis]:
    """Two for chirps, about as sharp in time as in frequency; and one for steady tones."""
    widths = round(1.5 * math.sqrt(rows)), round(4 * math.sqrt(rows)), 4
    return [PacketBasis(rows, even_edges(rows, width)) for width in widths]


def _sd_of_the_small(coefficients: Array) -> float:
    """The sd of normal noise among coefficients, of which even most may be large signal."""
    sd = float(np.quantile(np.abs(coefficients), 0.25) / special.ndtri(0.625))
    for _ in range(_ROUNDS):
        small = coefficients[np.abs(coefficients) <= _WITHIN * sd]
        sd = math.sqrt(np.mean(small**2) / _VARIANCE_WITHIN)
    return sd


def largest_noise_sd(values: Array) -> float:
    """An upper limit on the sd of white noise, which holds even if the finest level is full.

    It is measured on the packets whose neighbours in time and frequency are smallest. White noise
    is independent of its neighbours, so that choice does not bias it.
    """
    found, count = [], len(values) // _QUIET_AMONG
    for basis in _even_bases(len(values)):
        coefficients = basis.forward(values - values.mean())[1:]
        if len(bands := np.split(coefficients, basis.edges[1:] - 1)[1:-1]):
            table = np.array(bands)
            around = ndimage.convolve(np.abs(table), _NEIGHBOURS, mode="constant")
            around /= ndimage.convolve(np.ones(table.shape), _NEIGHBOURS, mode="constant")
            quiet = table.ravel()[np.argsort(around, axis=None, kind="stable")[:count]]
            error = _LOG_SD_ERROR / math.sqrt(len(quiet)) + _FEW_PACKETS / len(quiet)
            found.append(_sd_of_the_small(quiet) * math.exp(_ERRORS_ALLOWED * error))
    return min(found, default=math.inf)


def without_oscillations(y: Array) -> tuple[Array, float]:
    """Values with gaps, less the packets that stand out within their own levels; and their count.

    Those and their neighbours in time are cut down to their level's sd. That sets in by degrees,
    within a quarter of the limit either way.
    """
    values, count = interpolate(y - np.nanmean(y)), 0.0
    for basis in _even_bases(len(y)):
        coefficients = basis.forward(values)
        for level in np.flatnonzero(np.bincount(basis.level) >= _LEAST_IN_A_LEVEL):
            own = coefficients[basis.level == level]
            sd = _sd_of_the_small(own)
            limit = _STANDING_OUT * sd * math.exp(_LOG_SD_ERROR / math.sqrt(len(own)))
            if limit == 0:  # a constant
                continue
            shares = ndimage.maximum_filter1d(np.clip(2 * np.abs(own) / limit - 1.5, 0, 1), 3)
            coefficients[basis.level == level] -= shares * (own - np.clip(own, -sd, sd))
            count += shares.sum()
        values = basis.inverse(coefficients)
    return np.where(np.isnan(y), np.nan, values), count


def packet_cost(values: Array, noise_sd: float) -> float:
    """The `sparse_cost` of values without gaps, in the best of a few even bases of packets."""
    scaled = (values - values.mean()) / noise_sd
    return min(float(sparse_cost(own.forward(scaled)).sum()) for own in _even_bases(len(values)))
