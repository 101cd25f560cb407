"""Choosing a forecaster's additive model from its settings, the calendar and the data.

    BoxCox(y[t]) = Trend + Drift + Seasons + Holidays + Linear + Packets + ClusteredEvents + Memory
                   + normal noise whose log sd is a NoiseProfile

This module chooses the terms and the scale, and `size_priors` sets their priors. For a series with
zeros the formula describes the values above zero, and `zeros` adds a model of their occurrence.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayeswave.additive.specification import Specification
from bayeswave.core.checks import numeric_bounds
from bayeswave.core.priors import numbers_in
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting import priors
from bayeswave.forecasting.noise_profile import NoiseProfile
from bayeswave.forecasting.power import PowerScale
from bayeswave.forecasting.seasons import (
    WEEKLY,
    history_rows,
    partial_year_terms,
    periods_to_forecast,
    rows_a_year,
    season_terms,
)
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.forecasting.size_priors import numbers_for_seasons, numbers_for_series
from bayeswave.forecasting.steps import typical_step
from bayeswave.forecasting.user_terms import explanatory_terms, merge_user_terms
from bayeswave.forecasting.zeros import occurrence_specification, occurrences, positive_values
from bayeswave.terms import ClusteredEvents, Drift, Memory, Packets, Season, Trend
from bayeswave.terms.context import Frame
from bayeswave.terms.covariates import frame_of
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.term import Sum
from bayeswave.time.series import Series

# A constant series has no typical step, so the unit is at least this share of the largest value.
_MIN_RELATIVE_UNIT = 1e-9
# The noise's sd has a season only with this many cycles. Fewer would leave it at its prior.
_MIN_CYCLES_FOR_NOISE_SEASON = 12
# A covariate's effect reaches back at most 2^4 rows.
_MAX_PACKET_LEVELS = 4
# It also reaches back at most one row for this many rows of history.
_ROWS_PER_COVARIATE_LAG = 8


@storable
@dataclass(frozen=True, eq=False)
class Preset:
    """Everything about a forecaster's additive model that is decided before sampling.

    Attributes
    ----------
    periods
        The seasons' lengths in rows.
    first_row
        The first row of the series that the fit learns from.
    scale
        The Box-Cox transformation of the values.
    sizes
        The terms and priors of the transformed values.
    occurrence
        For a series that is never negative but sometimes zero, the terms and priors of whether it
        is above zero. `sizes` then treats the zeros as gaps. For any other series it is None.
    """

    periods: tuple[float, ...]
    first_row: int
    scale: PowerScale
    sizes: Specification
    occurrence: Specification | None

    @classmethod
    def of(cls, estimator: ForecastSettings, y: Series, x: Series | None) -> "Preset":
        """Check one series against the settings, and choose its periods, history and model."""
        periods = periods_to_forecast(estimator.period, y)
        first_row = history_rows(estimator.history, y, periods).start
        return cls.from_first_row(estimator, y, x, periods, first_row)

    @classmethod
    def from_first_row(
        cls,
        estimator: ForecastSettings,
        y: Series,
        x: Series | None,
        periods: tuple[float, ...],
        first_row: int,
        step: float | None = None,
    ) -> "Preset":
        """Choose the model for given periods and a given first row, as the series of a panel need.

        A `step` replaces the series' own typical step as the unit of the priors.
        """
        _check_values(estimator, y)
        rows = slice(first_row, None)
        history = y.rows(rows)
        frame = frame_of(history.index, None if x is None else x.rows(rows))
        periods_are_given = estimator.period is not None
        seasons = season_terms(periods, history.index, periods_are_given)

        values = history.column
        occurrence = None
        if np.nanmin(values) == 0 < np.nanmax(values):
            occurrence = occurrence_specification(estimator, frame, occurrences(values), seasons)
            values = positive_values(values)

        scale = _choose_scale(estimator, values, periods)
        if step is not None:
            scale = scale.with_unit(step)
        frequency = rows_a_year(history.index, periods, periods_are_given)
        if not periods_are_given:
            seasons = seasons + partial_year_terms(periods, history.index)
        sizes = _size_specification(estimator, frame, values, scale, seasons, frequency)
        return cls(periods, first_row, scale, sizes, occurrence)


def _check_values(estimator: ForecastSettings, y: Series) -> None:
    """Raise `InputError` for values that contradict the settings `log` or `bounds`."""
    if estimator.log:
        y.refuse(y.values <= 0, "is not positive", "log=True needs positive values: leave it out.")
    lower, upper = numeric_bounds(estimator.bounds)
    y.refuse(
        (y.values < lower) | (y.values > upper),
        f"lies outside the bounds {estimator.bounds}",
        "Correct the bounds, or clip the values to them.",
    )


def _choose_scale(
    estimator: ForecastSettings, values: Array, periods: tuple[float, ...]
) -> PowerScale:
    """The Box-Cox scale of values with gaps, in a unit that makes their typical step one.

    The user's ``priors["scale"]`` is a mean absolute step in the units of the data. It multiplies
    the unit by its ratio to the observed mean absolute step. For a constant series it is the unit.
    """
    observed = values[~np.isnan(values)]
    scale = PowerScale.of(observed, estimator.log)
    unit = typical_step(scale.forward(values, scale.reference_power), periods)
    user_step = numbers_in(estimator.priors).get("scale")
    if user_step and np.ptp(observed) > 0:
        unit = unit * (user_step / np.abs(np.diff(observed)).mean())
    elif user_step:
        unit = user_step
    min_unit = _MIN_RELATIVE_UNIT * (np.abs(observed).max() or 1)
    return scale.with_unit(max(unit, min_unit))


def _size_specification(
    estimator: ForecastSettings,
    frame: Frame,
    values: Array,
    scale: PowerScale,
    seasons: list[Season],
    frequency: float,
) -> Specification:
    """The additive model of the `values` on their scale. `frequency` is in rows a year."""
    z = scale.forward(values, scale.reference_power)
    chosen = _size_terms(estimator, frame, seasons, frequency)
    terms = Sum(tuple(term._resolved(frame, z) for term in chosen))
    numbers = numbers_for_series(numbers_in(estimator.priors), values, scale, frequency)
    numbers |= numbers_for_seasons(terms, frame, numbers, phase_in=estimator.period is None)
    lower, upper = numeric_bounds(estimator.bounds)
    return Specification(
        terms=terms,
        scale=Sum.of(NoiseProfile(period=_noise_period(seasons, frame), name="noise")),
        family="normal",
        bounds=(scale.forward_bound(lower), scale.forward_bound(upper)),
        log=False,
        numbers=numbers,
    )


def _size_terms(
    estimator: ForecastSettings, frame: Frame, seasons: list[Season], frequency: float
) -> Sum:
    """The default terms of the sizes, merged with the user's. `frequency` is in rows a year."""
    damping = estimator.damping
    if damping is None:
        damping = priors.default_damping(frequency)
    max_covariate_lag = frame.rows // _ROWS_PER_COVARIATE_LAG
    packet_levels = int(np.clip(max_covariate_lag.bit_length() - 1, 1, _MAX_PACKET_LEVELS))
    # A memory of two levels reaches back two rows, and one of three levels four rows.
    memory_levels = 2 if frequency < WEEKLY else 3
    defaults = [
        Trend(),
        Drift(damping=damping),
        *explanatory_terms(estimator, seasons),
        Packets(levels=packet_levels),
        ClusteredEvents(),
        Memory(levels=memory_levels),
    ]
    return merge_user_terms(defaults, estimator, frame)


def _noise_period(seasons: list[Season], frame: Frame) -> float | str | None:
    """The period of the noise's sd: that of the shortest season, if it has enough cycles."""
    if not seasons:
        return None
    period = seasons[0].period
    if frame.rows < _MIN_CYCLES_FOR_NOISE_SEASON * Cycle(period, frame.index).rows:
        return None
    return period


def numbers_for_shared_terms(
    estimator: ForecastSettings,
    terms: Sum,
    frame: Frame,
    periods: tuple[float, ...],
    numbers: Mapping[str, float],
) -> dict[str, float]:
    """The hyperparameters of the terms that the series of a panel share.

    They are the `numbers` of a typical series, except that the priors of the shared seasons are set
    afresh from the defaults. Those seasons are not phased in, since the series together can show a
    season in its first cycle.
    """
    frequency = rows_a_year(frame.index, periods, estimator.period is not None)
    defaults = {**numbers, **priors.default_numbers(frequency, numbers_in(estimator.priors))}
    return {**numbers, **numbers_for_seasons(terms, frame, defaults, phase_in=False)}
