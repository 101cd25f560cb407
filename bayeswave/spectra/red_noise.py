"""Red noise: the AR(1) process against which power and coherence are tested."""

import numpy as np

from bayeswave.core.typing import Array

_MOST_MEMORY = 0.999


def lag_one_memory(values: Array) -> float:
    """The lag-one correlation over the pairs without a gap, less its bias (Kendall, 1954)."""
    centred = values - np.nanmean(values)
    products = (centred[1:] * centred[:-1])[~np.isnan(centred[1:] + centred[:-1])]
    if len(products) < 4 or not np.nanvar(values) > 0:
        return 0.0
    found = products.mean() / np.nanvar(values)
    return float(np.clip(found + (1 + 3 * found) / len(products), -_MOST_MEMORY, _MOST_MEMORY))


def red_spectrum(memory: float, size: int, count: int) -> Array:
    """Of unit variance, at the first `count` of `size` frequencies (Torrence and Compo's 16)."""
    return (1 - memory**2) / (
        1 + memory**2 - 2 * memory * np.cos(2 * np.pi * np.arange(count) / size)
    )
