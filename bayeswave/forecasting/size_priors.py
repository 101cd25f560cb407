"""The priors of a forecaster's terms for one series: the defaults of `priors`, adapted to its data.

The results are `numbers`, the hyperparameters that the terms look up by key. A key such as
``"drift_sd"`` gives the centre of that variable's prior, and ``"drift_sd_log_sd"`` the sd of its
log. Sizes are on the Box-Cox scale, on which the series' typical step is one.
"""

from collections.abc import Mapping

import numpy as np

from bayeswave.additive.specification import resolution_of
from bayeswave.core.typing import Array
from bayeswave.forecasting import priors
from bayeswave.forecasting.power import PowerScale
from bayeswave.forecasting.seasons import WEEKLY
from bayeswave.terms import Season
from bayeswave.terms.context import Frame
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.season import WHOLE_MONTH
from bayeswave.terms.term import Sum

# Users often supply covariates that turn out not to matter, so the prior sd of their effects is
# this share of the terms' usual one.
_COVARIATE_SD_SHARE = 0.5
# Beyond a covariate's past range, its effect levels off at about this many times its past range.
_EXTRAPOLATION_LIMIT = 4.0
# The longest lag of each level of a `Memory` after the first.
_MEMORY_LAGS = (2, 4, 8, 16, 32)

# The drift's prior allows for a rise of this many sds of the series over the history.
_RISE_IN_SPREADS = 0.5
# A median step of this many typical steps is a drift that is evident in every row.
_EVIDENT_DRIFT = 3.0

# The prior of an event's rate counts for only this many rows, so the history's own rate prevails.
_EVENT_RATE_PRIOR_ROWS = 30.0
# The prior sd of the log of an event's typical size. With more, a kind of event that the history
# never had would occasionally give one huge path, which would dominate the forecast's sd.
_EVENT_SIZE_LOG_SD = 0.5
# An event's typical size is at most this many times centre / unit. At a power of one half, that
# multiplies the series by about six.
_MAX_RELATIVE_EVENT_SIZE = 3.0

# A season's amplitudes change as polynomials in time, with one degree for this many cycles.
_CYCLES_PER_DEGREE = 4
# The lowest degree of those polynomials that the preset asks for.
_MIN_DEGREE = 3
# A higher degree than this would fit the noise of the last cycles.
_MAX_DEGREE = 6
# A season's prior change stops growing after this many cycles, since a weekly pattern, say, keeps
# its shape for years.
_MAX_CYCLES_OF_CHANGE = 20
# Few series depend on the day of the month, so that season's prior size is this share of another's.
_MONTH_SIZE_SHARE = 0.2
# The least weight of a season that is being phased in. It keeps the prior's sds positive.
_MIN_PHASE_IN = 0.01
# A rise within a single year may be part of a yearly wave, of about this many sds of the series.
_PARTIAL_YEAR_AMPLITUDE = 1.0
# The prior size of harmonic h is proportional to h to this power.
_HARMONIC_DECAY = -1.0
# For a year that was observed at most once, this power leaves hardly more than the first harmonic.
_PARTIAL_YEAR_HARMONIC_DECAY = -7.0


def numbers_for_series(
    user_priors: Mapping[str, float], values: Array, scale: PowerScale, rows_a_year: float
) -> dict[str, float]:
    """All hyperparameters but those of each season. `values` are in data units, with any gaps."""
    z = scale.forward(values, scale.reference_power)
    observed = z[~np.isnan(z)]
    spread = max(float(observed.std()), 1.0)
    numbers = priors.default_numbers(rows_a_year, user_priors) | WHOLE_MONTH
    numbers |= {
        "mean": float(observed.mean()),
        "spread": spread,
        "step": 1.0,
        "reach": _EXTRAPOLATION_LIMIT,
        "events_rate_rows": _EVENT_RATE_PRIOR_ROWS,
        "events_size_log_sd": _EVENT_SIZE_LOG_SD,
    }
    # However long the history is, the prior expects at most about one disturbance in it.
    numbers["events_calm_rows"] += len(z)
    numbers["events_size"] = _event_size(numbers["events_size"], scale)
    numbers["drift_sd"] = _drift_sd(numbers["drift_sd"], z, spread)
    # The slope is an AR(1), and starts with about its stationary sd.
    stationary_slope_sd = numbers["trend_slope_sd"] * np.sqrt(numbers["trend_fading"] / 2)
    numbers["trend_first_slope_sd"] = float(stationary_slope_sd)
    for lag in _MEMORY_LAGS:
        numbers[f"memory_share_at_{lag}_log_sd"] = numbers["memory_share_sd"]
    numbers["effect"] = _COVARIATE_SD_SHARE * priors.user_factor(user_priors, "covariate")
    numbers["resolution"] = _resolution(values, scale, spread)
    return numbers


def _drift_sd(default: float, z: Array, spread: float) -> float:
    """The centre of the prior of the drift's sd: the `default`, widened for a steep series.

    The default suits economic series, but a meter reading or a product's launch rises far faster.
    So two more sds are added in quadrature. One allows for a rise over the whole history. The other
    is the median step, if that is large beside the typical step. A small median step is shrunk to
    nearly zero, since it is mostly noise, which the likelihood would count a second time.
    """
    steps = np.diff(z[~np.isnan(z)])
    median_step = float(np.median(steps)) if len(steps) else 0.0
    evident_drift = median_step**3 / (median_step**2 + _EVIDENT_DRIFT**2)
    rise_per_row = _RISE_IN_SPREADS * spread / len(z)
    return float(np.linalg.norm([default, rise_per_row, evident_drift]))


def _event_size(default: float, scale: PowerScale) -> float:
    """The centre of the prior of an event's size: a smooth minimum of the `default` and a limit.

    The limit matters where a single typical step multiplies the series by a large factor, as for
    rainfall. The raw scale needs none.
    """
    if scale.power == 1:
        return default
    limit = _MAX_RELATIVE_EVENT_SIZE * scale.centre / scale.unit
    return float((default**-4 + limit**-4) ** -0.25)


def _resolution(values: Array, scale: PowerScale, spread: float) -> float:
    """The step to which the values were rounded, in the unit of the scale.

    Whole numbers are taken to be rounded to at least 1 in the units of the data, or to their sd if
    that is smaller.
    """
    observed = values[~np.isnan(values)]
    from_spacing = resolution_of(observed / scale.unit, spread)
    if np.any(observed % 1):
        return from_spacing
    return max(from_spacing, min(1.0, float(observed.std())) / scale.unit)


def numbers_for_seasons(
    terms: Sum, frame: Frame, numbers: Mapping[str, float], phase_in: bool
) -> dict[str, float]:
    """The hyperparameters of each `Season` among the terms, from the ``season_...`` `numbers`.

    With `phase_in`, a season's prior size grows from nearly zero to its full value as the history
    grows from one cycle to one and a half. So one more row never changes the forecast abruptly.
    """
    by_key = {}
    for term in terms:
        if isinstance(term, Season):
            for key, value in _season_numbers(term, frame, numbers, phase_in).items():
                by_key[f"{term.name}_{key}"] = float(value)
    return by_key


def _season_numbers(
    season: Season, frame: Frame, numbers: Mapping[str, float], phase_in: bool
) -> dict[str, float]:
    """The hyperparameters of one season, by their keys without the season's name.

    A season changes like a random walk from cycle to cycle, so the sd of its change over the
    history grows with the square root of the number of cycles.

    A year of weekly or finer rows is not shrunk away while the history is short. It is instead a
    large and steady wave, which competes with the drift: a rise from winter to summer need not go
    on. Only its change and its higher harmonics are phased in.
    """
    period_rows = Cycle(season.period, frame.index).rows
    cycles = frame.rows / period_rows
    # This rises from about 0 at one cycle to 1 at one and a half.
    weight = float(np.clip(2 * (cycles - 1), _MIN_PHASE_IN, 1))
    size = numbers["season_size"]
    change_factor = min(cycles, _MAX_CYCLES_OF_CHANGE) ** 0.5
    result = {"degrees": np.clip(cycles // _CYCLES_PER_DEGREE, _MIN_DEGREE, _MAX_DEGREE)}

    if season.period == "year" and period_rows > WEEKLY:
        size = np.hypot(size, (1 - weight) * _PARTIAL_YEAR_AMPLITUDE * numbers["spread"])
        change_factor *= weight**2
        result["decay"] = _HARMONIC_DECAY
        if phase_in:
            result["decay"] = weight * _HARMONIC_DECAY + (1 - weight) * _PARTIAL_YEAR_HARMONIC_DECAY
    elif phase_in:
        size *= weight**2
    if season.period == "month":
        size *= _MONTH_SIZE_SHARE

    result["size"] = size
    result["change"] = change_factor * numbers["season_change"]
    result["growth_sd"] = change_factor * numbers["season_growth_sd"]
    for key in ("size", "change", "growth_sd"):
        result[f"{key}_log_sd"] = numbers[f"season_{key}_log_sd"]
    return result
