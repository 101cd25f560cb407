"""The cosines and sines from which every season and cycle is built."""

import numpy as np

from bayeswave.core.typing import Array


def paired_waves(angles: Array) -> Array:
    """From angles over (row, harmonic): each harmonic's cosine and then its sine, as columns."""
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(angles), -1)


def cosines_then_sines(phase: Array, harmonics: Array) -> Array:
    """Columns of cos(2 pi k phase) for each k among the `harmonics`, and then of the sines."""
    angles = 2 * np.pi * np.outer(phase, harmonics)
    return np.hstack([np.cos(angles), np.sin(angles)])
