"""The series and gaps on which Wilson's thesis tests imputation (sections 4.4 and 4.7)."""

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_choice, check_count, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array
from bayeswave.simulate.locally_stationary import from_spectrum
from bayeswave.simulate.switching import (
    IDENTITY,
    VarmaRegime,
    channel_frame,
    draw_regime_path,
    simulate_varma,
    symmetric,
)
from bayeswave.spectra.periodogram import nearest_positive_definite

# The regimes of each vector ARMA process.
_REGIMES = {
    "varma": [
        VarmaRegime(
            IDENTITY,
            ar=[symmetric([0.4, 0.3, -0.2], 0.1, -0.2, -0.3)],
            ma=[symmetric(1, 0.8, 0.4, 0.1)],
        ),
        VarmaRegime(
            3 * IDENTITY,
            ar=[symmetric([-0.3, -0.3, 0.2], -0.2, 0.3, 0.1)],
            ma=[symmetric(1, -0.6, 0.3, -0.3)],
        ),
        VarmaRegime(
            3 * IDENTITY,
            ar=[symmetric([-0.6, 0.2, 0.5], 0.4, 0.1, 0.3)],
            ma=[symmetric(1, 0.2, -0.7, 0.6)],
        ),
    ],
    "var": [
        VarmaRegime(
            symmetric(1, 0.2, 0, 0.1),
            ar=[
                symmetric([0.3, 0.4, -0.1], 0.2, -0.2, -0.2),
                symmetric([0.4, -0.4, -0.2], -0.2, 0.3, 0.1),
            ],
        ),
        VarmaRegime(
            symmetric(5, 1.2, 2, 1.5),
            ar=[symmetric([0.2, 0.4, 0.2], -0.2, 0, -0.2), symmetric([-0.1, -0.4, 0.3], 0, 0, 0.3)],
        ),
    ],
    "vma": [
        VarmaRegime(
            2 * IDENTITY,
            ma=[
                symmetric(1, 0.5, -0.2, 0.3),
                symmetric(1, -0.4, 0.2, -0.6),
                symmetric(1, 0.1, -0.5, -0.3),
            ],
        )
    ],
}
# For each of the two regimes of the process "mvlsw", the spectral matrix at levels 1 to 5.
_MVLSW_SPECTRA = [
    [
        symmetric(0, 5, 0, 0),
        symmetric(0, -6, 0, -6),
        symmetric(0, 0, 2, 0),
        symmetric(0, 0, -4, 0),
        symmetric(0, -4, 0, 0),
    ],
    [
        symmetric(0, -5, 0, 0),
        symmetric(0, 6, 0, 6),
        symmetric(0, 0, 8, 0),
        symmetric(0, 0, 4, 0),
        symmetric(0, 4, 0, 0),
    ],
]
# For each process, the number of rows in each segment of one regime.
_SEGMENT_LENGTHS = {
    "varma": [100] * 4 + [112],
    "var": [150, 150, 212],
    "mvlsw": [150, 150, 212],
    "vma": [512],
}

# The patterns of gaps are made for series of this length, and repeat in longer ones.
_PATTERN_ROWS = 512
# A chunk or a burst is this many rows long.
_GAP_ROWS = 20
# No chunk or burst begins within this many rows of the start, and no chunk ends so near the end.
_MARGIN_ROWS = 30
# This many rows lie between one burst and the next. The first burst begins by this row too.
_ROWS_BETWEEN_BURSTS = 70
_BURST_COUNT = 5


def imputation_process(
    process: str = "varma", *, seed: Seed = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate three channels of 512 rows from a process of Wilson's chapter 4.

    The thesis gives the ``mvlsw`` spectrum a zero diagonal, so it is not positive semidefinite.
    Here its negative eigenvalues are raised to zero.

    Parameters
    ----------
    process
        ``"varma"`` changes its regime every 100 rows. ``"var"`` and ``"mvlsw"``, a multivariate
        locally stationary wavelet process, do so every 150 rows. ``"vma"`` is stationary.
    seed
        Fixes the random numbers.

    Returns
    -------
    x : pandas.DataFrame
        The series, over (time, channel).
    sd : pandas.DataFrame
        The sd by which the thesis scales the error of each imputed value. It is the sd of the
        innovations, or for ``"mvlsw"`` the root of the spectrum summed over its levels.
    """
    check_choice("process", process, _SEGMENT_LENGTHS)
    rng = np.random.default_rng(resolve_seed(seed))
    if process == "mvlsw":
        spectra = nearest_positive_definite(np.array(_MVLSW_SPECTRA), 0.0)
        path = draw_regime_path(len(spectra), _SEGMENT_LENGTHS[process], rng)
        spectrum = spectra[path].swapaxes(0, 1)  # (level, time, channel, channel)
        x = channel_frame(from_spectrum(spectrum, seed=rng))
        variance = np.einsum("jtpp->tp", spectrum)  # the diagonal, summed over the levels
    else:
        regimes = _REGIMES[process]
        path = draw_regime_path(len(regimes), _SEGMENT_LENGTHS[process], rng)
        x = simulate_varma(regimes, path, rng)
        variance = np.array([np.diag(regime.noise_covariance) for regime in regimes])[path]
    return x, channel_frame(np.sqrt(variance))


def gaps(
    shape: tuple[int, int],
    pattern: str = "random",
    share: float = 0.1,
    *,
    channel: int | None = None,
    seed: Seed = None,
) -> Array:
    """Draw a mask of values to hide, in one of the patterns of Wilson's chapter 4.

    Parameters
    ----------
    shape
        The numbers of rows and channels.
    pattern
        ``"random"`` hides a `share` of the rows. ``"chunks"`` hides 20 consecutive rows.
        ``"bursts"`` hides about half the rows of five 20-row stretches that lie 70 rows apart. A
        longer series is cut into equal parts of at least 512 rows, and each gets the pattern.
    share
        The share of rows to hide at random.
    channel
        The position of the one channel to hide values in. By default all channels are hidden.
    seed
        Fixes the random numbers.

    Returns
    -------
    numpy.ndarray
        The mask over (time, channel), which is True where a value is to be hidden.

    Examples
    --------
    >>> int(bw.simulate.gaps((512, 3), "chunks", channel=0, seed=0).sum())
    20
    """
    check_choice("pattern", pattern, ("random", "chunks", "bursts"))
    check_number("share", share, at_least=0, below=1)
    check_count("The number of rows", shape[0], 1 if pattern == "random" else 100)
    if channel is not None and not 0 <= channel < shape[1]:
        raise InputError(f"channel must be from 0 to {shape[1] - 1}, not {channel!r}.")
    rng = np.random.default_rng(resolve_seed(seed))
    hidden_rows = np.zeros(shape[0], dtype=bool)
    # Each stretch is a view, so writing to it fills `hidden_rows`.
    for stretch in np.array_split(hidden_rows, max(1, len(hidden_rows) // _PATTERN_ROWS)):
        length = len(stretch)
        if pattern == "random":
            stretch[rng.choice(length, round(share * length), replace=False)] = True
        elif pattern == "chunks":
            start = rng.integers(_MARGIN_ROWS, length - _MARGIN_ROWS - _GAP_ROWS)
            stretch[start : start + _GAP_ROWS] = True
        else:
            stretch[:] = _draw_bursts(length, rng)

    if channel is None:
        hidden_channels = np.ones(shape[1], dtype=bool)
    else:
        hidden_channels = np.arange(shape[1]) == channel
    return hidden_rows[:, None] & hidden_channels


def _draw_bursts(length: int, rng: np.random.Generator) -> Array:
    """Draw a mask of evenly spaced bursts, within which each row is hidden with probability 1/2."""
    period = _GAP_ROWS + _ROWS_BETWEEN_BURSTS
    start = rng.integers(_MARGIN_ROWS, _ROWS_BETWEEN_BURSTS + 1)
    burst, row_in_period = np.divmod(np.arange(length) - start, period)
    is_in_burst = (burst >= 0) & (burst < _BURST_COUNT) & (row_in_period < _GAP_ROWS)
    return is_in_burst & (rng.random(length) < 0.5)
