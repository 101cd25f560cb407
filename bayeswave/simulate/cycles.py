"""Series with a known trend and a known seasonal component, for testing decompositions."""

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_count
from bayeswave.core.sampling import Seed, resolve_seed


def two_cycles(length: int = 4096) -> tuple[pd.Series, pd.DataFrame]:
    """Add a slow sine wave to a fast triangular wave (Arino, Morettin and Vidakovic).

    The sine has 4 cycles and the triangular wave has 32. Both have amplitude 1. There is no noise.

    Parameters
    ----------
    length
        How many rows.

    Returns
    -------
    y : pandas.Series
        The series.
    truth : pandas.DataFrame
        The sine as `trend`, and the triangular wave as `seasonal`.

    Examples
    --------
    >>> y, truth = bw.simulate.two_cycles()
    >>> list(truth)
    ['trend', 'seasonal']
    """
    check_count("length", length)
    time = np.arange(length) / length
    sine = np.sin(8 * np.pi * time)
    position_in_cycle = 32 * time % 1
    triangular_wave = 4 * abs(position_in_cycle - 0.5) - 1
    truth = pd.DataFrame({"trend": sine, "seasonal": triangular_wave})
    return truth.sum(axis=1).rename("y"), truth


def trend_and_season(length: int = 480, *, seed: Seed = None) -> tuple[pd.Series, pd.DataFrame]:
    """Simulate monthly values as a trend, plus a changing season, plus standard normal noise.

    The trend is a rising line plus two slow sine waves. The season is an annual wave that grows and
    drifts in phase, plus a half-yearly wave that fades. All four waves have random phases.

    Parameters
    ----------
    length
        How many months.
    seed
        Fixes the random numbers.

    Returns
    -------
    y : pandas.Series
        The series.
    truth : pandas.DataFrame
        The components `trend` and `seasonal`.

    Examples
    --------
    >>> y, truth = bw.simulate.trend_and_season(seed=0)
    >>> round(float((y - truth.sum(axis=1)).std()))
    1
    """
    check_count("length", length)
    rng = np.random.default_rng(resolve_seed(seed))
    month = np.arange(length)
    time = month / length
    phases = rng.uniform(0, 2 * np.pi, 4)
    trend = 50 + 30 * time + 6 * np.sin(5 * time + phases[0]) + 3 * np.sin(month / 15 + phases[1])
    annual = (2 + 3 * time) * np.sin(np.pi * month / 6 + phases[2] + time)
    half_yearly = 2 * (1 - time) * np.sin(np.pi * month / 3 + phases[3])
    index = pd.date_range("1980-01", periods=length, freq="MS")
    truth = pd.DataFrame({"trend": trend, "seasonal": annual + half_yearly}, index)
    return (truth.sum(axis=1) + rng.normal(size=length)).rename("y"), truth
