"""Stretches that fit no known class."""

import numpy as np
from scipy import special

from bayeswave.core.typing import Array

_BLOCK = 8


def misfit(errors: Array, probability: Array, causal: bool = False) -> Array:
    """How far the likeliest class's whitened errors are from white noise, around each row.

    It is the divergence of their means, covariances and lag-one covariances within a window, over
    the value that chance exceeds once in 10,000 windows.
    """
    own = errors[np.arange(len(errors)), probability.argmax(axis=1)]
    vectors = np.hstack([np.ones((len(own), 1)), own, np.vstack([np.nan * own[:1], own[:-1]])])
    size = vectors.shape[1]
    vectors[np.isnan(vectors).any(axis=1)] = 0
    blocks = np.pad(vectors, ((0, -len(own) % _BLOCK), (0, 0))).reshape(-1, _BLOCK, size)
    sums = np.cumsum(
        np.concatenate([np.zeros((1, size, size)), blocks.swapaxes(1, 2) @ blocks]), axis=0
    )
    span, at = max(12, size), np.arange(len(blocks))
    stop = at if causal else np.minimum(at + span // 2 + 1, len(blocks))
    window = sums[stop] - sums[np.maximum(stop - span, 0)]
    count = window[:, 0, 0] + size
    moments = (window + size * np.eye(size)) / count[:, None, None]
    divergence = np.trace(moments, axis1=1, axis2=2) - np.linalg.slogdet(moments)[1] - size
    limit = special.chdtri(size * (size + 1) / 2, 1e-4)
    return np.repeat(count * divergence / limit, _BLOCK)[: len(own)]
