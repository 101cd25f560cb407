"""The maximal overlap transform (MODWT) and its multiresolution analysis, on plain arrays."""

from functools import partial

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.wavelets.buffers import empty_output
from bayeswave.wavelets.filters import WaveletFilters
from bayeswave.wavelets.packets import pad_ends, scaled_taps
from bayeswave.wavelets.threads import run_in_two_threads, worth_two_threads
from bayeswave.wavelets.undecimated import merge, modwt_into, modwt_stretch

# A shorter series stays in the cache without being cut into tiles.
_MIN_TILED_ROWS = 100_000
# Each thread also filters the rows that lead up to its half. That extra work is small only if the
# series is many times as long as the deepest filter's reach.
_MIN_TILED_REACHES = 16


def modwt_array(
    x: Array, wavelet: WaveletFilters, levels: int, boundary: str = "periodic"
) -> Array:
    """The MODWT of values over (channel, time).

    The result is over (channel, levels + 1, time): the details, finest first, and then the smooth.
    Unless the boundary is periodic, it has ``wavelet.reach(levels)`` more times than the series.
    These are the times after the end at which the deepest filter still overlaps the series.
    """
    reach = 0 if boundary == "periodic" else wavelet.reach(levels)
    source = np.require(pad_ends(x, reach, reach, boundary) if reach else x, np.float64, ["C", "W"])
    rows = source.shape[1]
    out = empty_output(len(x), levels + 1, rows)
    taps = scaled_taps(wavelet)
    is_long = rows > max(_MIN_TILED_ROWS, _MIN_TILED_REACHES * wavelet.reach(levels))
    if worth_two_threads(out.size) and is_long:
        stretch = partial(modwt_stretch, source, *taps, out)
        run_in_two_threads(partial(stretch, 0, rows // 2), partial(stretch, rows // 2, rows))
    else:
        modwt_into(source, *taps, out)
    return out[:, :, reach:]


def mra_array(x: Array, wavelet: WaveletFilters, levels: int, boundary: str = "periodic") -> Array:
    """The additive components of values over (channel, time), as (channel, levels + 1, time).

    Each component is the inverse MODWT of one level's details, or of the smooth, with all other
    coefficients set to zero.
    """
    # The components overwrite the coefficients from which they are computed.
    components = np.ascontiguousarray(modwt_array(x, wavelet, levels, boundary))
    taps = scaled_taps(wavelet)
    zeros = np.zeros(components.shape[2])
    workspace = np.empty(components.shape[2])
    for channel in components:
        for i, component in enumerate(channel):
            for j in range(min(i, levels - 1), -1, -1):
                # A detail enters through the high-pass filter at its own level, and passes
                # through the low-pass filter at every finer one.
                low, high = (zeros, component) if j == i else (component, zeros)
                merge(low, high, *taps, 2**j, workspace)
                component[:] = workspace
    return components[:, :, : x.shape[1]]
