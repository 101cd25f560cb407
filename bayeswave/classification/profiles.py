"""What a row and its recent past look like: their local wavelet spectrum and coherence.

Each level of the causal Haar transform gives a short mean of its squares. The log of that is then
averaged over a longer span, so a loud stretch is forgotten as soon as a quiet one.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array

# With more channels than this, only neighbours have a coherence.
_ALL_PAIRS = 8
# The energy, in variances of the channel, that counts as none. A stuck sensor has this.
_SILENCE = 1e-8


@storable
@dataclass(frozen=True, eq=False)
class Profiler:
    """The features of so many `channels` and `levels`: log energies by level, then coherences."""

    channels: int
    levels: int

    @property
    def span(self) -> int:
        """How many rows the features look back, about."""
        return 2**self.levels

    @property
    def pairs(self) -> Array:
        """Over (pair, 2): the channels whose coherence, averaged over the levels, is a feature."""
        if self.channels > _ALL_PAIRS:
            return np.arange(self.channels - 1)[:, None] + np.arange(2)
        return np.ascontiguousarray(np.transpose(np.triu_indices(self.channels, 1)))

    @property
    def size(self) -> int:
        """The number of features."""
        return self.levels * self.channels + len(self.pairs)

    def begin(self) -> list[Array]:
        """The state before any row: recent smooths, short means, features, and rows counted."""
        return [
            np.zeros((self.levels, self.span // 2, self.channels)),
            np.zeros((self.levels, self.channels + len(self.pairs))),
            np.zeros(self.size),
            np.zeros(self.channels + 1),
        ]

    def advance(self, state: list[Array], rows: Array) -> Array:
        """The features of more rows. Those of a channel are NaN in a gap, and for a row after."""
        return _advance(state[0], state[1], state[2], state[3], self.pairs, rows)

    def of(self, rows: Array) -> Array:
        """The features of a whole signal."""
        return self.advance(self.begin(), np.ascontiguousarray(rows))


@jit
def _advance(
    smooths: Array, short: Array, features: Array, counts: Array, pairs: Array, rows: Array
) -> Array:
    """`counts` holds how many rows each channel has had, and last the place in the ring."""
    levels, ring, n = smooths.shape
    out, details = np.full((len(rows), len(features)), np.nan), np.empty((levels, n))
    for t in range(len(rows)):
        now = int(counts[n])
        counts[n] = (now + 1) % ring
        for p in range(n):
            value, seen = rows[t, p], not math.isnan(rows[t, p])
            if not seen:  # a gap holds the last value, and leaves the features as they were
                value = smooths[0, now - 1, p]
            elif counts[p] == 0:
                smooths[:, :, p] = value
            for j in range(levels):
                before = smooths[j, now - (1 << j), p]
                smooths[j, now, p] = value
                details[j, p], value = (value - before) / 2, (value + before) / 2
            counts[p] += seen
            for j in range(levels if seen and counts[p] > 1 else 0):
                k, age = j * n + p, counts[p] - 1
                short[j, p] += (details[j, p] ** 2 - short[j, p]) / min(age, _short_span(j, ring))
                features[k] += (math.log(short[j, p] + _SILENCE) - features[k]) / min(age, ring)
                out[t, k] = features[k]
        for i in range(len(pairs)):
            p, q, k, total = pairs[i, 0], pairs[i, 1], levels * n + i, 0.0
            if not math.isnan(out[t, p] + out[t, q]):
                age = min(counts[p], counts[q]) - 1
                for j in range(levels):
                    product = details[j, p] * details[j, q]
                    short[j, n + i] += (product - short[j, n + i]) / min(age, _short_span(j, ring))
                    sizes = math.sqrt(short[j, p] + _SILENCE) * math.sqrt(short[j, q] + _SILENCE)
                    total += min(max(short[j, n + i] / sizes, -1.0), 1.0) / levels
                features[k] += (total - features[k]) / min(age, ring)
                out[t, k] = features[k]
    return out


@jit
def _short_span(level: int, ring: int) -> float:
    """Long enough to hold half a cycle of the level, and to steady the logarithm."""
    return max(2.0, min(1 << level, ring // 4))
