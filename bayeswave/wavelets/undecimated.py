"""The a trous recursion on arrays of (channel, time), with a periodic boundary.

Taps passed to the kernels are already divided by the square root of 2.
"""

import numpy as np

from bayeswave.core.jit import plain_jit
from bayeswave.core.typing import Array

# Outputs are accumulated in blocks that stay in the first-level cache.
_BLOCK = 512
_TILE = 4096


@plain_jit
def _run_length(start: int, step: int, width: int, n: int) -> int:
    """How far a block can run from `start` before any tap wraps around."""
    size = min(_BLOCK, n - start)
    for m in range(width):
        size = min(size, n - (start - step * m) % n)
    return size


@plain_jit
def _block(
    v: Array, h: Array, g: Array, step: int, start: int, size: int, lo: Array, hi: Array
) -> None:
    """`size` outputs from row `start` on, within which no tap wraps around."""
    n, m = len(v), 4 - len(h) % 4
    a, b = v[start:], v[(start - step) % n :]
    h0, h1, g0, g1 = h[0], h[1], g[0], g[1]
    if m == 2:
        for t in range(size):
            lo[t], hi[t] = h0 * a[t] + h1 * b[t], g0 * a[t] + g1 * b[t]
    else:
        c, d = v[(start - 2 * step) % n :], v[(start - 3 * step) % n :]
        h2, h3, g2, g3 = h[2], h[3], g[2], g[3]
        for t in range(size):
            p, q, r, s = a[t], b[t], c[t], d[t]
            lo[t], hi[t] = h0 * p + h1 * q + h2 * r + h3 * s, g0 * p + g1 * q + g2 * r + g3 * s
    while m < len(h):
        a, b = v[(start - step * m) % n :], v[(start - step * (m + 1)) % n :]
        c, d = v[(start - step * (m + 2)) % n :], v[(start - step * (m + 3)) % n :]
        h0, h1, h2, h3 = h[m], h[m + 1], h[m + 2], h[m + 3]
        g0, g1, g2, g3 = g[m], g[m + 1], g[m + 2], g[m + 3]
        for t in range(size):
            p, q, r, s = a[t], b[t], c[t], d[t]
            lo[t] += h0 * p + h1 * q + h2 * r + h3 * s
            hi[t] += g0 * p + g1 * q + g2 * r + g3 * s
        m += 4


@plain_jit
def split(v: Array, h: Array, g: Array, step: int, low: Array, high: Array) -> None:
    """One level: low[t] = sum of h[m] v[t - step m], and likewise high with g."""
    start = 0
    while start < len(v):
        size = _run_length(start, step, len(h), len(v))
        _block(v, h, g, step, start, size, low[start:], high[start:])
        start += size


@plain_jit
def merge(low: Array, high: Array, h: Array, g: Array, step: int, v: Array) -> None:
    """The adjoint of `split`, which is also its inverse."""
    n, width, start = len(v), len(h), 0
    while start < n:
        size = _run_length(start, -step, width, n)
        out = v[start : start + size]
        out[:] = 0.0
        for m in range(0, width, 2):
            first, second = (start + step * m) % n, (start + step * (m + 1)) % n
            a, b, c, d = low[first:], low[second:], high[first:], high[second:]
            h0, h1, g0, g1 = h[m], h[m + 1], g[m], g[m + 1]
            for t in range(size):
                out[t] += h0 * a[t] + h1 * b[t] + g0 * c[t] + g1 * d[t]
        start += size


@plain_jit
def modwt_into(x: Array, h: Array, g: Array, out: Array) -> None:
    """Fill `out` (channel, level + 1, time) with the details, finest first, then the smooth."""
    levels = out.shape[1] - 1
    for channel in range(len(x)):
        rows, v = out[channel], x[channel]
        # The running smooth alternates between its final row and a spare one.
        spare = np.empty(x.shape[1] if levels > 1 else 0)
        for j in range(levels):
            low = rows[levels] if (levels - j) % 2 else spare
            split(v, h, g, 1 << j, low, rows[j])
            v = low


@plain_jit
def modwt_stretch(x: Array, h: Array, g: Array, out: Array, start: int, stop: int) -> None:
    """Like `modwt_into` for the rows from `start` to `stop`, a tile at a time.

    Each level's smooth lives in a short buffer behind its own history, so that only the results
    go out to main memory. The filters are run in over the rows before `start`.
    """
    levels, n = out.shape[1] - 1, x.shape[1]
    history = (len(h) - 1) << (levels - 1)
    smooths, spare = np.zeros((levels + 1, history + _TILE)), np.empty(_TILE)
    for channel in range(len(x)):
        t, series = start - (2 * history // _TILE + 1) * _TILE, x[channel]
        while t < stop:
            size = min(_TILE, stop - t, n - t % n, start - t if t < start else _TILE)
            _copy(series[t % n :], smooths[0, history:], size)
            for j in range(levels):
                v, kept = smooths[j], (len(h) - 1) << j
                last = j == levels - 1 and t >= start
                low = out[channel, levels, t:] if last else smooths[j + 1, history:]
                high = out[channel, j, t:] if t >= start else spare
                for at in range(0, size, _BLOCK):
                    _block(
                        v, h, g, 1 << j, history + at, min(_BLOCK, size - at), low[at:], high[at:]
                    )
                _copy(v[history - kept + size :], v[history - kept :], kept)
            t += size


@plain_jit
def _copy(source: Array, target: Array, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@plain_jit
def modwt_adjoint(rows: Array, h: Array, g: Array) -> Array:
    """The series (channel, time) behind the output of `modwt_into`."""
    levels = rows.shape[1] - 1
    x, spare = np.empty((len(rows), rows.shape[2])), np.empty(rows.shape[2])
    for channel in range(len(rows)):
        v = rows[channel, levels]
        for j in range(levels - 1, -1, -1):
            out = spare if j % 2 else x[channel]
            merge(v, rows[channel, j], h, g, 1 << j, out)
            v = out
    return x


@plain_jit
def packets_into(x: Array, h: Array, g: Array, plan: Array, out: Array, spare: Array) -> None:
    """Run a plan of splits. Each row of it is (step, parent, low child, high child).

    A slot s >= 0 is ``out[channel, s]``, slot -1 is the series, and any other is ``spare[-2 - s]``.
    """
    for channel in range(len(x)):
        rows = out[channel]
        for i in range(len(plan)):
            step, parent, low, high = plan[i]
            source = rows[parent] if parent >= 0 else x[channel]
            if parent < -1:
                source = spare[-2 - parent]
            lo = rows[low] if low >= 0 else spare[-2 - low]
            hi = rows[high] if high >= 0 else spare[-2 - high]
            split(source, h, g, step, lo, hi)
