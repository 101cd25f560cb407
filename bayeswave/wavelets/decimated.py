"""The decimated wavelet transform (DWT) by the pyramid algorithm, on arrays of (channel, time).

Each level filters the previous level's smooth v with the low-pass taps h and the high-pass taps g,
both of length L, and keeps every second output:

    smooth[k] = sum_m h[m] v[first + 2k + m]
    detail[k] = sum_m g[m] v[first + 2k + m]

With the periodic boundary, first = 0, an odd length is made even by repeating the last value, and
the details are rotated by L/2 - 1 places to match the R package wavethresh. With the other
boundaries, first = 2 - L, and every coefficient whose filter overlaps the series is kept. A level
can then have a few more than half as many coefficients as the one before.

A channel's coefficients lie end to end: the details from finest to coarsest, then the smooth.
"""

import numpy as np

from bayeswave.core.jit import plain_jit
from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import WaveletFilters

# The kernels take the boundary as one of these codes.
PERIODIC = 0  # the series wraps around
REFLECT = 1  # the series is mirrored at each end
CAUSAL = 2  # the first and the last value are repeated
BOUNDARIES = {"periodic": PERIODIC, "reflect": REFLECT, "causal": CAUSAL}
# Outputs are computed in blocks of this length, so that the workspace stays in the cache.
_BLOCK = 512


def level_sizes(rows: int, width: int, levels: int, boundary: str) -> Array:
    """The length of the series, followed by the number of details at each level.

    A level has as many smooth coefficients as details. `width` is the number of filter taps.
    """
    padding = 1 if boundary == "periodic" else width - 1
    sizes = [rows]
    for _ in range(levels):
        sizes.append((sizes[-1] + padding) // 2)
    return np.array(sizes)


def dwt_array(x: Array, wavelet: WaveletFilters, levels: int, boundary: str = "periodic") -> Array:
    """The DWT of values over (..., time), as an array over (..., coefficient)."""
    sizes = level_sizes(x.shape[-1], wavelet.width, levels, boundary)
    flat = np.require(x.reshape(-1, x.shape[-1]), np.float64, ["C", "W"])
    out = np.empty((len(flat), sizes[1:].sum() + sizes[-1]))
    analyse(flat, wavelet.low, wavelet.high, sizes, BOUNDARIES[boundary], False, out)
    return out.reshape(*x.shape[:-1], -1)


def idwt_array(
    coefficients: Array, wavelet: WaveletFilters, rows: int, levels: int, boundary: str = "periodic"
) -> Array:
    """Invert `dwt_array`. The result is over (..., time), with `rows` time steps."""
    sizes = level_sizes(rows, wavelet.width, levels, boundary)
    flat = np.require(coefficients.reshape(-1, coefficients.shape[-1]), np.float64, ["C", "W"])
    out = np.empty((len(flat), rows))
    synthesise(flat, wavelet.low, wavelet.high, sizes, BOUNDARIES[boundary], False, out)
    return out.reshape(*coefficients.shape[:-1], rows)


@plain_jit
def _source_row(i: int, n: int, boundary: int) -> int:
    """The row of a series of length `n` whose value the boundary rule gives to position `i`."""
    if boundary == PERIODIC:
        return min(i % (n + n % 2), n - 1)
    if boundary == REFLECT:
        i %= 2 * n
        return i if i < n else 2 * n - 1 - i
    return min(max(i, 0), n - 1)


@plain_jit
def _analyse_level(
    v: Array,
    h: Array,
    g: Array,
    boundary: int,
    adjoint: bool,
    smooth: Array,
    detail: Array,
    workspace: Array,
) -> None:
    """Fill `smooth` and `detail` with one level of the transform of `v`.

    For each block of outputs, the even and the odd inputs are first gathered into `workspace`, so
    that the filter sums run over adjacent memory. With `adjoint`, the padding is zero, which gives
    the adjoint of `_synthesise_level`.
    """
    n = len(v)
    half = len(h) // 2
    count = len(smooth)
    first = 0 if boundary == PERIODIC else 2 - len(h)
    # Periodic details are stored this many places later than the smooth, as in wavethresh.
    lag = (half - 1) % count if boundary == PERIODIC else 0
    even, odd = workspace[0], workspace[1]
    start = 0
    while start < count:
        detail_start = (start + lag) % count
        size = min(_BLOCK, count - start, count - detail_start)
        offset = first + 2 * start
        pairs = size + half - 1

        # The (even, odd) pairs that lie wholly inside the series need no boundary rule.
        inside_start = min(pairs, max(0, (1 - offset) // 2))
        inside_stop = max(inside_start, min(pairs, (n - offset) // 2))
        window = v[max(0, offset + 2 * inside_start) :]
        even_inside, odd_inside = even[inside_start:], odd[inside_start:]
        for k in range(inside_stop - inside_start):
            even_inside[k], odd_inside[k] = window[2 * k], window[2 * k + 1]
        # The pairs before and after them do.
        for j in range(pairs - inside_stop + inside_start):
            k = j if j < inside_start else j - inside_start + inside_stop
            for parity in range(2):
                i = offset + 2 * k + parity
                is_padding = i % (n + n % 2) == n if boundary == PERIODIC else i < 0 or i >= n
                workspace[parity, k] = (
                    0.0 if adjoint and is_padding else v[_source_row(i, n, boundary)]
                )

        # Each pass over the block applies four taps. If L is not a multiple of four, the first
        # pass applies two. `m` counts the pairs of taps that have been applied.
        low = smooth[start : start + size]
        high = detail[detail_start : detail_start + size]
        m = half % 2
        if m:
            h0, h1, g0, g1 = h[0], h[1], g[0], g[1]
            for k in range(size):
                low[k], high[k] = h0 * even[k] + h1 * odd[k], g0 * even[k] + g1 * odd[k]
        else:
            low[:] = 0.0
            high[:] = 0.0
        while m < half:
            v0, v1, v2, v3 = even[m:], odd[m:], even[m + 1 :], odd[m + 1 :]
            h0, h1, h2, h3 = h[2 * m], h[2 * m + 1], h[2 * m + 2], h[2 * m + 3]
            g0, g1, g2, g3 = g[2 * m], g[2 * m + 1], g[2 * m + 2], g[2 * m + 3]
            for k in range(size):
                x0, x1, x2, x3 = v0[k], v1[k], v2[k], v3[k]
                low[k] += h0 * x0 + h1 * x1 + h2 * x2 + h3 * x3
                high[k] += g0 * x0 + g1 * x1 + g2 * x2 + g3 * x3
            m += 2
        start += size


@plain_jit
def _synthesise_level(
    smooth: Array,
    detail: Array,
    h: Array,
    g: Array,
    boundary: int,
    adjoint: bool,
    v: Array,
    workspace: Array,
) -> None:
    """Fill `v` with the inverse of one level of the transform.

    The inverse drops the outputs that fall on the padding. With `adjoint`, they are instead added
    to the rows from which the padding was copied, which gives the adjoint of `_analyse_level`.
    """
    n = len(v)
    half = len(h) // 2
    count = len(smooth)
    first = 0 if boundary == PERIODIC else 2 - len(h)
    lag = half - 1 if boundary == PERIODIC else 0
    pairs = count if boundary == PERIODIC else count + half - 1
    low, high, even, odd = workspace[0], workspace[1], workspace[2], workspace[3]
    v[:] = 0.0
    for start in range(0, pairs, _BLOCK):
        size = min(_BLOCK, pairs - start)

        # Gather the coefficients that contribute to this block of (even, odd) pairs.
        earliest = start - half + 1
        smooth_at = earliest % count
        detail_at = (earliest + lag) % count
        for j in range(size + half - 1):
            exists = boundary == PERIODIC or 0 <= earliest + j < count
            low[j], high[j] = (smooth[smooth_at], detail[detail_at]) if exists else (0.0, 0.0)
            smooth_at = 0 if smooth_at + 1 == count else smooth_at + 1
            detail_at = 0 if detail_at + 1 == count else detail_at + 1

        even[:size] = 0.0
        odd[:size] = 0.0
        for m in range(half):
            lows, highs = low[half - 1 - m :], high[half - 1 - m :]
            h0, h1, g0, g1 = h[2 * m], h[2 * m + 1], g[2 * m], g[2 * m + 1]
            for j in range(size):
                even[j] += h0 * lows[j] + g0 * highs[j]
                odd[j] += h1 * lows[j] + g1 * highs[j]

        # Interleave the even and the odd outputs.
        for j in range(2 * size):
            i = first + 2 * start + j
            value = workspace[2 + (j & 1), j >> 1]
            if 0 <= i < n:
                v[i] += value
            elif adjoint:
                v[_source_row(i, n, boundary)] += value


@plain_jit
def analyse(
    x: Array, h: Array, g: Array, sizes: Array, boundary: int, adjoint: bool, out: Array
) -> None:
    """Fill `out`, over (channel, coefficient), with the DWT of `x`, over (channel, time).

    `sizes` comes from `level_sizes`. With `adjoint`, the series is padded with zeros, which gives
    the adjoint of the inverse transform.
    """
    levels = len(sizes) - 1
    workspace = np.empty((2, _BLOCK + len(h)))
    # The intermediate smooths alternate between two arrays. The last one goes into `out`.
    smooths = np.empty(max(sizes[1:])), np.empty(max(sizes[min(2, levels) :]))
    for channel in range(len(x)):
        v = x[channel]
        coefficients = out[channel]
        start = 0
        for j in range(1, levels + 1):
            size = sizes[j]
            smooth = coefficients[start + size :] if j == levels else smooths[(j - 1) % 2][:size]
            detail = coefficients[start : start + size]
            _analyse_level(v, h, g, boundary, adjoint, smooth, detail, workspace)
            v = smooth
            start += size


@plain_jit
def synthesise(
    coefficients: Array, h: Array, g: Array, sizes: Array, boundary: int, adjoint: bool, out: Array
) -> None:
    """Fill `out`, over (channel, time), with the inverse DWT of (channel, coefficient).

    `sizes` comes from `level_sizes`. With `adjoint`, the result is the adjoint of the transform,
    which differs from the inverse only where the series was padded.
    """
    levels = len(sizes) - 1
    workspace = np.empty((4, _BLOCK + len(h)))
    # The intermediate smooths alternate between two arrays. The series goes into `out`.
    smooths = np.empty((2, max(sizes[1:])))
    for channel in range(len(coefficients)):
        start = coefficients.shape[1] - sizes[levels]
        smooth = coefficients[channel, start:]
        for j in range(levels, 0, -1):
            start -= sizes[j]
            v = out[channel] if j == 1 else smooths[j % 2, : sizes[j - 1]]
            detail = coefficients[channel, start : start + sizes[j]]
            _synthesise_level(smooth, detail, h, g, boundary, adjoint, v, workspace)
            smooth = v
