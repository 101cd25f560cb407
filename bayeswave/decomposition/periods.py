"""Choosing the periods of the seasons into which a series is decomposed."""

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.decomposition.settings import DecompositionSettings
from bayeswave.seasonality.spectral_lines import (
    SpectralLines,
    distinct_harmonics,
    significant_periods,
)
from bayeswave.time.axis import calendar_periods, periods_in
from bayeswave.time.series import Series

# A series is practically free of noise if its innovations' sd is under this share of its own sd.
_NEGLIGIBLE_NOISE_SHARE = 0.003


def given_periods(estimator: DecompositionSettings, y: Series) -> tuple[float, ...]:
    """The periods that the user gave, shortest first. The data must cover each of them twice."""
    if estimator.period is None:
        return ()
    periods = periods_in(estimator.period)
    span = _observed_span(y)
    if periods and span < 2 * periods[-1]:
        raise InputError(
            f"period={periods[-1]:g} needs two whole cycles, but y covers {span} rows. Give a "
            "longer series, or leave that period out."
        )
    return periods


def periods_to_decompose(
    estimator: DecompositionSettings, y: Series, values: Array
) -> tuple[float, ...]:
    """The periods of the seasonal model. With none, the series is split by its scalogram instead.

    They come from the first of these that gives any:

    1. The setting `period`, without any period whose harmonics all belong to shorter ones.
    2. The calendar's periods that the data cover twice and that their spectrum shows.
    3. Lines in the spectrum of `values`, which are those of `y` after any logarithm.
    4. The calendar's shortest period that the data cover twice. Its season will prove small.
    """
    if estimator.period is not None:
        given = given_periods(estimator, y)
        return tuple(
            period for i, period in enumerate(given) if len(distinct_harmonics(period, given[:i]))
        )
    asks_for_scalogram = (
        estimator.split is not None or estimator.peaks or estimator.split_rule == "energy"
    )
    is_constant = not y.spread[0]
    if asks_for_scalogram or is_constant:
        return ()

    calendar = [period for period in calendar_periods(y.index) if _observed_span(y) >= 2 * period]
    spectrum = SpectralLines(values)
    if not calendar and spectrum.innovation_sd < _NEGLIGIBLE_NOISE_SHARE * np.nanstd(values):
        # No noise can hide a season here, so the scalogram splits the series well.
        return ()
    return (
        tuple(significant_periods(calendar, [spectrum]))
        or spectrum.periods()
        or tuple(calendar[:1])
    )


def _observed_span(y: Series) -> int:
    """The number of rows from the first observed value to the last."""
    return int(np.ptp(np.flatnonzero(~np.isnan(y.column)))) + 1
