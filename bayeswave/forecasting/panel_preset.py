"""The terms and priors of a `Forecaster` of several series.

Each series has the terms of a single series' preset. The seasons and the drift also have a shared
copy, and the scales of both copies are learned. So the series share them as far as the data
support. The factors of `additive.panel` do the same for the movements of the series' levels.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayeswave.additive.panel.chains import require_memory
from bayeswave.additive.panel.each_series import covariates_of, for_each_series, single_series
from bayeswave.additive.panel.sharing import (
    Sharing,
    shrink_units,
    sizes_of,
    units_of,
    with_same_terms,
)
from bayeswave.core.typing import Array
from bayeswave.forecasting.preset import Preset, numbers_for_shared_terms
from bayeswave.forecasting.seasons import history_rows, periods_to_forecast
from bayeswave.forecasting.settings import MIN_BAYES_ROWS, ForecastSettings
from bayeswave.terms.covariates import frame_of
from bayeswave.terms.pooling import without_shared_counterpart
from bayeswave.terms.term import Sum
from bayeswave.time.series import Series


def panel_presets(
    estimator: ForecastSettings, y: Series, x: tuple[Series, ...]
) -> tuple[tuple[Preset, ...], Sharing]:
    """The preset of each series' own part of the model, and the specification of the common part.

    All series get the same periods, the same rows of history and the same terms.
    """
    periods, first_row = _periods_and_first_row(estimator, y)
    require_memory(len(y) - first_row, len(y.channels))
    users_own, users_shared = Sum.of(estimator.terms or ())._separate_and_shared()
    own_settings = replace(estimator, terms=users_own or None)
    presets, relative_levels = _own_presets(own_settings, y, x, periods, first_row)

    # A preset's `sizes` is the specification of its nonzero values. The `sizes` here are the
    # magnitudes of the series, which multiply the common terms.
    specifications = [preset.sizes for preset in presets]
    sizes = sizes_of(relative_levels, units_of(specifications, "spread"))
    own = with_same_terms(specifications, sizes)
    own_terms = own[0].terms

    history = slice(first_row, None)
    covariates = covariates_of(x, 0)
    frame = frame_of(y.rows(history).index, covariates and covariates.rows(history))
    users_shared = Sum(tuple(term._resolved(frame, None) for term in users_shared._named()))
    shared_terms = without_shared_counterpart(own_terms, users_shared) + users_shared
    # The priors of the common terms start from those of the series with the median size.
    median_series = int(np.argsort(sizes)[len(sizes) // 2])
    typical_numbers = own[median_series].numbers
    numbers = numbers_for_shared_terms(estimator, shared_terms, frame, periods, typical_numbers)
    sharing = Sharing.of(
        own_terms, shared_terms, numbers, own, sizes, has_own_covariates=len(x) > 1
    )
    own_presets = tuple(
        replace(preset, sizes=specification)
        for preset, specification in zip(presets, own, strict=True)
    )
    return own_presets, sharing


def _own_presets(
    settings: ForecastSettings,
    y: Series,
    x: tuple[Series, ...],
    periods: tuple[float, ...],
    first_row: int,
) -> tuple[list[Preset], Array]:
    """Each series' preset, and its typical level measured in its typical steps.

    A preset models its series in units of a typical step, which a short series estimates poorly. So
    the presets are made twice: to measure the steps, and then with steps shrunk towards the others.
    """

    def presets_with(steps: Sequence[float | None]) -> list[Preset]:
        def preset_of(series: int) -> Preset:
            values = single_series(y, series)
            covariates = covariates_of(x, series)
            return Preset.from_first_row(
                settings, values, covariates, periods, first_row, steps[series]
            )

        return for_each_series(y.channels, preset_of)

    scales = [preset.scale for preset in presets_with([None] * len(y.channels))]
    measured_steps = np.array([scale.unit for scale in scales])
    levels = np.array([max(abs(scale.centre), scale.unit) for scale in scales])
    counts = np.sum(~np.isnan(y.values[first_row:]), axis=0)
    steps = shrink_units(measured_steps, levels, counts)
    return presets_with(steps.tolist()), levels / steps


def _periods_and_first_row(estimator: ForecastSettings, y: Series) -> tuple[tuple[float, ...], int]:
    """The seasonal periods, and the first row of the history that the fit learns from.

    Both are chosen for the mean of the standardised series. A period may be as long as the table,
    since several series together can reveal a season in its first cycle. The history also reaches
    back far enough for every series to have a few values in it.
    """
    observed = ~np.isnan(y.values)
    counts = np.where(observed.any(axis=1), observed.sum(axis=1), np.nan)
    mean = single_series(y, 0).with_values(np.nansum(y.standardised(), axis=1) / counts)
    periods = periods_to_forecast(estimator.period, mean, longest=len(y) + 1)
    starts = [
        history_rows(MIN_BAYES_ROWS, single_series(y, series), ()).start
        for series in range(len(y.channels))
    ]
    return periods, min(history_rows(estimator.history, mean, periods).start, *starts)
