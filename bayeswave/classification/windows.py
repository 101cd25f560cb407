"""The thesis's classifier within one window, and the moving of that window (sections 3.2, 3.6)."""

import math
from dataclasses import dataclass

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.spectra.periodogram import FLOOR, floor_eigenvalues

COMBINATIONS = ("mean", "median", "centre")
_MOST_COHERENT = 0.9999


@storable
@dataclass(frozen=True, eq=False)
class Discriminant:
    """The discriminative (level, channel, channel2), and each class's normal for their z.

    `mixing` turns the smoothed periodogram into the spectrum: the identity, or the inverse of A.
    """

    indices: Array
    means: Array
    variances: Array
    mixing: Array
    smoothing: int

    def probabilities(self, details: Array) -> Array:
        """(row, class) for one window's details over (level, row, channel)."""
        return _probabilities(
            fisher_z(details, self.indices, self.mixing, self.smoothing, 0),
            self.means,
            self.variances,
        )


@jit
def fisher_z(details: Array, indices: Array, mixing: Array, half: int, start: int) -> Array:
    """The transformed coherence (equation 2.4.6) over (index, row), for the rows from `start`."""
    levels, size, n = details.shape
    rows, wanted = size - start, np.zeros(levels, dtype=np.bool_)
    spectrum, running = np.zeros((levels, rows, n, n)), np.zeros(rows + 2 * half + 1)
    for i in range(len(indices)):
        wanted[indices[i, 0]] = True
    mirror = np.arange(start - half, size + half)
    for i in range(len(mirror)):
        while not 0 <= mirror[i] < size:
            mirror[i] = -mirror[i] if mirror[i] < 0 else max(2 * size - 2, 1) - mirror[i]
    for j in range(levels):
        needed = False
        for k in range(levels):
            needed |= wanted[k] and mixing[k, j] != 0
        for p in range(n if needed else 0):
            for q in range(p + 1):
                total = 0.0
                for i in range(len(mirror)):
                    total += details[j, mirror[i], p] * details[j, mirror[i], q]
                    running[i + 1] = total
                for k in range(levels):
                    weight = mixing[k, j] / (2 * half + 1)
                    for t in range(rows if wanted[k] and weight != 0 else 0):
                        spectrum[k, t, p, q] += weight * (running[t + 2 * half + 1] - running[t])
                        spectrum[k, t, q, p] = spectrum[k, t, p, q]
    if np.count_nonzero(mixing) > levels:
        for level in np.flatnonzero(wanted):
            floor_eigenvalues(spectrum[level], FLOOR)
    z = np.empty((len(indices), rows))
    for i in range(len(indices)):
        j, p, q = indices[i]
        for t in range(rows):
            rho = spectrum[j, t, p, q] / math.sqrt(
                max(spectrum[j, t, p, p] * spectrum[j, t, q, q], FLOOR**2)
            )
            rho = min(max(rho, -_MOST_COHERENT), _MOST_COHERENT)
            z[i, t] = 0.5 * math.log((1 + rho) / (1 - rho))
    return z


@jit
def _probabilities(z: Array, means: Array, variances: Array) -> Array:
    """Bayes' rule with equal priors (equation 2.4.8)."""
    out = np.zeros((z.shape[1], len(means)))
    for c in range(len(means)):
        for i in range(len(z)):
            constant, weight = 0.5 * math.log(variances[c, i]), 0.5 / variances[c, i]
            for t in range(z.shape[1]):
                out[t, c] -= constant + weight * (z[i, t] - means[c, i]) ** 2
    for t in range(len(out)):
        top, total = -np.inf, 0.0
        for c in range(len(means)):
            top = max(top, out[t, c])
        for c in range(len(means)):
            out[t, c] = math.exp(out[t, c] - top)
            total += out[t, c]
        for c in range(len(means)):
            out[t, c] /= total
    return out


@jit
def slide(smooths: Array, details: Array, row: Array) -> None:
    """Move a window's periodic Haar transform on by a row, recomputing only what it touches."""
    levels, size, n = details.shape
    for values in (smooths.reshape(-1), details.reshape(-1)):
        for i in range(len(values) - n):
            values[i] = values[i + n]
    smooths[0, -1] = row
    for j in range(levels):
        for t in range(max(0, size - (2 << j)), size):
            later = t + (1 << j) - (size if t + (1 << j) >= size else 0)
            for p in range(n):
                a, b = smooths[j, t, p] * 0.5**0.5, smooths[j, later, p] * 0.5**0.5
                smooths[j + 1, t, p], details[j, t, p] = a + b, a - b


@jit
def combined(votes: Array, count: int) -> Array:
    """One row's probabilities from its windows: their sum in one slot, or their median."""
    out = votes[0].copy()
    for c in range(len(out) if len(votes) > 1 else 0):
        out[c] = np.median(votes[:count, c]) + 1e-300
    return out / out.sum()


@jit
def run_windows(
    rows: Array,
    seen: int,
    first: int,
    delay: int,
    state: tuple[Array, Array, Array, Array],
    model: tuple[Array, Array, Array, Array, int],
    weights: Array,
) -> Array:
    """Take in rows after `seen` others. Returns those from `first` on that are `delay` old."""
    smooths, details, votes, counts = state
    indices, means, variances, mixing, half = model
    size = len(weights)
    out = np.empty((max(0, seen + len(rows) - delay - first), len(means)))
    for newest in range(seen, seen + len(rows)):
        slide(smooths, details, rows[newest - seen])
        z = fisher_z(details, indices, mixing, half, size - 1 - delay)
        found = _probabilities(z, means, variances)
        for t in range(max(newest - delay, first), newest + 1):
            place, slot = size - 1 - (newest - t), t % size
            # Windows padded with zeros serve only until the first full one comes.
            if t == newest or newest == size - 1:
                counts[slot] = 0
                votes[slot, 0] = 0.0
            for c in range(len(means)):
                if votes.shape[1] > 1:
                    votes[slot, counts[slot], c] = found[delay - newest + t, c]
                else:
                    votes[slot, 0, c] += weights[place] * found[delay - newest + t, c]
            counts[slot] += 1
        final = newest - delay
        if final >= first:
            out[final - first] = combined(votes[final % size], counts[final % size])
    return out
