"""Kernels of the undecimated transforms, by the a trous recursion with a periodic boundary.

Level j filters the previous level's smooth v with taps that lie step = 2^(j - 1) rows apart:

    smooth[t] = sum_m h[m] v[(t - step m) mod n]
    detail[t] = sum_m g[m] v[(t - step m) mod n]

The low-pass taps h and the high-pass taps g must already be divided by sqrt(2), as
`packets.scaled_taps` gives them. Other boundaries are handled by padding the series beforehand.
"""

import numpy as np

from bayeswave.core.jit import plain_jit
from bayeswave.core.typing import Array

# Outputs are accumulated in blocks of this length, which stay in the first-level cache.
_BLOCK = 512
# `modwt_stretch` takes this many rows through all the levels before it moves on.
_TILE = 4096


@plain_jit
def _block_length(start: int, step: int, width: int, n: int) -> int:
    """The length of the longest block from `start` within which no tap wraps around the series."""
    size = min(_BLOCK, n - start)
    for m in range(width):
        size = min(size, n - (start - step * m) % n)
    return size


@plain_jit
def _filter_block(
    v: Array, h: Array, g: Array, step: int, start: int, size: int, low: Array, high: Array
) -> None:
    """Write the outputs for `size` rows from `start` to the beginning of `low` and `high`.

    No tap may wrap around within the block. The first pass over the block applies two or four
    taps, so that each later pass can apply four.
    """
    n = len(v)
    m = 4 - len(h) % 4  # the number of taps in the first pass
    v0, v1 = v[start:], v[(start - step) % n :]
    h0, h1, g0, g1 = h[0], h[1], g[0], g[1]
    if m == 2:
        for t in range(size):
            low[t], high[t] = h0 * v0[t] + h1 * v1[t], g0 * v0[t] + g1 * v1[t]
    else:
        v2, v3 = v[(start - 2 * step) % n :], v[(start - 3 * step) % n :]
        h2, h3, g2, g3 = h[2], h[3], g[2], g[3]
        for t in range(size):
            x0, x1, x2, x3 = v0[t], v1[t], v2[t], v3[t]
            low[t] = h0 * x0 + h1 * x1 + h2 * x2 + h3 * x3
            high[t] = g0 * x0 + g1 * x1 + g2 * x2 + g3 * x3
    while m < len(h):
        v0, v1 = v[(start - step * m) % n :], v[(start - step * (m + 1)) % n :]
        v2, v3 = v[(start - step * (m + 2)) % n :], v[(start - step * (m + 3)) % n :]
        h0, h1, h2, h3 = h[m], h[m + 1], h[m + 2], h[m + 3]
        g0, g1, g2, g3 = g[m], g[m + 1], g[m + 2], g[m + 3]
        for t in range(size):
            x0, x1, x2, x3 = v0[t], v1[t], v2[t], v3[t]
            low[t] += h0 * x0 + h1 * x1 + h2 * x2 + h3 * x3
            high[t] += g0 * x0 + g1 * x1 + g2 * x2 + g3 * x3
        m += 4


@plain_jit
def split(v: Array, h: Array, g: Array, step: int, low: Array, high: Array) -> None:
    """Fill `low` and `high` with the smooth and the detail of one level of the recursion."""
    start = 0
    while start < len(v):
        size = _block_length(start, step, len(h), len(v))
        _filter_block(v, h, g, step, start, size, low[start:], high[start:])
        start += size


@plain_jit
def merge(low: Array, high: Array, h: Array, g: Array, step: int, v: Array) -> None:
    """Fill `v` with the adjoint of `split`, which also inverts it.

    That is, v[t] = sum_m (h[m] low[t + step m] + g[m] high[t + step m]), with times taken mod n.
    """
    n = len(v)
    width = len(h)
    start = 0
    while start < n:
        size = _block_length(start, -step, width, n)
        out = v[start : start + size]
        out[:] = 0.0
        for m in range(0, width, 2):
            first, second = (start + step * m) % n, (start + step * (m + 1)) % n
            low0, low1, high0, high1 = low[first:], low[second:], high[first:], high[second:]
            h0, h1, g0, g1 = h[m], h[m + 1], g[m], g[m + 1]
            for t in range(size):
                out[t] += h0 * low0[t] + h1 * low1[t] + g0 * high0[t] + g1 * high1[t]
        start += size


@plain_jit
def modwt_into(x: Array, h: Array, g: Array, out: Array) -> None:
    """Fill `out` with the MODWT of `x`, which is over (channel, time).

    `out` is over (channel, levels + 1, time): the details, finest first, and then the smooth.
    """
    levels = out.shape[1] - 1
    for channel in range(len(x)):
        coefficients = out[channel]
        v = x[channel]
        # The smooths alternate between `out` and the workspace, so that the last lands in `out`.
        workspace = np.empty(x.shape[1] if levels > 1 else 0)
        for j in range(levels):
            smooth = coefficients[levels] if (levels - j) % 2 else workspace
            split(v, h, g, 1 << j, smooth, coefficients[j])
            v = smooth


@plain_jit
def modwt_stretch(x: Array, h: Array, g: Array, out: Array, start: int, stop: int) -> None:
    """Compute what `modwt_into` does, but only for the rows from `start` to `stop`.

    Rows are processed a tile at a time. Each level's smooth is held in a short buffer, after the
    earlier values that its filter needs, so that only the results are written to main memory.
    Those earlier values are first built up by filtering some tiles before `start`.
    """
    levels = out.shape[1] - 1
    n = x.shape[1]
    history = (len(h) - 1) << (levels - 1)  # the earlier values that the deepest level needs
    smooths = np.zeros((levels + 1, history + _TILE))
    discarded = np.empty(_TILE)  # receives the details of the rows before `start`
    for channel in range(len(x)):
        # All the levels together reach back fewer than 2 * history rows.
        t = start - (2 * history // _TILE + 1) * _TILE
        series = x[channel]
        while t < stop:
            # A tile must not cross `stop`, the end of the series, or `start`.
            size = min(_TILE, stop - t, n - t % n, start - t if t < start else _TILE)
            _copy(series[t % n :], smooths[0, history:], size)
            for j in range(levels):
                v = smooths[j]
                needed = (len(h) - 1) << j
                is_result = j == levels - 1 and t >= start
                low = out[channel, levels, t:] if is_result else smooths[j + 1, history:]
                high = out[channel, j, t:] if t >= start else discarded
                for offset in range(0, size, _BLOCK):
                    count = min(_BLOCK, size - offset)
                    _filter_block(
                        v, h, g, 1 << j, history + offset, count, low[offset:], high[offset:]
                    )
                # The latest values become the history of the next tile.
                _copy(v[history - needed + size :], v[history - needed :], needed)
            t += size


@plain_jit
def _copy(source: Array, target: Array, size: int) -> None:
    """Copy the first `size` values in order, so `target` may overlap `source` from before it."""
    for i in range(size):
        target[i] = source[i]


@plain_jit
def modwt_adjoint(coefficients: Array, h: Array, g: Array) -> Array:
    """Apply the adjoint of `modwt_into`, which also inverts it, to give (channel, time)."""
    levels = coefficients.shape[1] - 1
    x = np.empty((len(coefficients), coefficients.shape[2]))
    workspace = np.empty(coefficients.shape[2])
    for channel in range(len(coefficients)):
        smooth = coefficients[channel, levels]
        for j in range(levels - 1, -1, -1):
            # The outputs alternate between the workspace and `x`, so that the last lands in `x`.
            out = workspace if j % 2 else x[channel]
            merge(smooth, coefficients[channel, j], h, g, 1 << j, out)
            smooth = out
    return x


@plain_jit
def packets_into(x: Array, h: Array, g: Array, plan: Array, out: Array, workspace: Array) -> None:
    """Fill `out`, over (channel, node, time), by running the splits of a `plan` in order.

    Each split is (step, parent, low-pass child, high-pass child). The last three are slots, which
    say where a node is stored: a slot s >= 0 is ``out[channel, s]``, slot -1 is the series itself,
    and a slot s <= -2 is ``workspace[-2 - s]``.
    """
    for channel in range(len(x)):
        nodes = out[channel]
        for i in range(len(plan)):
            step, parent_slot, low_slot, high_slot = plan[i]
            parent = nodes[parent_slot] if parent_slot >= 0 else x[channel]
            if parent_slot < -1:
                parent = workspace[-2 - parent_slot]
            low = nodes[low_slot] if low_slot >= 0 else workspace[-2 - low_slot]
            high = nodes[high_slot] if high_slot >= 0 else workspace[-2 - high_slot]
            split(parent, h, g, step, low, high)
