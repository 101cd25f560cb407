"""The rows that the forecaster was fitted to, their covariates, and each member's kernel.

Every saved `BayesianForecastFit` needs this to rebuild its models from its stored data.
"""

from typing import Any

import numpy as np

from bayeswave.core.errors import warn
from bayeswave.core.priors import numbers_in
from bayeswave.core.typing import Array
from bayeswave.forecasting.seasons import history_rows
from bayeswave.forecasting.settings import PRIORS, ForecastSettings
from bayeswave.legacy.forecaster.features import typical_step
from bayeswave.legacy.forecaster.kernel import ForecastKernel
from bayeswave.legacy.forecaster.plan import Plan, peak_columns
from bayeswave.time.axis import describe_rows, extend
from bayeswave.time.holidays import holiday_columns
from bayeswave.time.series import Series, interpolate


class History:
    """The recent rows of the series `y` and of the covariates `x`, to which the model was fitted.

    `plan`, `scale_in_units` and `holidays_share_days` are the fields of `BayesianForecastFit`.
    """

    def __init__(
        self,
        estimator: ForecastSettings,
        y: Series,
        x: Series | None,
        periods: tuple[float, ...],
        plan: Plan | None,
        scale_in_units: bool = True,
        holidays_share_days: bool = True,
    ) -> None:
        rows = history_rows(estimator.history, y, periods)
        self.estimator, self.periods, self.plan, self.y = estimator, periods, plan, y.rows(rows)
        self.x = (np.zeros((len(y), 0)) if x is None else x.interpolated())[rows]
        self.scale_in_units, self.holidays_share_days = scale_in_units, holidays_share_days

    def known_columns(self, steps: int = 0) -> Array:
        """The columns of the holidays and the sharp peaks, over the history and `steps` more rows.

        Unlike the user's covariates, their future is known.
        """
        time = np.arange(len(self.y) + steps)
        parts = [np.zeros((len(time), 0))]
        if self.estimator.holidays is not None:
            columns, is_estimated = self._holidays(steps)
            parts.append(columns[:, is_estimated])
        if self.plan is not None:
            parts.append(peak_columns(self.plan.peaks, time))
        return np.hstack(parts)

    def warn_of_new_holidays(self, steps: int) -> None:
        """Warn of holidays in the next `steps` rows whose effects the history cannot estimate."""
        if self.estimator.holidays is None:
            return
        columns, is_estimated = self._holidays(steps)
        observed = np.flatnonzero(~np.isnan(self.y.column))
        is_estimated &= np.ptp(columns[observed], axis=0) > 0
        is_new = (columns[len(self.y) :] != columns[observed[0]]) & ~is_estimated
        if is_new.any():
            names = ", ".join(np.array(list(self.estimator.holidays))[is_new.any(axis=0)])
            days = describe_rows(extend(self.y.index, steps), is_new.any(axis=1))
            warn(
                f"The history has no value on these holidays, so their effects are unknown: "
                f"{names}, at {days}. Give a longer history, or list their dates under the name of "
                "a holiday that is like them."
            )

    def _holidays(self, steps: int) -> tuple[Array, Array]:
        """The holidays' columns to `steps` rows ahead, and whether each varies in the history."""
        calendar, shared = self.estimator.holidays, self.holidays_share_days
        columns = holiday_columns(calendar, self.y.index, steps, shared)
        return columns, np.ptp(columns[: len(self.y)], axis=0) > 0

    def amplitude(self, time: Array) -> Array:
        """The factor that turns the modelled series into the user's, at these rows."""
        amplitude = np.ones(1) if self.plan is None else self.plan.amplitude
        return amplitude[time % len(amplitude)]

    def lit(self, time: Array) -> Array:
        """Whether each of these rows is modelled. See `Plan.lit`."""
        return np.ones(len(time), dtype=bool) if self.plan is None else self.plan.lit(time)

    def kernel_of(
        self, scale: str, drop_last: bool = False, rows: int | None = None
    ) -> ForecastKernel:
        """The kernel of one member of the average.

        `scale` is "raw" or "log". With `drop_last`, the suspect last value is treated as missing.
        With `rows`, the member is fitted to that many of the latest rows alone.
        """
        plan, x = self.plan, np.hstack([self.x, self.known_columns()])
        y = self.y.column if plan is None else plan.modelled(self.y.column, drop_last)
        priors: dict[str, Any] = PRIORS | numbers_in(self.estimator.priors)
        if scale == "log" and self.scale_in_units and priors["scale"] is not None:
            priors["scale"] *= _log_step_per_unit(y)
        phase_factors = None if plan is None else plan.spread
        is_modelled = self.lit(np.arange(len(self.y)))
        periods = self.periods if is_modelled.all() else ()  # the amplitude is the whole season
        start, values = 0 if rows is None else len(y) - rows, np.log(y) if scale == "log" else y
        priors["scale"] = priors["scale"] or typical_step(values)
        priors["slope_change"] *= _unseasonal_share(values[start:], periods)
        phase_factors = None if phase_factors is None else np.roll(phase_factors, -start)
        index = self.y.index[is_modelled][start:]
        return ForecastKernel(
            y[start:], x[is_modelled][start:], periods, priors, scale, index, phase_factors
        )


def _log_step_per_unit(y: Array) -> float:
    """The ratio of the mean absolute step of log y to that of y, which converts a prior's scale."""
    observed = y[~np.isnan(y)]
    total_variation = np.abs(np.diff(observed)).sum()
    return float(
        np.abs(np.diff(np.log(observed))).sum() / total_variation
        if total_variation > 0
        else 1 / observed[0]
    )


def _unseasonal_share(values: Array, periods: tuple[float, ...]) -> float:
    """The share of the mean absolute step that is left after seasonal differencing, from 0.02 to 1.

    It scales the prior of the slope's changes, which a strong season would otherwise inflate.
    """
    steps = np.diff(interpolate(values))
    lags = [round(period) for period in periods if 2 * period <= len(steps)]
    unseasonal_steps = [np.abs(steps[lag:] - steps[:-lag]).mean() / np.sqrt(2) for lag in lags]
    return float(
        np.clip(min(unseasonal_steps, default=np.inf) / (np.abs(steps).mean() or 1.0), 0.02, 1)
    )
