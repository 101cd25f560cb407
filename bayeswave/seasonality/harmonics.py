"""The cosines and sines from which every season and cycle is built."""

import numpy as np

from bayeswave.core.typing import Array


def paired_waves(angles: Array) -> Array:
    """Make the columns cos, sin, cos, sin, ... from angles in radians over (row, harmonic)."""
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(angles), -1)


def cosines_then_sines(phase: Array, harmonics: Array) -> Array:
    """Make a column cos(2 pi k phase) for each k in `harmonics`, followed by the sines' columns."""
    angles = 2 * np.pi * np.outer(phase, harmonics)
    return np.hstack([np.cos(angles), np.sin(angles)])
