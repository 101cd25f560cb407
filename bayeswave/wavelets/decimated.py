"""The pyramid algorithm on arrays of (channel, time).

Coefficients lie in one row: the details from finest to coarsest, then the smooth. With the
periodic boundary an odd length gains a copy of its last value. The other boundaries keep every
coefficient that sees the series, a few more than half at each level.
"""

import numpy as np

from bayeswave.core.jit import plain_jit
from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import Wavelet

PERIODIC, REFLECT, CAUSAL = 0, 1, 2
BOUNDARIES = {"periodic": PERIODIC, "reflect": REFLECT, "causal": CAUSAL}
_BLOCK = 512


def level_sizes(rows: int, width: int, levels: int, boundary: str) -> Array:
    """The length of the series, then of the smooth (and the detail) at each level."""
    sizes = [rows]
    for _ in range(levels):
        sizes.append((sizes[-1] + (1 if boundary == "periodic" else width - 1)) // 2)
    return np.array(sizes)


def dwt_array(x: Array, wavelet: Wavelet, levels: int, boundary: str = "periodic") -> Array:
    """Transform along the last axis."""
    sizes = level_sizes(x.shape[-1], wavelet.width, levels, boundary)
    flat = np.require(x.reshape(-1, x.shape[-1]), np.float64, ["C", "W"])
    out = np.empty((len(flat), sizes[1:].sum() + sizes[-1]))
    analyse(flat, wavelet.low, wavelet.high, sizes, BOUNDARIES[boundary], False, out)
    return out.reshape(*x.shape[:-1], -1)


def idwt_array(
    coefficients: Array, wavelet: Wavelet, rows: int, levels: int, boundary: str = "periodic"
) -> Array:
    """Invert `dwt_array`."""
    sizes = level_sizes(rows, wavelet.width, levels, boundary)
    flat = np.require(coefficients.reshape(-1, coefficients.shape[-1]), np.float64, ["C", "W"])
    out = np.empty((len(flat), rows))
    synthesise(flat, wavelet.low, wavelet.high, sizes, BOUNDARIES[boundary], False, out)
    return out.reshape(*coefficients.shape[:-1], rows)


@plain_jit
def _source(i: int, n: int, boundary: int) -> int:
    """The row that stands in for row `i`, which may lie outside the series."""
    if boundary == PERIODIC:
        return min(i % (n + n % 2), n - 1)
    if boundary == REFLECT:
        i %= 2 * n
        return i if i < n else 2 * n - 1 - i
    return min(max(i, 0), n - 1)


@plain_jit
def _halve(
    v: Array, h: Array, g: Array, boundary: int, adjoint: bool, low: Array, high: Array, work: Array
) -> None:
    """One level. Even and odd rows are gathered first, so that the sums run on adjacent memory."""
    n, half, count = len(v), len(h) // 2, len(low)
    first = 0 if boundary == PERIODIC else 2 - len(h)
    # Periodic details lag the smooth by this many places, which is wavethresh's phase.
    lag = (half - 1) % count if boundary == PERIODIC else 0
    even, odd = work[0], work[1]
    start = 0
    while start < count:
        target = (start + lag) % count
        size = min(_BLOCK, count - start, count - target)
        offset, pairs = first + 2 * start, size + half - 1
        inner = min(pairs, max(0, (1 - offset) // 2))
        outer = max(inner, min(pairs, (n - offset) // 2))
        window, e, o = v[max(0, offset + 2 * inner) :], even[inner:], odd[inner:]
        for k in range(outer - inner):
            e[k], o[k] = window[2 * k], window[2 * k + 1]
        for j in range(pairs - outer + inner):
            k = j if j < inner else j - inner + outer
            for parity in range(2):
                i = offset + 2 * k + parity
                padding = i % (n + n % 2) == n if boundary == PERIODIC else i < 0 or i >= n
                work[parity, k] = 0.0 if adjoint and padding else v[_source(i, n, boundary)]
        lo, hi = low[start : start + size], high[target : target + size]
        m = half % 2
        if m:
            h0, h1, g0, g1 = h[0], h[1], g[0], g[1]
            for k in range(size):
                lo[k], hi[k] = h0 * even[k] + h1 * odd[k], g0 * even[k] + g1 * odd[k]
        else:
            lo[:] = 0.0
            hi[:] = 0.0
        while m < half:
            a, b, c, d = even[m:], odd[m:], even[m + 1 :], odd[m + 1 :]
            h0, h1, h2, h3 = h[2 * m], h[2 * m + 1], h[2 * m + 2], h[2 * m + 3]
            g0, g1, g2, g3 = g[2 * m], g[2 * m + 1], g[2 * m + 2], g[2 * m + 3]
            for k in range(size):
                p, q, r, s = a[k], b[k], c[k], d[k]
                lo[k] += h0 * p + h1 * q + h2 * r + h3 * s
                hi[k] += g0 * p + g1 * q + g2 * r + g3 * s
            m += 2
        start += size


@plain_jit
def _double(
    low: Array, high: Array, h: Array, g: Array, boundary: int, adjoint: bool, v: Array, work: Array
) -> None:
    """Undo `_halve`. As its adjoint, add back what fell on the padding instead of dropping it."""
    n, half, count = len(v), len(h) // 2, len(low)
    first = 0 if boundary == PERIODIC else 2 - len(h)
    lag = half - 1 if boundary == PERIODIC else 0
    pairs = count if boundary == PERIODIC else count + half - 1
    lo, hi, even, odd = work[0], work[1], work[2], work[3]
    v[:] = 0.0
    for start in range(0, pairs, _BLOCK):
        size = min(_BLOCK, pairs - start)
        k = start - half + 1
        at, lagged = k % count, (k + lag) % count
        for j in range(size + half - 1):
            inside = boundary == PERIODIC or 0 <= k + j < count
            lo[j], hi[j] = (low[at], high[lagged]) if inside else (0.0, 0.0)
            at = 0 if at + 1 == count else at + 1
            lagged = 0 if lagged + 1 == count else lagged + 1
        even[:size] = 0.0
        odd[:size] = 0.0
        for m in range(half):
            a, b = lo[half - 1 - m :], hi[half - 1 - m :]
            h0, h1, g0, g1 = h[2 * m], h[2 * m + 1], g[2 * m], g[2 * m + 1]
            for j in range(size):
                even[j] += h0 * a[j] + g0 * b[j]
                odd[j] += h1 * a[j] + g1 * b[j]
        for j in range(2 * size):
            i, value = first + 2 * start + j, work[2 + (j & 1), j >> 1]
            if 0 <= i < n:
                v[i] += value
            elif adjoint:
                v[_source(i, n, boundary)] += value


@plain_jit
def analyse(
    x: Array, h: Array, g: Array, sizes: Array, boundary: int, adjoint: bool, out: Array
) -> None:
    """Fill `out` with the transform, or with the adjoint of the inverse, which pads with zeros."""
    levels = len(sizes) - 1
    work = np.empty((2, _BLOCK + len(h)))
    spare = np.empty(max(sizes[1:])), np.empty(max(sizes[min(2, levels) :]))
    for channel in range(len(x)):
        v, row, at = x[channel], out[channel], 0
        for j in range(1, levels + 1):
            size = sizes[j]
            low = row[at + size :] if j == levels else spare[(j - 1) % 2][:size]
            _halve(v, h, g, boundary, adjoint, low, row[at : at + size], work)
            v, at = low, at + size


@plain_jit
def synthesise(
    rows: Array, h: Array, g: Array, sizes: Array, boundary: int, adjoint: bool, out: Array
) -> None:
    """Fill `out` with the inverse, or with the adjoint of the transform."""
    levels = len(sizes) - 1
    work = np.empty((4, _BLOCK + len(h)))
    spare = np.empty((2, max(sizes[1:])))
    for channel in range(len(rows)):
        at = rows.shape[1] - sizes[levels]
        low = rows[channel, at:]
        for j in range(levels, 0, -1):
            at -= sizes[j]
            v = out[channel] if j == 1 else spare[j % 2, : sizes[j - 1]]
            _double(low, rows[channel, at : at + sizes[j]], h, g, boundary, adjoint, v, work)
            low = v
