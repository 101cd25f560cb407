"""The terms of a forecaster of several series.

Each series has the preset's terms. The seasons and the drift are there once more, shared by all,
and the scales of both copies are learned. So the series share them as far as the data support. The
factors of `additive.panel` do the same for the movements of their levels.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayeswave.additive.panel.chains import require_room_for
from bayeswave.additive.panel.posterior import covariates_of
from bayeswave.additive.panel.sharing import Sharing, alike, drawn_together, sizes_of
from bayeswave.additive.panel.tables import for_each, one_of
from bayeswave.forecasting.preset import Preset, numbers_for_shared
from bayeswave.forecasting.seasons import choose_periods, recent_rows
from bayeswave.forecasting.settings import MIN_BAYES_ROWS, ForecastSettings
from bayeswave.terms.covariates import frame_of
from bayeswave.terms.pooling import lacking_a_mean
from bayeswave.terms.term import Sum
from bayeswave.time.series import Series


def panel_presets(
    estimator: ForecastSettings, y: Series, x: tuple[Series, ...]
) -> tuple[tuple[Preset, ...], Sharing]:
    """Each series' own part of the model, and the common part."""
    periods, first_row = _periods_and_first_row(estimator, y)
    require_room_for(len(y) - first_row, len(y.channels))
    given, shared = Sum.of(estimator.terms or ())._own_and_shared()
    settings, history = replace(estimator, terms=given or None), y.rows(slice(first_row, None))

    def presets(steps: Sequence[float | None]) -> list[Preset]:
        return for_each(
            y.channels,
            lambda k: Preset.on_rows(
                settings, one_of(y, k), covariates_of(x, k), periods, first_row, steps[k]
            ),
        )

    each = presets([None] * len(y.channels))
    steps, counts = (
        np.array([p.scale.unit for p in each]),
        np.sum(~np.isnan(history.values), axis=0),
    )
    levels = np.array([max(abs(own.scale.centre), own.scale.unit) for own in each])
    each = presets((steps := drawn_together(steps, levels, counts)).tolist())
    sizes = sizes_of(levels / steps, np.array([own.sizes.numbers["spread"] for own in each]))
    own = alike([preset.sizes for preset in each], sizes)

    covariates = covariates_of(x, 0)
    frame = frame_of(history.index, covariates and covariates.rows(slice(first_row, None)))
    users = Sum(tuple(term._settled(frame, None) for term in shared._named()))
    terms = lacking_a_mean(own[0].terms, users) + users
    typical = own[int(np.argsort(sizes)[len(sizes) // 2])].numbers
    numbers = numbers_for_shared(estimator, terms, frame, periods, typical)
    sharing = Sharing.of((own[0].terms, terms), numbers, own, sizes, len(x) > 1)
    return tuple(replace(p, sizes=s) for p, s in zip(each, own, strict=True)), sharing


def _periods_and_first_row(estimator: ForecastSettings, y: Series) -> tuple[tuple[float, ...], int]:
    """The seasonal periods of the series' standardised mean, and the first row of the history.

    Together the series can show a season in its first cycle. The history reaches back far enough
    for every series to have a few values in it.
    """
    seen = ~np.isnan(y.values)
    counts = np.where(seen.any(axis=1), seen.sum(axis=1), np.nan)
    mean = one_of(y, 0).with_values(np.nansum(y.standardised(), axis=1) / counts)
    periods = choose_periods(estimator.period, mean, longest=len(y) + 1)
    of_each = [recent_rows(MIN_BAYES_ROWS, one_of(y, k), ()).start for k in range(len(y.channels))]
    return periods, min(recent_rows(estimator.history, mean, periods).start, *of_each)
