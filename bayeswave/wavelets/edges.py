"""The coefficients beyond the ends, which an undecimated transform needs to be inverted.

With `reflect` or `causal`, the last rows of the series are seen mostly by coefficients that fall
after its end. An edge holds those, beside a copy of some coefficients inside. Comparing the copy
with what the user hands back shows how each node was scaled or zeroed, and the outer coefficients
follow suit.
"""

import numpy as np

from bayeswave.core.typing import Array


def cut_edge(extended: Array, shifts: Array, length: int) -> Array:
    """From (channel, node, length + reach): the copied columns, then those outside the window."""
    columns = _columns(shifts, length, extended.shape[2] - length)
    return np.take_along_axis(extended, columns[None], axis=2)


def join_edge(inside: Array, edge: Array, shifts: Array, reach: int) -> Array:
    """Undo `windows` and `cut_edge`, for coefficients that may have been changed."""
    length = inside.shape[2]
    extended = np.empty((*inside.shape[:2], length + reach))
    for node, shift in enumerate(shifts):
        extended[:, node, shift : shift + length] = inside[:, node]
    columns = _columns(shifts, length, reach)[None]
    copy, outer = edge[:, :, :-reach], edge[:, :, -reach:]
    now = np.take_along_axis(extended, columns[:, :, :-reach], axis=2)
    energy = np.sum(copy**2, axis=2, keepdims=True)
    product = np.sum(copy * now, axis=2, keepdims=True)
    # Where the copy is all zero it tells nothing, so the node follows its channel as a whole.
    overall = _ratio(product.sum(axis=1, keepdims=True), energy.sum(axis=1, keepdims=True), 1.0)
    gain = _ratio(product, energy, overall)
    np.put_along_axis(extended, columns[:, :, -reach:], gain * outer, axis=2)
    return extended


def _ratio(top: Array, bottom: Array, fallback: Array | float) -> Array:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), fallback)


def _columns(shifts: Array, length: int, reach: int) -> Array:
    copied = min(length, max(reach, 16))
    return (shifts[:, None] + np.arange(length - copied, length + reach)) % (length + reach)
