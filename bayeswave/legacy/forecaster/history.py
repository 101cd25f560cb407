"""The rows that the Bayesian forecaster learns from, their covariates, and their kernels."""

from typing import Any

import numpy as np

from bayeswave.core.errors import warn
from bayeswave.core.priors import numbers_in
from bayeswave.core.typing import Array
from bayeswave.forecasting.seasons import recent_rows
from bayeswave.forecasting.settings import PRIORS, ForecastSettings
from bayeswave.legacy.forecaster.features import typical_step
from bayeswave.legacy.forecaster.kernel import ForecastKernel
from bayeswave.legacy.forecaster.plan import Plan, peak_columns
from bayeswave.time.axis import describe_rows, extend
from bayeswave.time.holidays import holiday_columns
from bayeswave.time.series import Series, interpolate


class History:
    """`y` and `x` hold the recent rows alone. The last three arguments are the fit's."""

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
        rows = recent_rows(estimator.history, y, periods)
        self.estimator, self.periods, self.plan, self.y = estimator, periods, plan, y.rows(rows)
        self.x = (np.zeros((len(y), 0)) if x is None else x.interpolated())[rows]
        self.scale_in_units, self.holidays_share_days = scale_in_units, holidays_share_days

    def known_columns(self, steps: int = 0) -> Array:
        """The covariates that need no future values from the user: holidays and sharp peaks."""
        time = np.arange(len(self.y) + steps)
        parts = [np.zeros((len(time), 0))]
        if self.estimator.holidays is not None:
            columns, learned = self._holidays(steps)
            parts.append(columns[:, learned])
        if self.plan is not None:
            parts.append(peak_columns(self.plan.peaks, time))
        return np.hstack(parts)

    def warn_of_new_holidays(self, steps: int) -> None:
        """A holiday that the history does not show has no effect to forecast with."""
        if self.estimator.holidays is None:
            return
        columns, learned = self._holidays(steps)
        seen = np.flatnonzero(~np.isnan(self.y.column))
        learned &= np.ptp(columns[seen], axis=0) > 0
        new = (columns[len(self.y) :] != columns[seen[0]]) & ~learned
        if new.any():
            names = ", ".join(np.array(list(self.estimator.holidays))[new.any(axis=0)])
            days = describe_rows(extend(self.y.index, steps), new.any(axis=1))
            warn(
                f"The history has no value on these holidays, so their effects are unknown: "
                f"{names}, at {days}. Give a longer history, or list their dates under the name of "
                "a holiday that is like them."
            )

    def _holidays(self, steps: int) -> tuple[Array, Array]:
        """Each holiday's column, and whether it varies within the history."""
        calendar, shared = self.estimator.holidays, self.holidays_share_days
        columns = holiday_columns(calendar, self.y.index, steps, shared)
        return columns, np.ptp(columns[: len(self.y)], axis=0) > 0

    def amplitude(self, time: Array) -> Array:
        """What the model's series is multiplied by at these rows."""
        amplitude = np.ones(1) if self.plan is None else self.plan.amplitude
        return amplitude[time % len(amplitude)]

    def lit(self, time: Array) -> Array:
        """Which of these rows the model sees."""
        return np.ones(len(time), dtype=bool) if self.plan is None else self.plan.lit(time)

    def kernel_of(
        self, scale: str, drop_last: bool = False, rows: int | None = None
    ) -> ForecastKernel:
        """The kernel of one member, which may learn from its last `rows` alone."""
        plan, x = self.plan, np.hstack([self.x, self.known_columns()])
        y = self.y.column if plan is None else plan.modelled(self.y.column, drop_last)
        priors: dict[str, Any] = PRIORS | numbers_in(self.estimator.priors)
        if scale == "log" and self.scale_in_units and priors["scale"] is not None:
            priors["scale"] *= _log_step_per_unit(y)
        spread = None if plan is None else plan.spread
        lit = self.lit(np.arange(len(self.y)))
        periods = self.periods if lit.all() else ()  # the amplitude is the whole season
        start, values = 0 if rows is None else len(y) - rows, np.log(y) if scale == "log" else y
        priors["scale"] = priors["scale"] or typical_step(values)
        priors["slope_change"] *= _unseasonal_share(values[start:], periods)
        spread = None if spread is None else np.roll(spread, -start)
        index = self.y.index[lit][start:]
        return ForecastKernel(y[start:], x[lit][start:], periods, priors, scale, index, spread)


def _log_step_per_unit(y: Array) -> float:
    """What a step of one unit of y comes to on the log scale, on average over its own steps."""
    seen = y[~np.isnan(y)]
    steps = np.abs(np.diff(seen)).sum()
    return float(np.abs(np.diff(np.log(seen))).sum() / steps if steps > 0 else 1 / seen[0])


def _unseasonal_share(values: Array, periods: tuple[float, ...]) -> float:
    """The share of a typical step that is not the season's. A strong season bends no slope."""
    steps = np.diff(interpolate(values))
    lags = [round(period) for period in periods if 2 * period <= len(steps)]
    sizes = [np.abs(steps[lag:] - steps[:-lag]).mean() / np.sqrt(2) for lag in lags]
    return float(np.clip(min(sizes, default=np.inf) / (np.abs(steps).mean() or 1.0), 0.02, 1))
