"""The MODWT and its additive decomposition on arrays of (channel, time)."""

from functools import partial

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.wavelets.buffers import output
from bayeswave.wavelets.filters import Wavelet
from bayeswave.wavelets.packets import pad, scaled_taps
from bayeswave.wavelets.threads import both, worth_sharing
from bayeswave.wavelets.undecimated import merge, modwt_into, modwt_stretch

# Shorter series stay in the cache without being cut into tiles.
_LONG = 100_000


def modwt_array(x: Array, wavelet: Wavelet, levels: int, boundary: str = "periodic") -> Array:
    """(channel, level + 1, time): the details, finest first, then the smooth.

    Unless the boundary is periodic, time runs on past the end for as long as the deepest filter
    still sees the series.
    """
    reach = 0 if boundary == "periodic" else wavelet.reach(levels)
    source = np.require(pad(x, reach, reach, boundary) if reach else x, np.float64, ["C", "W"])
    out = output(len(x), levels + 1, source.shape[1])
    rows, taps = source.shape[1], scaled_taps(wavelet)
    if worth_sharing(out.size) and rows > max(_LONG, 16 * wavelet.reach(levels)):
        stretch = partial(modwt_stretch, source, *taps, out)
        both(partial(stretch, 0, rows // 2), partial(stretch, rows // 2, rows))
    else:
        modwt_into(source, *taps, out)
    return out[:, :, reach:]


def mra_array(x: Array, wavelet: Wavelet, levels: int, boundary: str = "periodic") -> Array:
    """(channel, level + 1, time): what each row of the MODWT gives when inverted alone."""
    rows = np.ascontiguousarray(modwt_array(x, wavelet, levels, boundary))
    taps = scaled_taps(wavelet)
    nothing, spare = np.zeros(rows.shape[2]), np.empty(rows.shape[2])
    for channel in rows:
        for i, row in enumerate(channel):
            for j in range(min(i, levels - 1), -1, -1):
                low, high = (nothing, row) if j == i else (row, nothing)
                merge(low, high, *taps, 2**j, spare)
                row[:] = spare
    return rows[:, :, : x.shape[1]]
