"""Which seasons a series is decomposed into."""

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.decomposition.settings import DecompositionSettings
from bayeswave.seasonality.spectral_lines import SpectralLines, own_harmonics, periods_shown
from bayeswave.time.axis import calendar_periods, periods_in
from bayeswave.time.series import Series

# A series that is smoother than this share of its sd has no noise to speak of.
_LEAST_NOISE = 0.003


def given_periods(estimator: DecompositionSettings, y: Series) -> tuple[float, ...]:
    """The periods that the user gave, each of which the data must cover twice."""
    periods = () if estimator.period is None else periods_in(estimator.period)
    if periods and (span := _span(y)) < 2 * periods[-1]:
        raise InputError(
            f"period={periods[-1]:g} needs two whole cycles, but y covers {span} rows. Give a "
            "longer series, or leave that period out."
        )
    return periods


def choose_periods(estimator: DecompositionSettings, y: Series, values: Array) -> tuple[float, ...]:
    """The setting's; or the calendar's that show in the data; or the data's own.

    Failing all three it is the calendar's shortest, whose season will be found to be small.
    """
    if estimator.period is not None:
        given = given_periods(estimator, y)
        return tuple(p for i, p in enumerate(given) if len(own_harmonics(p, given[:i])))
    by_scalogram = (
        estimator.split is not None or estimator.peaks or estimator.split_rule == "energy"
    )
    if by_scalogram or not y.spread[0]:
        return ()
    calendar = [period for period in calendar_periods(y.index) if _span(y) >= 2 * period]
    lines = SpectralLines(values)
    shown = periods_shown(calendar, [lines])
    if not calendar and lines.innovation_sd < _LEAST_NOISE * np.nanstd(values):
        return ()  # there is no noise for a season to be lost in, and the scalogram splits it well
    return tuple(shown) or lines.periods() or tuple(calendar[:1])


def _span(y: Series) -> int:
    return int(np.ptp(np.flatnonzero(~np.isnan(y.column)))) + 1
