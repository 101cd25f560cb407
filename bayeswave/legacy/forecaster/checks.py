"""What a forecaster most often gets wrong: a season, and the row that it starts from."""

import numpy as np
import pandas as pd
from scipy import special

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.legacy.forecaster.features import Design
from bayeswave.legacy.forecaster.sweep import FREEDOM
from bayeswave.time.axis import describe_stamp

# The model's errors may be this many times those of the best trivial forecast.
_MOST_ERROR_RATIO = 1.25
# Fewer rows show no fault that chance would not.
_LEAST_ROWS = 8


def check_forecast(
    design: Design,
    errors: Array,
    sd: Array,
    index: pd.Index,
    calendar: tuple[float, ...],
    doubted: bool,
) -> list[checks.Check]:
    """The checks, from the one-step errors at the posterior's mean and their scale.

    `doubted` says that some paths take the last row for an outlier.
    """
    if len(errors) < _LEAST_ROWS:
        return []
    scores, rows = np.full(len(index), np.nan), design.coords["row"]
    scores[rows] = -np.sign(errors) * special.ndtri(
        special.stdtr(FREEDOM, -np.abs(errors / sd)).clip(1e-300)
    )
    known = "".join(f"{period:g}, " for period in design.periods)
    add_period = f"Use period=[{known}{{period}}]." if known else "Use period={period}."
    recent = "Lower history, to learn from the recent rows alone."
    return [
        checks.memory(scores, "Give the length of any cycle as period.", signed=True),
        checks.season(scores, calendar, add_period),
        checks.changing_variance(scores, recent),
        checks.coverage(scores, recent),
        checks.at_most(
            "last row",
            abs(scores[rows[-1]]),
            0.0 if doubted else checks.chance_limit(),
            f"The forecast starts from {describe_stamp(index[rows[-1]])}, which lies far from "
            "what its past foretold."
            + " The band allows for an outlier and for a new level."
            * doubted,
            "If that value is a fault or incomplete, set it to NaN.",
        ),
        _skill(design, errors),
    ]


def _skill(design: Design, errors: Array) -> checks.Check:
    """The mean absolute error, over that of the last value, the median or the last season."""
    values = np.log(design.y) if design.log else design.y
    own = np.full(len(values), np.nan)
    own[design.coords["row"]] = np.abs(errors)
    trivial = {"median": np.abs(values - np.nanmedian(values))}
    for lag in (1, *(round(p) for p in design.periods if 2 * p <= len(values))):
        trivial[f"value {lag} rows before"] = np.r_[
            np.full(lag, np.nan), np.abs(values[lag:] - values[:-lag])
        ]
    found = []
    for name, other in trivial.items():
        if (both := ~np.isnan(own + other)).any():
            # An exact repeat is not to make rounding errors look large.
            ratio = own[both].mean() / max(other[both].mean(), 0.1 * design.unit)
            by_chance = np.exp(checks.chance_limit() / np.sqrt(both.sum()))
            fault = f"The errors are {ratio:.3g} times those of repeating the {name}."
            remedy = "Use that as the forecast, or compare methods with bw.backtest."
            found.append(
                checks.at_most("skill", ratio, max(_MOST_ERROR_RATIO, by_chance), fault, remedy)
            )
    return checks.worst(found)
