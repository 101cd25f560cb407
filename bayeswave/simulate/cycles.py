"""Series made of known components."""

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_count
from bayeswave.core.sampling import Seed, resolve_seed


def two_cycles(length: int = 4096) -> tuple[pd.Series, pd.DataFrame]:
    """Four sine waves plus a saw of 32 teeth, without noise (Arino, Morettin and Vidakovic).

    Parameters
    ----------
    length
        How many rows.

    Returns
    -------
    y : pandas.Series
        The series.
    truth : pandas.DataFrame
        The sine as `trend`, and the saw as `seasonal`.

    Examples
    --------
    >>> y, truth = bw.simulate.two_cycles()
    >>> list(truth)
    ['trend', 'seasonal']
    """
    check_count("length", length)
    time = np.arange(length) / length
    truth = pd.DataFrame(
        {"trend": np.sin(8 * np.pi * time), "seasonal": 4 * abs(32 * time % 1 - 0.5) - 1}
    )
    return truth.sum(axis=1).rename("y"), truth


def trend_and_season(length: int = 480, *, seed: Seed = None) -> tuple[pd.Series, pd.DataFrame]:
    """Monthly values: a wandering trend, a season that changes in size and shape, and unit noise.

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
        Its `trend` and `seasonal`.

    Examples
    --------
    >>> y, truth = bw.simulate.trend_and_season(seed=0)
    >>> round(float((y - truth.sum(axis=1)).std()))
    1
    """
    check_count("length", length)
    rng, month = np.random.default_rng(resolve_seed(seed)), np.arange(length)
    time, phases = month / length, rng.uniform(0, 2 * np.pi, 4)
    trend = 50 + 30 * time + 6 * np.sin(5 * time + phases[0]) + 3 * np.sin(month / 15 + phases[1])
    seasonal = (2 + 3 * time) * np.sin(np.pi * month / 6 + phases[2] + time)
    seasonal += 2 * (1 - time) * np.sin(np.pi * month / 3 + phases[3])
    index = pd.date_range("1980-01", periods=length, freq="MS")
    truth = pd.DataFrame({"trend": trend, "seasonal": seasonal}, index)
    return (truth.sum(axis=1) + rng.normal(size=length)).rename("y"), truth
