"""The coefficients beyond the ends of a series, which inverting an undecimated transform needs.

With the boundary "reflect" or "causal", the last rows of the series contribute mostly to
coefficients that fall after its end. The transform is therefore computed at `length + reach` times,
of which the user sees a window of `length`. An *edge* stores, for each node, a reference copy of
the window's last coefficients, followed by the `reach` coefficients outside the window.

The user may scale or zero a node before inverting. Regressing the returned coefficients on the
reference copy estimates that factor, and the outside coefficients are multiplied by it too.
"""

import numpy as np

from bayeswave.core.typing import Array

# The reference copy has at least this many coefficients, if the series does. With more, the
# estimated factor is an average over a longer stretch.
_MIN_COPIED = 16


def cut_edge(extended: Array, shifts: Array, length: int) -> Array:
    """Extract the edge from coefficients over (channel, node, length + reach).

    The window of each node starts at its entry of `shifts`.
    """
    columns = _edge_columns(shifts, length, extended.shape[2] - length)
    return np.take_along_axis(extended, columns[None], axis=2)


def join_edge(inside: Array, edge: Array, shifts: Array, reach: int) -> Array:
    """Reassemble coefficients over (channel, node, length + reach) from the windows and the edge.

    `inside` holds the windows over (channel, node, length), which the user may have changed.
    """
    length = inside.shape[2]
    extended = np.empty((*inside.shape[:2], length + reach))
    for node, shift in enumerate(shifts):
        extended[:, node, shift : shift + length] = inside[:, node]
    columns = _edge_columns(shifts, length, reach)[None]
    reference = edge[:, :, :-reach]
    outside = edge[:, :, -reach:]
    current = np.take_along_axis(extended, columns[:, :, :-reach], axis=2)
    energy = np.sum(reference**2, axis=2, keepdims=True)
    product = np.sum(reference * current, axis=2, keepdims=True)
    # A reference of zeros says nothing about its node, which then takes the channel's factor.
    channel_factor = _ratio_or(
        product.sum(axis=1, keepdims=True), energy.sum(axis=1, keepdims=True), 1.0
    )
    factor = _ratio_or(product, energy, channel_factor)
    np.put_along_axis(extended, columns[:, :, -reach:], factor * outside, axis=2)
    return extended


def _ratio_or(numerator: Array, denominator: Array, fallback: Array | float) -> Array:
    """The ratio where the denominator is positive, and `fallback` elsewhere."""
    positive = denominator > 0
    return np.where(positive, numerator / np.where(positive, denominator, 1), fallback)


def _edge_columns(shifts: Array, length: int, reach: int) -> Array:
    """The positions of the edge among the extended coefficients, over (node, edge)."""
    copied = min(length, max(reach, _MIN_COPIED))
    return (shifts[:, None] + np.arange(length - copied, length + reach)) % (length + reach)
