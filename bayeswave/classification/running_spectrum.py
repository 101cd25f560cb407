"""Running estimates of the local wavelet spectrum and coherence, from a row and its past.

For the causal Haar details d[j, p] of level j and channel p, the features are

    log energy[j, p] = long mean of log(short mean of d[j, p]^2)
    coherence[p, q]  = long mean of the average over j of the short correlation of d[j, p], d[j, q]

Both means are exponentially weighted. The long one is taken on the log scale, so that a loud
stretch is forgotten as quickly as a quiet one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import inlined, jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array

# The number of pairs grows quadratically, so beyond this many channels only neighbours are paired.
_MAX_CHANNELS_FOR_ALL_PAIRS = 8
# This is added to each energy, so that a stuck sensor has a finite log. Channels have variance 1.
_ENERGY_FLOOR = 1e-8


class _RunningMeans(NamedTuple):
    """What the running spectrum carries from one row to the next. It is updated in place.

    Attributes
    ----------
    smooths
        Over (level, slot, channel): a ring buffer of each level's input, which is the smooth of the
        level before. Its number of slots is also the span of the long means.
    short_means
        Over (level, channel and then pair): the short means of the details' squares and products.
    features
        The long means.
    counts
        How many values each channel has had. One further entry holds the ring buffer's next slot.
    """

    smooths: Array
    short_means: Array
    features: Array
    counts: Array


@storable
@dataclass(frozen=True, eq=False)
class RunningSpectrum:
    """Computes each row's features: log energies by level and channel, and then coherences."""

    channels: int
    levels: int

    @property
    def pairs(self) -> Array:
        """Over (pair, 2): the pairs of channels whose coherence is a feature."""
        if self.channels > _MAX_CHANNELS_FOR_ALL_PAIRS:
            return np.arange(self.channels - 1)[:, None] + np.arange(2)
        return np.ascontiguousarray(np.transpose(np.triu_indices(self.channels, 1)))

    @property
    def size(self) -> int:
        """The number of features."""
        return self.levels * self.channels + len(self.pairs)

    def initial_state(self) -> list[Array]:
        """The state before any row, as a plain list that a stream can save."""
        state = _RunningMeans(
            smooths=np.zeros((self.levels, 2 ** (self.levels - 1), self.channels)),
            short_means=np.zeros((self.levels, self.channels + len(self.pairs))),
            features=np.zeros(self.size),
            counts=np.zeros(self.channels + 1),
        )
        return list(state)

    def advance(self, state: list[Array], rows: Array) -> Array:
        """The features of further rows, over (row, feature). It updates `state`.

        A channel's features are NaN where it is missing, and at its first observed value.
        """
        return _advance(_RunningMeans(*state), self.pairs, rows)

    def features_of(self, signal: Array) -> Array:
        """The features of a whole signal, over (row, feature)."""
        return self.advance(self.initial_state(), np.ascontiguousarray(signal))


@jit
def _advance(state: _RunningMeans, pairs: Array, rows: Array) -> Array:
    """The compiled body of `RunningSpectrum.advance`."""
    levels, slots, channels = state.smooths.shape
    counts = state.counts
    out = np.full((len(rows), len(state.features)), np.nan)
    details = np.empty((levels, channels))
    for t in range(len(rows)):
        slot = int(counts[channels])
        counts[channels] = (slot + 1) % slots
        for p in range(channels):
            _update_details(state, rows[t, p], p, slot, details)
            if math.isnan(rows[t, p]):
                continue
            counts[p] += 1
            if counts[p] > 1:
                _update_energies(state, details, p, out[t])
        for pair in range(len(pairs)):
            p, q = pairs[pair, 0], pairs[pair, 1]
            both_have_energies = not math.isnan(out[t, p] + out[t, q])
            if both_have_energies:
                _update_coherence(state, details, pair, p, q, out[t])
    return out


@inlined
def _update_details(state: _RunningMeans, value: float, p: int, slot: int, details: Array) -> None:
    """Pass channel p's new value down the Haar pyramid, and write its detail at each level.

    A missing value is replaced by the one before it. The first value stands for all of the past.
    """
    smooths = state.smooths
    levels, slots, _ = smooths.shape
    if math.isnan(value):
        value = smooths[0, slot - 1, p]
    elif state.counts[p] == 0:
        for j in range(levels):
            for i in range(slots):
                smooths[j, i, p] = value
    for j in range(levels):
        earlier = smooths[j, slot - (1 << j), p]  # a negative index wraps round the ring
        smooths[j, slot, p] = value
        details[j, p] = (value - earlier) / 2
        value = (value + earlier) / 2


@inlined
def _update_energies(state: _RunningMeans, details: Array, p: int, out: Array) -> None:
    """Update channel p's log energy at each level, and copy it into the row's features, `out`."""
    levels, long_span, channels = state.smooths.shape
    short_means, features = state.short_means, state.features
    # Until a mean has had as many details as its span, it is their plain average.
    count = state.counts[p] - 1
    for j in range(levels):
        short_span = _short_span(j, long_span)
        short_means[j, p] += (details[j, p] ** 2 - short_means[j, p]) / min(count, short_span)
        log_energy = math.log(short_means[j, p] + _ENERGY_FLOOR)
        k = j * channels + p
        features[k] += (log_energy - features[k]) / min(count, long_span)
        out[k] = features[k]


@inlined
def _update_coherence(
    state: _RunningMeans, details: Array, pair: int, p: int, q: int, out: Array
) -> None:
    """Update the coherence of the pair (p, q), and copy it into the row's features, `out`."""
    levels, long_span, channels = state.smooths.shape
    short_means, features = state.short_means, state.features
    count = min(state.counts[p], state.counts[q]) - 1
    column = channels + pair
    coherence = 0.0
    for j in range(levels):
        short_span = _short_span(j, long_span)
        product = details[j, p] * details[j, q]
        short_means[j, column] += (product - short_means[j, column]) / min(count, short_span)
        sd_p = math.sqrt(short_means[j, p] + _ENERGY_FLOOR)
        sd_q = math.sqrt(short_means[j, q] + _ENERGY_FLOOR)
        correlation = short_means[j, column] / (sd_p * sd_q)
        coherence += min(max(correlation, -1.0), 1.0) / levels
    k = levels * channels + pair
    features[k] += (coherence - features[k]) / min(count, long_span)
    out[k] = features[k]


@inlined
def _short_span(j: int, long_span: int) -> float:
    """The span of the short mean at level j + 1: half of that level's shortest period.

    It is at most a quarter of the long span, and at least 2 rows, which steadies the logarithm.
    """
    return max(2.0, min(1 << j, long_span // 4))
