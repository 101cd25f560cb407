"""The checks of the forecaster's one-step errors.

A saved `BayesianForecastFit` needs this for `check` and for its summary's cautions.
"""

import numpy as np
import pandas as pd
from scipy import special

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.legacy.forecaster.features import Design
from bayeswave.legacy.forecaster.sweep import FREEDOM
from bayeswave.time.axis import describe_stamp

# The model's errors may be this many times those of a naive forecast, or more if chance allows.
_MOST_ERROR_RATIO = 1.25
# With fewer errors than this nothing is checked, since a fault could not be told from chance.
_LEAST_ROWS = 8


def check_forecast(
    design: Design,
    errors: Array,
    sd: Array,
    index: pd.Index,
    calendar: tuple[float, ...],
    doubted: bool,
) -> list[checks.Check]:
    """Check for memory, a missed season, changing variance, coverage, an odd last row, and skill.

    `errors` and their scale `sd` are those of the observed rows, at the posterior mean. `calendar`
    lists the periods to test. `doubted` says that some paths treat the last row as an outlier.
    """
    if len(errors) < _LEAST_ROWS:
        return []
    scores, rows = np.full(len(index), np.nan), design.coords["row"]
    scores[rows] = -np.sign(errors) * special.ndtri(
        special.stdtr(FREEDOM, -np.abs(errors / sd)).clip(1e-300)
    )
    known_periods = "".join(f"{period:g}, " for period in design.periods)
    add_period = (
        f"Use period=[{known_periods}{{period}}]." if known_periods else "Use period={period}."
    )
    shorten_history = "Lower history, to learn from the recent rows alone."
    return [
        checks.memory(scores, "Give the length of any cycle as period.", signed=True),
        checks.season(scores, calendar, add_period),
        checks.changing_variance(scores, shorten_history),
        checks.coverage(scores, shorten_history),
        checks.at_most(
            "last row",
            abs(scores[rows[-1]]),
            0.0 if doubted else checks.critical_z(),
            f"The forecast starts from {describe_stamp(index[rows[-1]])}, which lies far from "
            "what its past foretold."
            + " The band allows for an outlier and for a new level."
            * doubted,
            "If that value is a fault or incomplete, set it to NaN.",
        ),
        _skill(design, errors),
    ]


def _skill(design: Design, errors: Array) -> checks.Check:
    """Compare the mean absolute error with that of naive forecasts, and report the worst ratio.

    The naive forecasts are the median, the previous value, and the value one period before.
    """
    values = np.log(design.y) if design.log else design.y
    model_errors = np.full(len(values), np.nan)
    model_errors[design.coords["row"]] = np.abs(errors)
    naive = {"median": np.abs(values - np.nanmedian(values))}
    for lag in (1, *(round(period) for period in design.periods if 2 * period <= len(values))):
        naive[f"value {lag} rows before"] = np.r_[
            np.full(lag, np.nan), np.abs(values[lag:] - values[:-lag])
        ]
    results = []
    for name, naive_errors in naive.items():
        if (in_both := ~np.isnan(model_errors + naive_errors)).any():
            # The floor keeps the ratio moderate when a naive forecast is exact.
            ratio = model_errors[in_both].mean() / max(
                naive_errors[in_both].mean(), 0.1 * design.unit
            )
            chance_ratio = np.exp(checks.critical_z() / np.sqrt(in_both.sum()))
            fault = f"The errors are {ratio:.3g} times those of repeating the {name}."
            remedy = "Use that as the forecast, or compare methods with bw.backtest."
            results.append(
                checks.at_most("skill", ratio, max(_MOST_ERROR_RATIO, chance_ratio), fault, remedy)
            )
    return checks.worst(results)
