"""The default priors of the forecaster's terms, as functions of the number of rows in a year.

Sizes are in units of the series' typical step, and durations are in rows. Each prior's centre
follows a power law::

    centre = its value for monthly rows * (rows a year / 12)^exponent

`case_studies/benchmarks/forecast_priors.py` estimates `DEFAULTS`, from the training parts of its
series alone. `size_priors` adapts them to the series at hand.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayeswave.forecasting.settings import PRIORS

#: The rows a year of a monthly series.
MONTHLY = 12.0
# The defaults were fitted to nothing coarser than yearly rows, and are not extrapolated.
_MIN_ROWS_A_YEAR = 1.0
# Nor were they fitted to anything finer than half-hourly rows.
_MAX_ROWS_A_YEAR = 17532.0


class Default(NamedTuple):
    """The power law of one prior's centre. For a proportion, all three fields describe its odds.

    Attributes
    ----------
    monthly
        The centre for monthly rows.
    exponent
        The exponent of the number of rows in a month.
    log_sd
        The prior sd of the log of the variable, or None if this table does not set one.
    """

    monthly: float
    exponent: float
    log_sd: float | None = None

    def centre(self, rows_a_year: float) -> float:
        """The prior's centre for a series with this many rows a year."""
        rows_a_month = float(np.clip(rows_a_year, _MIN_ROWS_A_YEAR, _MAX_ROWS_A_YEAR)) / MONTHLY
        return float(self.monthly * rows_a_month**self.exponent)


#: The fitted priors, by the key of the hyperparameter that each one sets.
DEFAULTS = {
    "power": Default(0.787, -0.06, 1.36),
    "sigma": Default(0.386, 0.05, 0.85),
    "memory_sd": Default(0.409, -0.12, 0.83),
    "memory_persistence": Default(12.7, -0.04, 1.76),
    "trend_level_sd": Default(0.0869, -0.25, 1.21),
    "trend_slope_sd": Default(0.0143, -1.08, 1.07),
    "trend_fading": Default(9.86, 0.42, 0.73),
    "drift_sd": Default(0.0696, -0.8, 0.84),
    "season_size": Default(0.414, 0.12, 1.59),
    "season_change": Default(0.0647, -0.12, 0.89),
    "season_growth_sd": Default(0.0234, -0.02, 0.87),
    "events_size": Default(4.12, -0.1),
    "events_outlier_rate_count": Default(0.211, 0.05),
    "events_shift_rate_count": Default(0.0666, -0.13),
    "events_episode_rate_count": Default(0.0311, 0.01),
    "noise_wander": Default(0.371, -0.11),
    "noise_season": Default(0.11, 0.16),
    "memory_share_sd": Default(0.244, 0.09),
}
# The mean time between disturbances, which are clusters of events: about 70 years for monthly rows,
# and 25 years for daily ones.
_CALM_ROWS = Default(800.0, 0.7)
# The mean length of a disturbance: about 4 yearly, 8 monthly, 20 daily or 50 hourly rows.
_DISTURBED_ROWS = Default(8.0, 0.28)
# The time constant of the drift's decay: about 37 yearly, 100 monthly, 400 daily or 1,400 hourly
# rows.
_DRIFT_DECAY_ROWS = Default(100.0, 0.4)
# These variables lie between 0 and 1, so their defaults are odds.
_PROPORTIONS = ("power", "memory_persistence")
# The hyperparameter that each key of the user's `priors` rescales.
_RESCALED_BY_USER = {
    "drift": "drift_sd",
    "season": "season_size",
    "weight_sd": "memory_share_sd",
    "noise_drift": "noise_wander",
    "slope_change": "trend_slope_sd",
    "season_change": "season_change",
}


def user_factor(user_priors: Mapping[str, float], key: str) -> float:
    """The ratio of the user's number for this key to its documented default, or 1 if none."""
    default = PRIORS[key]
    assert default is not None
    return user_priors.get(key, default) / default


def default_damping(rows_a_year: float) -> float:
    """The factor by which the drift shrinks at each step ahead."""
    return float(np.exp(-1 / _DRIFT_DECAY_ROWS.centre(rows_a_year)))


def default_numbers(rows_a_year: float, user_priors: Mapping[str, float]) -> dict[str, float]:
    """The terms' hyperparameters for this many rows a year, rescaled by the user's `priors`."""
    numbers = {}
    for key, default in DEFAULTS.items():
        centre = default.centre(rows_a_year)
        numbers[key] = centre / (1 + centre) if key in _PROPORTIONS else centre
        if default.log_sd is not None:
            numbers[f"{key}_log_sd"] = default.log_sd
    numbers["events_calm_rows"] = _CALM_ROWS.centre(rows_a_year)
    numbers["events_disturbed_rows"] = _DISTURBED_ROWS.centre(rows_a_year)
    for user_key, key in _RESCALED_BY_USER.items():
        numbers[key] *= user_factor(user_priors, user_key)
    return numbers
