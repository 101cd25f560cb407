"""Vector ARMA processes of three channels whose parameters switch between regimes.

With the matrices of the regime that is in force at time t,

    x[t] = sum_k AR_k x[t - k] + e[t] + sum_k MA_k e[t - k],    e[t] ~ N(0, noise_covariance).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array

_CHANNELS = 3
# No regime has an AR or MA order above this.
_MAX_LAG = 3
# This many rows are simulated in the first regime and discarded, so that the start is forgotten.
_BURN_IN = 50

IDENTITY = np.eye(_CHANNELS)


class VarmaRegime(NamedTuple):
    """The parameters of one regime. `ar` and `ma` hold a matrix for each lag, from lag 1."""

    noise_covariance: Array
    ar: Sequence[Array] = ()
    ma: Sequence[Array] = ()


def symmetric(diagonal: float | list[float], m12: float, m13: float, m23: float) -> Array:
    """Build a symmetric 3 by 3 matrix from its diagonal and the entries above it."""
    return np.array([[0, m12, m13], [m12, 0, m23], [m13, m23, 0]]) + IDENTITY * diagonal


def draw_regime_path(regime_count: int, lengths: list[int], rng: np.random.Generator) -> Array:
    """Draw the regime of each row, numbered from 0, for segments of the given lengths.

    Each segment's regime is uniform over those that differ from the previous segment's.
    """
    shifts = rng.integers(1, max(regime_count, 2), len(lengths))
    start = rng.integers(regime_count)
    return np.repeat((start + np.cumsum(shifts)) % regime_count, lengths)


def simulate_varma(
    regimes: list[VarmaRegime], path: Array, rng: np.random.Generator
) -> pd.DataFrame:
    """Simulate the process over (time, channel), where row t is in ``regimes[path[t]]``."""
    path = np.r_[np.full(_BURN_IN, path[0]), path]
    cholesky_factors = np.linalg.cholesky([regime.noise_covariance for regime in regimes])
    standard_normals = rng.standard_normal((len(path), _CHANNELS, 1))
    innovations = (cholesky_factors[path] @ standard_normals)[..., 0]
    x = innovations.copy()
    for t in range(_MAX_LAG, len(path)):
        regime = regimes[path[t]]
        for lag, matrix in enumerate(regime.ar, 1):
            x[t] += matrix @ x[t - lag]
        for lag, matrix in enumerate(regime.ma, 1):
            x[t] += matrix @ innovations[t - lag]
    return channel_frame(x[_BURN_IN:])


def channel_frame(values: Array) -> pd.DataFrame:
    """Name the three channels of an array over (time, channel)."""
    return pd.DataFrame(values, columns=["x1", "x2", "x3"])
