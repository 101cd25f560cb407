"""The default priors of the forecaster's terms, in units of the series' typical step and of time.

`case_studies/benchmarks/forecast_priors.py` fits `DEFAULTS`, on training parts alone.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayeswave.forecasting.settings import PRIORS

MONTHLY = 12.0
# The defaults were fitted from yearly to half-hourly series, and stay level beyond those.
_FEWEST_ROWS_A_YEAR, _MOST_ROWS_A_YEAR = 1.0, 17532.0


class Default(NamedTuple):
    """A prior's typical value for monthly rows, and the sd of its log.

    For other rows that value is multiplied by (rows a year / 12) to the `exponent`. For a share,
    all three describe its odds.
    """

    monthly: float
    exponent: float
    log_sd: float | None = None

    def at(self, frequency: float) -> float:
        """The typical value, for so many rows in a month."""
        return float(self.monthly * frequency**self.exponent)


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
# A disturbance starts about once in 70 years of monthly rows, or in 25 years of daily ones.
_CALM_ROWS = Default(800.0, 0.7)
# It lasts for about 8 months, 4 years, 20 days or 50 hours.
_DISTURBED_ROWS = Default(8.0, 0.28)
# A drift fades in about 100 months, 37 years, 400 days or 1,400 hours.
_DRIFT_ROWS = Default(100.0, 0.4)
SHARES = ("power", "memory_persistence")
#: The keys of the setting `priors`, each with the default that it multiplies by its own change.
_SETTINGS = {
    "drift": "drift_sd",
    "season": "season_size",
    "weight_sd": "memory_share_sd",
    "noise_drift": "noise_wander",
    "slope_change": "trend_slope_sd",
    "season_change": "season_change",
}


def relative(given: Mapping[str, float], key: str) -> float:
    """One of the user's `priors` over its documented default."""
    default = PRIORS[key]
    assert default is not None
    return given.get(key, default) / default


def _frequency(rows_a_year: float) -> float:
    """The rows in a month."""
    return float(np.clip(rows_a_year, _FEWEST_ROWS_A_YEAR, _MOST_ROWS_A_YEAR)) / MONTHLY


def damping_for(rows_a_year: float) -> float:
    """The share of the drift that each further row keeps."""
    return float(np.exp(-1 / _DRIFT_ROWS.at(_frequency(rows_a_year))))


def numbers_for(rows_a_year: float, given: Mapping[str, float]) -> dict[str, float]:
    """The terms' numbers at this frequency, with the user's `priors`."""
    frequency, numbers = _frequency(rows_a_year), {}
    for key, default in DEFAULTS.items():
        value = default.at(frequency)
        numbers[key] = value / (1 + value) if key in SHARES else value
        if default.log_sd is not None:
            numbers[f"{key}_log_sd"] = default.log_sd
    numbers["events_calm_rows"] = _CALM_ROWS.at(frequency)
    numbers["events_disturbed_rows"] = _DISTURBED_ROWS.at(frequency)
    for setting, key in _SETTINGS.items():
        numbers[key] *= relative(given, setting)
    return numbers
