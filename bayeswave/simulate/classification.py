"""The signals on which chapter 3 of Wilson's thesis tests classifiers (section 3.3).

A signal has three channels, and switches between three classes. Each class is a regime of a vector
ARMA process: correlated white noise ("gaussian"), a moving average ("vma") or an autoregression
("var").
"""

import numpy as np
import pandas as pd

from bayeswave.core.checks import check_choice, check_count, check_number
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.simulate.switching import (
    IDENTITY,
    VarmaRegime,
    draw_regime_path,
    simulate_varma,
    symmetric,
)

_CLASS_COUNT = 3
# For each process, the regime of each class.
_CLASS_REGIMES = {
    "gaussian": [
        VarmaRegime(symmetric(1, 0, 0.3, 0.7)),
        VarmaRegime(symmetric(1, 0.6, 0.1, -0.4)),
        VarmaRegime(symmetric(1, -0.5, -0.2, 0.1)),
    ],
    "vma": [
        VarmaRegime(IDENTITY, ma=[symmetric(1, 0, 0.6, 0.3), symmetric(1, 0.2, 0.9, 0.5)]),
        VarmaRegime(IDENTITY, ma=[symmetric(1, -0.7, -0.3, 0.4), symmetric(1, 0.9, -0.3, 0)]),
        VarmaRegime(IDENTITY, ma=[symmetric(1, -0.4, 0.2, -0.6), symmetric(1, 0.1, -0.5, -0.3)]),
    ],
    "var": [
        VarmaRegime(
            symmetric(3, 0.3, 0.9, 1.4),
            ar=[symmetric([0.2, 0.5, 0], 0.3, 0, 0), symmetric([0.6, -0.3, 0], -0.1, 0, 0)],
        ),
        VarmaRegime(
            symmetric([2, 1.8, 2], 1.3, 0.4, 0.3),
            ar=[symmetric([0, 0.4, 0.4], 0, 0, -0.4), symmetric([0, -0.6, 0.3], 0, 0, 0.2)],
        ),
        VarmaRegime(
            symmetric([5, 4.5, 3.5], 3.3, 2.5, 2.8),
            ar=[symmetric([-0.1, 0, -0.5], 0, 0.4, 0), symmetric([0.2, 0, -0.3], 0, -0.2, 0)],
        ),
    ],
}
# For each scenario, the number of rows in each segment of one class.
_SEGMENT_LENGTHS = {1: [100] * 9 + [124], 2: [100, 300, 100, 300, 100, 124], 3: [300] * 6 + [248]}


def class_training(
    process: str = "gaussian", *, seed: Seed = None
) -> tuple[list[pd.DataFrame], list[pd.Series]]:
    """Simulate ten labelled training signals of 256 rows, as in Wilson's chapter 3.

    Two signals belong wholly to each of the three classes. The other four pass through all three
    classes, in a random order.

    Parameters
    ----------
    process
        ``"gaussian"`` (white noise), ``"vma"`` (a moving average) or ``"var"`` (an autoregression).
    seed
        Fixes the random numbers.

    Returns
    -------
    signals : list of pandas.DataFrame
        The signals, each over (time, channel).
    labels : list of pandas.Series
        The class of each row, from 1 to 3.
    """
    check_choice("process", process, _CLASS_REGIMES)
    rng = np.random.default_rng(resolve_seed(seed))
    single_class_paths = [np.full(256, regime) for regime in (0, 0, 1, 1, 2, 2)]
    mixed_paths = [np.repeat(rng.permutation(_CLASS_COUNT), [85, 85, 86]) for _ in range(4)]
    paths = single_class_paths + mixed_paths
    signals = [simulate_varma(_CLASS_REGIMES[process], path, rng) for path in paths]
    labels = [pd.Series(path + 1) for path in paths]
    return signals, labels


def class_scenario(
    process: str = "gaussian", scenario: int = 1, *, seed: Seed = None
) -> tuple[pd.DataFrame, pd.Series]:
    """Simulate a test signal of Wilson's chapter 3, which switches between three classes.

    Parameters
    ----------
    process
        ``"gaussian"`` (white noise), ``"vma"`` (a moving average) or ``"var"`` (an autoregression).
    scenario
        The class changes every 100 rows in scenario 1, and every 300 in scenario 3. Scenario 2
        mixes both lengths. The signal has 1,024 rows, or 2,048 in scenario 3.
    seed
        Fixes the random numbers.

    Returns
    -------
    x : pandas.DataFrame
        The signal, over (time, channel).
    labels : pandas.Series
        The class of each row, from 1 to 3.
    """
    check_choice("process", process, _CLASS_REGIMES)
    check_count("scenario", scenario)
    check_number("scenario", scenario, at_most=3)
    rng = np.random.default_rng(resolve_seed(seed))
    path = draw_regime_path(_CLASS_COUNT, _SEGMENT_LENGTHS[scenario], rng)
    signal = simulate_varma(_CLASS_REGIMES[process], path, rng)
    return signal, pd.Series(path + 1, name="label")
