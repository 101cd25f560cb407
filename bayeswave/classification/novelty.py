"""A score for stretches that fit no known class: how far prediction errors are from white noise.

If a class's model is right, its whitened errors e[t] are uncorrelated, with a variance near 1. The
vector (1, e[t], e[t - 1]) then has the identity as its matrix of second moments. For the sample
moments M of n such vectors, each of d entries, the likelihood-ratio statistic is

    n (trace(M) - log det(M) - d)

It responds to a change in the errors' means, covariances or lag-one covariances.
"""

import numpy as np
from scipy import special

from bayeswave.core.typing import Array

# Moments are summed over blocks of this many rows, which then share one score. That saves memory.
_BLOCK_ROWS = 8
# A window holds this many blocks, or one for each of the vector's entries if that is more.
_MIN_WINDOW_BLOCKS = 12
# By the chi-square approximation, white noise has a misfit above 1 in this share of windows.
_FALSE_ALARM = 1e-4


def misfit(errors: Array, codes: Array, causal: bool = False) -> Array:
    """The statistic in a window about each row, divided by its critical value.

    `errors` are whitened, over (row, class, channel), and `codes` says which class's to use at each
    row. A `causal` window ends before the row's own block.
    """
    rows = len(errors)
    current = errors[np.arange(rows), codes]
    previous = np.vstack([np.full_like(current[:1], np.nan), current[:-1]])
    vectors = np.hstack([np.ones((rows, 1)), current, previous])
    vectors[np.isnan(vectors).any(axis=1)] = 0  # incomplete vectors then drop out of every sum
    size = vectors.shape[1]

    # Adding `size` pseudo-rows of white noise keeps the moments invertible in an empty window.
    scatter = _window_scatter(vectors, causal)
    count = scatter[:, 0, 0] + size
    moments = (scatter + size * np.eye(size)) / count[:, None, None]
    divergence = np.trace(moments, axis1=1, axis2=2) - np.linalg.slogdet(moments)[1] - size
    critical_value = special.chdtri(size * (size + 1) / 2, _FALSE_ALARM)
    return np.repeat(count * divergence / critical_value, _BLOCK_ROWS)[:rows]


def _window_scatter(vectors: Array, causal: bool) -> Array:
    """The sum of the vectors' outer products in each block's window, over (block, entry, entry)."""
    rows, size = vectors.shape
    padded = np.pad(vectors, ((0, -rows % _BLOCK_ROWS), (0, 0)))
    blocks = padded.reshape(-1, _BLOCK_ROWS, size)
    block_scatter = blocks.swapaxes(1, 2) @ blocks
    cumulative = np.cumsum(np.concatenate([np.zeros((1, size, size)), block_scatter]), axis=0)
    width = max(_MIN_WINDOW_BLOCKS, size)
    block = np.arange(len(blocks))
    stop = block if causal else np.minimum(block + width // 2 + 1, len(blocks))
    return cumulative[stop] - cumulative[np.maximum(stop - width, 0)]
