"""The coherence classifier within one window, and the moving of that window.

It follows sections 3.2 and 3.6 of Wilson's thesis, whose equations are cited by number. Within a
window, the Haar periodogram is smoothed over time and gives the coherence rho of each pair of
channels at each level. Under each class, the values z = arctanh(rho) are independent normals. The
window moves one row at a time, so a row lies in many windows, whose probabilities are combined.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.spectra.periodogram import MIN_EIGENVALUE, floor_eigenvalues

#: The ways to combine the probabilities that a row gets from its windows.
COMBINATIONS = ("mean", "median", "centre")
# Coherences are clipped to this size, so that Fisher's z is finite for copied channels.
_MAX_COHERENCE = 0.9999


class DiscriminantFields(NamedTuple):
    """The fields of a `Discriminant`, in a form that compiled code can read."""

    indices: Array
    means: Array
    variances: Array
    mixing: Array
    smoothing: int


@storable
@dataclass(frozen=True, eq=False)
class Discriminant:
    """The coherences that separate the classes best, and each class's normal model of their z.

    Attributes
    ----------
    indices
        Over (index, 3): the level and the two channels of each coherence, all counted from 0.
    means, variances
        The moments of Fisher's z, over (class, index).
    mixing
        The matrix over (level, level) that turns the smoothed periodogram into the spectrum. It is
        the identity, or the inverse of the autocorrelation wavelets' inner products.
    smoothing
        The half-width of the periodogram's running mean.
    """

    indices: Array
    means: Array
    variances: Array
    mixing: Array
    smoothing: int

    def probabilities(self, details: Array) -> Array:
        """Probabilities over (row, class), from a window's details over (level, row, channel)."""
        z = fisher_z(details, self.indices, self.mixing, self.smoothing, 0)
        return _class_probabilities(z, self.means, self.variances)

    def as_tuple(self) -> DiscriminantFields:
        """The argument that `run_windows` takes."""
        return DiscriminantFields(
            self.indices, self.means, self.variances, self.mixing, self.smoothing
        )


class WindowState(NamedTuple):
    """What the moving window carries from one row to the next. It is updated in place.

    Attributes
    ----------
    smooths, details
        The window's Haar transform over (level, row, channel). `smooths[0]` holds the rows.
    votes
        Over (slot, window, class): the probabilities that each row has had from its windows. Row t
        has the slot t modulo the window's length. Only a median needs each window's vote, and
        otherwise the second axis has one entry, their weighted sum.
    counts
        The number of windows that have voted in each slot.
    """

    smooths: Array
    details: Array
    votes: Array
    counts: Array


@jit
def fisher_z(details: Array, indices: Array, mixing: Array, smoothing: int, start: int) -> Array:
    """Fisher's z of the coherence (equation 2.4.6) over (index, row), for the rows from `start`.

    `details` is over (level, row, channel). `Discriminant` describes the next three arguments.
    """
    levels = len(details)
    wanted = np.zeros(levels, dtype=np.bool_)
    for i in range(len(indices)):
        wanted[indices[i, 0]] = True
    spectrum = _smoothed_spectrum(details, wanted, mixing, smoothing, start)
    is_corrected = np.count_nonzero(mixing) > levels
    if is_corrected:  # the correction can leave a matrix that is not positive definite
        for level in np.flatnonzero(wanted):
            floor_eigenvalues(spectrum[level], MIN_EIGENVALUE)

    rows = spectrum.shape[1]
    z = np.empty((len(indices), rows))
    for i in range(len(indices)):
        j, p, q = indices[i]
        for t in range(rows):
            variance_product = max(spectrum[j, t, p, p] * spectrum[j, t, q, q], MIN_EIGENVALUE**2)
            rho = spectrum[j, t, p, q] / math.sqrt(variance_product)
            rho = min(max(rho, -_MAX_COHERENCE), _MAX_COHERENCE)
            z[i, t] = 0.5 * math.log((1 + rho) / (1 - rho))
    return z


@jit
def _smoothed_spectrum(
    details: Array, wanted: Array, mixing: Array, smoothing: int, start: int
) -> Array:
    """`mixing` times the periodogram's running mean, over (level, row, channel, channel).

    It covers the rows from `start`, and is left at zero for levels that are not `wanted`.
    """
    levels, size, channels = details.shape
    rows = size - start
    width = 2 * smoothing + 1
    spectrum = np.zeros((levels, rows, channels, channels))
    cumulative = np.zeros(rows + width)
    mirrored = _mirrored_rows(start - smoothing, size + smoothing, size)
    for source in range(levels):
        is_needed = False
        for level in range(levels):
            is_needed |= wanted[level] and mixing[level, source] != 0
        if not is_needed:
            continue
        for p in range(channels):
            for q in range(p + 1):
                total = 0.0
                for i in range(len(mirrored)):
                    total += details[source, mirrored[i], p] * details[source, mirrored[i], q]
                    cumulative[i + 1] = total
                for level in range(levels):
                    weight = mixing[level, source] / width
                    if not wanted[level] or weight == 0:
                        continue
                    for t in range(rows):
                        spectrum[level, t, p, q] += weight * (cumulative[t + width] - cumulative[t])
                        spectrum[level, t, q, p] = spectrum[level, t, p, q]
    return spectrum


@jit
def _mirrored_rows(start: int, stop: int, size: int) -> Array:
    """The rows from `start` to `stop`, reflected at both ends into a window of `size` rows."""
    rows = np.arange(start, stop)
    period = max(2 * size - 2, 1)
    for i in range(len(rows)):
        while not 0 <= rows[i] < size:
            rows[i] = -rows[i] if rows[i] < 0 else period - rows[i]
    return rows


@jit
def _class_probabilities(z: Array, means: Array, variances: Array) -> Array:
    """Bayes' rule with equal priors (equation 2.4.8), over (row, class)."""
    indices, rows = z.shape
    classes = len(means)
    out = np.zeros((rows, classes))  # it holds the log likelihoods first
    for c in range(classes):
        for i in range(indices):
            log_sd = 0.5 * math.log(variances[c, i])
            half_precision = 0.5 / variances[c, i]
            for t in range(rows):
                out[t, c] -= log_sd + half_precision * (z[i, t] - means[c, i]) ** 2
    for t in range(rows):
        largest = -np.inf
        for c in range(classes):
            largest = max(largest, out[t, c])
        total = 0.0
        for c in range(classes):
            out[t, c] = math.exp(out[t, c] - largest)
            total += out[t, c]
        for c in range(classes):
            out[t, c] /= total
    return out


@jit
def _slide(smooths: Array, details: Array, row: Array) -> None:
    """Move a window's periodic Haar transform on by one row.

    The filters look forward. So the coefficients only shift, except for the last 2^level of each
    level, which reach the new row or wrap round to the window's start.
    """
    levels, size, channels = details.shape
    for values in (smooths.reshape(-1), details.reshape(-1)):
        for i in range(len(values) - channels):
            values[i] = values[i + channels]
    smooths[0, -1] = row
    for j in range(levels):
        step = 1 << j
        for t in range(max(0, size - 2 * step), size):
            later = t + step - size if t + step >= size else t + step
            for p in range(channels):
                first = smooths[j, t, p] * 0.5**0.5
                second = smooths[j, later, p] * 0.5**0.5
                smooths[j + 1, t, p] = first + second
                details[j, t, p] = first - second


@jit
def combine_votes(votes: Array, count: int) -> Array:
    """One row's class probabilities, from its slot of `WindowState.votes` and `counts`."""
    out = votes[0].copy()
    takes_median = len(votes) > 1
    if takes_median:
        for c in range(len(out)):
            out[c] = np.median(votes[:count, c]) + 1e-300  # every class's median could be zero
    return out / out.sum()


@jit
def run_windows(
    rows: Array,
    received: int,
    returned: int,
    delay: int,
    state: WindowState,
    model: DiscriminantFields,
    weights: Array,
) -> Array:
    """Move the window over further rows, and return the probabilities of those that become final.

    The stream has `received` and `returned` these numbers of rows before. A row is final once
    `delay` later rows have come. `weights` holds the weight of a vote by the row's place in the
    window.
    """
    votes, counts = state.votes, state.counts
    size = len(weights)
    classes = len(model.means)
    takes_median = votes.shape[1] > 1
    out = np.empty((max(0, received + len(rows) - delay - returned), classes))
    for newest in range(received, received + len(rows)):
        _slide(state.smooths, state.details, rows[newest - received])
        # Only the window's last delay + 1 rows can still take a vote.
        oldest = newest - delay
        z = fisher_z(state.details, model.indices, model.mixing, model.smoothing, size - 1 - delay)
        probabilities = _class_probabilities(z, model.means, model.variances)
        # The first windows are padded with zeros. Their votes are dropped once a full one comes.
        is_first_full_window = newest == size - 1
        for t in range(max(oldest, returned), newest + 1):
            slot = t % size
            place = size - 1 - (newest - t)
            if t == newest or is_first_full_window:
                counts[slot] = 0
                votes[slot, 0] = 0.0
            for c in range(classes):
                if takes_median:
                    votes[slot, counts[slot], c] = probabilities[t - oldest, c]
                else:
                    votes[slot, 0, c] += weights[place] * probabilities[t - oldest, c]
            counts[slot] += 1
        if oldest >= returned:
            out[oldest - returned] = combine_votes(votes[oldest % size], counts[oldest % size])
    return out
