"""The lag at which two channels agree best, level by level."""

import numpy as np
from scipy import fft, special

from bayeswave.core.typing import Array

# The chance that channels which agree best at no lag are given one, at any level.
_FALSE_ALARM = 0.01
# A lag is worth reporting if it explains this much more of the variance.
_LEAST_GAIN = 0.1
# Lags are tried up to a band's longest period, and at least this far.
_LEAST_REACH = 64


def best_lags(details: Array, usable: Array) -> tuple[Array, Array]:
    """Over (level, channel, channel2): the rows by which the first leads, and their correlation.

    `details` is over (level, time, channel). The lag is 0 unless another is clearly better.
    """
    levels, rows, channels = details.shape
    lags, found = (
        np.zeros((levels, channels, channels), dtype=int),
        np.zeros((levels, channels, channels)),
    )
    for j in range(levels):
        values = details[j] * usable[j, :, None]
        values = values / np.maximum(np.linalg.norm(values, axis=0), 1e-150)
        reach = min(max(2 ** (j + 2), _LEAST_REACH), rows // 4)
        size, shifts = fft.next_fast_len(rows + reach, real=True), np.arange(-reach, reach + 1)
        spectra = fft.rfft(values, size, axis=0)
        own = fft.irfft(np.abs(spectra) ** 2, size, axis=0)[shifts]
        for p in range(channels):
            cross = fft.irfft(spectra[:, p, None].conj() * spectra, size, axis=0)[shifts].clip(
                -1 + 1e-9, 1 - 1e-9
            )
            at = np.abs(cross).argmax(axis=0)
            best, plain = cross[at, np.arange(channels)], cross[reach]
            # Bartlett's count of independent rows.
            independent = usable[j].sum() / np.maximum(own[:, p] @ own, 1)
            rise = np.arctanh(np.abs(best)) - np.arctanh(np.abs(plain))
            limit = -special.ndtri(
                _FALSE_ALARM / (levels * max(4 * reach / 2 ** (j + 1), 8))
            )  # for all the peaks in reach
            clear = (rise * np.sqrt(np.maximum(independent - 3, 0)) > limit) & (
                best**2 - plain**2 > _LEAST_GAIN
            )
            lags[j, p], found[j, p] = shifts[at] * clear, np.where(clear, best, plain)
    return lags, found
