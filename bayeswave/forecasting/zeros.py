"""A series with zeros: its split into occurrences and sizes, and the model of the occurrences.

    logit P(y[t] > 0) = Trend + Seasons + Holidays + Linear + shifts + Memory

The priors here are on the scale of the log odds.
"""

import numpy as np

from bayeswave.additive.specification import Specification
from bayeswave.core.typing import Array
from bayeswave.families import FAMILIES
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.forecasting.user_terms import explanatory_terms, merge_user_terms
from bayeswave.terms import Events, Memory, Season, Trend
from bayeswave.terms.context import Frame
from bayeswave.terms.season import WHOLE_MONTH
from bayeswave.terms.term import Sum

# The prior sd of the intercept about the history's log odds. It is wide because a zero can be all
# but certain.
_INTERCEPT_SD = 10.0
# The typical size of a shift. A launch or a closure takes the probability from near 0 to near 1.
_SHIFT_SIZE = 15.0
# The prior expects this many shifts in a history, so about one history in twenty has one.
_EXPECTED_SHIFTS = 0.05
# The typical sd of the memory's shocks. The memory explains runs of zeros, such as calms in wind,
# which need shocks of a unit or two.
_MEMORY_SD = 0.7
# Seasons change little and only linearly: opening hours hardly change, and zeros would say little
# about how they do.
_SEASON_NUMBERS = {"degrees": 1.0, "change": 0.1, "growth_sd": 0.03}


def occurrences(values: Array) -> Array:
    """An indicator that is 1 where a value is above zero, 0 where it is not, and NaN at gaps."""
    return np.where(np.isnan(values), np.nan, values > 0)


def positive_values(values: Array) -> Array:
    """The values, with NaN in place of those that are not above zero."""
    return np.where(values > 0, values, np.nan)


def are_whole(values: Array) -> bool:
    """Whether every value that is not missing is a whole number."""
    return not np.any(np.nan_to_num(values) % 1)


def occurrence_specification(
    estimator: ForecastSettings, frame: Frame, occurs: Array, seasons: list[Season]
) -> Specification:
    """The terms and priors of the Bernoulli model of `occurs`, which holds the `occurrences`."""
    family = FAMILIES["bernoulli"]()
    defaults = [
        Trend(),
        *explanatory_terms(estimator, seasons),
        Events(kinds=["shift"]),
        Memory(levels=1),
    ]
    chosen = merge_user_terms(defaults, estimator, frame)
    terms = Sum(tuple(term._resolved(frame, family.rough_predictor(occurs)) for term in chosen))

    mean, spread = family.centre_and_spread(occurs[~np.isnan(occurs)])
    numbers = {
        "mean": mean,
        "spread": spread,
        "step": spread,
        "resolution": spread,
        "events_size": _SHIFT_SIZE,
        "events_rate_rows": float(frame.rows),
        "intercept_sd": _INTERCEPT_SD,
        "events_shift_rate_count": _EXPECTED_SHIFTS,
        "memory_sd": _MEMORY_SD,
        **WHOLE_MONTH,
    }
    for term in terms:
        if isinstance(term, Season):
            numbers |= {f"{term.name}_{key}": value for key, value in _SEASON_NUMBERS.items()}
    return Specification(
        terms=terms,
        scale=Sum(()),
        family="bernoulli",
        bounds=(None, None),
        log=False,
        numbers=numbers,
    )
