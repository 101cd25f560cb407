"""The terms of a forecaster, chosen from the calendar and the settings, and their priors."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayeswave.additive.specification import Specification, resolution_of
from bayeswave.core.priors import numbers_in
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting import priors
from bayeswave.forecasting.noise_profile import NoiseProfile
from bayeswave.forecasting.power import PowerScale
from bayeswave.forecasting.seasons import (
    WEEKLY,
    choose_periods,
    recent_rows,
    rows_a_year,
    seasons_of,
    unseen_year,
)
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.forecasting.steps import typical_step
from bayeswave.forecasting.user_terms import known_causes, with_users_terms
from bayeswave.forecasting.zeros import occurrence_model
from bayeswave.terms import (
    ClusteredEvents,
    Drift,
    Memory,
    Packets,
    Season,
    Trend,
)
from bayeswave.terms.context import Frame
from bayeswave.terms.covariates import frame_of
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.season import WHOLE_MONTH
from bayeswave.terms.term import Sum
from bayeswave.time.series import Series

# A constant has no scale of its own, and gets this share of its value.
_NO_STEP = 1e-9
# The noise has a season if there are so many cycles. Fewer would leave it at its prior.
_CYCLES_FOR_NOISE = 12
# A season changes as a polynomial in time, with a degree for every four cycles, from 3 up to 6.
# More would follow the last cycles' noise.
_CYCLES_A_DEGREE, _DEGREES = 4, (3, 6)
# Few series follow the day of the month, so its prior has this share of another season's size.
_MONTH = 0.2
# A season wanders no further after so many cycles. A week keeps its shape for years.
_MOST_CYCLES = 20
# A covariate's effect reaches back at most 2^4 rows, and at most an eighth of the history.
_MOST_PACKET_LEVELS, _HISTORIES_A_REACH = 4, 8
# Covariates are often given on the off chance, so their effects' priors have half the usual sd.
_EFFECT = 0.5
# Beyond its past range, an effect levels off at about so many times the range that it had within.
_REACH = 4.0
# Over the history, the drift may well climb by this share of the series' sd.
_CLIMB = 0.5
# A drift of so many typical steps shows in every row.
_PLAIN_DRIFT = 3.0
# The prior of an event's rate is worth so few rows that a history's own rate prevails.
_RATE_ROWS = 30.0
# The sd of the log of an event's typical size. With more, a kind that the history never had would
# now and then give one huge path, which would rule a forecast's sd.
_EVENT_LOG_SD = 0.5
# An event's typical size is at most so many times the series' centre, on its scale. That is a
# factor of six at the midway power.
_LARGEST_EVENT = 3.0
# A climb within one year may be part of the year's wave, with an amplitude of about the series' sd.
_YEARS_WAVE = 1.0
# Sizes fall with this power of a harmonic's number; and with this one in a year that was seen once
# at most, which leaves its first harmonic alone.
_DECAY, _UNSEEN_DECAY = -1.0, -7.0


@storable
@dataclass(frozen=True, eq=False)
class Preset:
    """All that is settled about a forecaster before it is sampled.

    Attributes
    ----------
    periods, first_row
        The seasons' lengths in rows, and the first row that the fit learns from.
    scale, sizes
        The scale of the values, and their additive model on it.
    occurrence
        For a series that is never negative but sometimes zero: the additive model of whether it is
        above zero. `sizes` then sees the zeros as gaps.
    """

    periods: tuple[float, ...]
    first_row: int
    scale: PowerScale
    sizes: Specification
    occurrence: Specification | None

    @classmethod
    def of(cls, estimator: ForecastSettings, y: Series, x: Series | None) -> "Preset":
        """For these data, which it checks."""
        periods = choose_periods(estimator.period, y)
        return cls.on_rows(
            estimator, y, x, periods, recent_rows(estimator.history, y, periods).start
        )

    @classmethod
    def on_rows(
        cls,
        estimator: ForecastSettings,
        y: Series,
        x: Series | None,
        periods: tuple[float, ...],
        first_row: int,
        step: float | None = None,
    ) -> "Preset":
        """With these periods, from this row on. Any typical `step` replaces the series' own."""
        _check_values(estimator, y)
        rows = slice(first_row, None)
        y, x = y.rows(rows), x and x.rows(rows)
        frame, values = frame_of(y.index, x), y.column
        seasons = seasons_of(periods, y.index, estimator.period is not None)
        occurrence = None
        if np.nanmin(values) == 0 < np.nanmax(values):
            occurs = np.where(np.isnan(values), np.nan, values > 0)
            occurrence = occurrence_model(estimator, frame, occurs, seasons)
            values = np.where(values > 0, values, np.nan)
        scale = _scale(estimator, values, periods)
        scale = scale if step is None else scale.in_units_of(step)
        frequency = rows_a_year(y.index, periods, estimator.period is not None)
        if estimator.period is None:
            seasons = seasons + unseen_year(periods, y.index)
        sizes = _sizes(estimator, frame, values, scale, seasons, frequency)
        return cls(periods, rows.start, scale, sizes, occurrence)


def _check_values(estimator: ForecastSettings, y: Series) -> None:
    if estimator.log:
        y.refuse(y.values <= 0, "is not positive", "log=True needs positive values: leave it out.")
    lower, upper = limits_of(estimator)
    y.refuse(
        (y.values < lower) | (y.values > upper),
        f"lies outside the bounds {estimator.bounds}",
        "Correct the bounds, or clip the values to them.",
    )


def limits_of(estimator: ForecastSettings) -> tuple[float, float]:
    """Its `bounds`, with an infinity for each that it lacks."""
    lower, upper = estimator.bounds or (None, None)
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _scale(estimator: ForecastSettings, values: Array, periods: tuple[float, ...]) -> PowerScale:
    """The scale, on which the typical step is one."""
    seen = values[~np.isnan(values)]
    scale = PowerScale.of(seen, estimator.log)
    unit = typical_step(scale.forward(values, scale.usual_power), periods)
    if given := numbers_in(estimator.priors).get("scale"):
        unit = unit * (given / np.abs(np.diff(seen)).mean()) if np.ptp(seen) else given
    return scale.in_units_of(max(unit, _NO_STEP * (np.abs(seen).max() or 1)))


def _sizes(
    estimator: ForecastSettings,
    frame: Frame,
    values: Array,
    scale: PowerScale,
    seasons: list[Season],
    frequency: float,
) -> Specification:
    """The additive model of the `values`, on their scale."""
    z = scale.forward(values, scale.usual_power)
    terms = Sum(
        tuple(term._settled(frame, z) for term in _terms(estimator, frame, seasons, frequency))
    )
    numbers = _numbers(numbers_in(estimator.priors), z, frequency)
    numbers["resolution"] = _resolution(values, scale, numbers["spread"])
    numbers["events_size"] = _typical_event(numbers["events_size"], scale)
    shared = dict(numbers)
    for season in (term for term in terms if isinstance(term, Season)):
        numbers |= _season_numbers(season, frame, shared, estimator.period is not None)
    shortest = seasons[0].period if seasons else None
    if shortest is not None and frame.rows < _CYCLES_FOR_NOISE * Cycle(shortest, frame.index).rows:
        shortest = None
    noise = Sum.of(NoiseProfile(period=shortest, name="noise"))
    lower, upper = (scale.of_limit(end) for end in limits_of(estimator))
    return Specification(terms, noise, "normal", (lower, upper), False, numbers)


def _terms(
    estimator: ForecastSettings, frame: Frame, seasons: list[Season], frequency: float
) -> Sum:
    """The terms of the sizes, for so many rows a year."""
    damping = priors.damping_for(frequency) if estimator.damping is None else estimator.damping
    reach = frame.rows // _HISTORIES_A_REACH
    packets = Packets(levels=int(np.clip(reach.bit_length() - 1, 1, _MOST_PACKET_LEVELS)))
    memory = Memory(levels=2 if frequency < WEEKLY else 3)  # two rows back, or four
    preset = [Trend(), Drift(damping=damping), *known_causes(estimator, seasons), packets]
    return with_users_terms([*preset, ClusteredEvents(), memory], estimator, frame)


def _numbers(given: Mapping[str, float], z: Array, frequency: float) -> dict[str, float]:
    """The numbers of the terms' priors, for values `z` whose typical step is one."""
    seen = z[~np.isnan(z)]
    spread = max(float(seen.std()), 1.0)
    numbers = priors.numbers_for(frequency, given) | WHOLE_MONTH
    numbers |= {"mean": float(seen.mean()), "spread": spread, "step": 1.0, "reach": _REACH}
    numbers |= {"events_rate_rows": _RATE_ROWS, "events_size_log_sd": _EVENT_LOG_SD}
    numbers["events_calm_rows"] += len(z)  # at most about one disturbance in a history
    numbers["drift_sd"] = _typical_drift(numbers["drift_sd"], z, spread)
    # The slope starts as it goes on: with the stationary sd of its swings.
    swing = numbers["trend_slope_sd"] * np.sqrt(numbers["trend_fading"] / 2)
    numbers["trend_first_slope_sd"] = float(swing)
    for lag in (2, 4, 8, 16, 32):
        numbers[f"memory_share_at_{lag}_log_sd"] = numbers["memory_share_sd"]
    numbers["effect"] = _EFFECT * priors.relative(given, "covariate")
    return numbers


def _typical_drift(fitted: float, z: Array, spread: float) -> float:
    """The `fitted` drift is that of economic series. A meter or a launch climbs far faster.

    So the prior also allows for a climb over the history, and for a usual step that dwarfs its own
    changes. A step that does not is left out, since it would count the same noise twice.
    """
    steps = np.diff(z[~np.isnan(z)])
    usual = float(np.median(steps)) if len(steps) else 0.0
    plain = usual**3 / (usual**2 + _PLAIN_DRIFT**2)
    return float(np.linalg.norm([fitted, _CLIMB * spread / len(z), plain]))


def _typical_event(fitted: float, scale: PowerScale) -> float:
    """The `fitted` size in steps, softly limited where one step is a large factor, as for rain."""
    if scale.power == 1:
        return fitted
    most = _LARGEST_EVENT * scale.centre / scale.unit
    return float((fitted**-4 + most**-4) ** -0.25)  # a smooth minimum


def _resolution(values: Array, scale: PowerScale, spread: float) -> float:
    """The step to which the values were rounded, on their scale. For whole numbers it is one."""
    seen = values[~np.isnan(values)]
    by_gaps = resolution_of(seen / scale.unit, spread)
    return by_gaps if np.any(seen % 1) else max(by_gaps, min(1.0, float(seen.std())) / scale.unit)


def numbers_for_shared(
    estimator: ForecastSettings,
    terms: Sum,
    frame: Frame,
    periods: tuple[float, ...],
    numbers: Mapping[str, float],
) -> dict[str, float]:
    """A typical series' `numbers`, for terms that several share. Their seasons come in at once."""
    frequency = rows_a_year(frame.index, periods, estimator.period is not None)
    found, plain = (
        dict(numbers),
        {**numbers, **priors.numbers_for(frequency, numbers_in(estimator.priors))},
    )
    for season in (term for term in terms if isinstance(term, Season)):
        found |= _season_numbers(season, frame, plain, is_given=True)
    return found


def _season_numbers(
    season: Season, frame: Frame, numbers: Mapping[str, float], is_given: bool
) -> dict[str, float]:
    """A season changes as a random walk over its cycles.

    A season of the calendar comes in gradually, as the history grows from one cycle to one and a
    half. So no one row brings it in at once. Until then a year of days or weeks has a steady first
    harmonic, which competes with the drift: a rise from winter to summer need not go on.
    """
    length = Cycle(season.period, frame.index).rows
    cycles = frame.rows / length
    seen = float(np.clip(2 * (cycles - 1), 0.01, 1))
    size, walk = numbers["season_size"], min(cycles, _MOST_CYCLES) ** 0.5
    found = {"degrees": np.clip(cycles // _CYCLES_A_DEGREE, *_DEGREES)}
    if season.period == "year" and length > WEEKLY:
        size = np.hypot(size, (1 - seen) * _YEARS_WAVE * numbers["spread"])
        walk *= seen**2
        found["decay"] = _DECAY if is_given else seen * _DECAY + (1 - seen) * _UNSEEN_DECAY
    elif not is_given:
        size *= seen**2
    found["size"] = size * (_MONTH if season.period == "month" else 1)
    found |= {part: walk * numbers[f"season_{part}"] for part in ("change", "growth_sd")}
    for part in ("size", "change", "growth_sd"):
        found[f"{part}_log_sd"] = numbers[f"season_{part}_log_sd"]
    return {f"{season.name}_{part}": float(value) for part, value in found.items()}
