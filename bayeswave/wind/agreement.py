"""Checks that a reference suits its mast: enough correlation, one clock, and no step or drift.

The checks only report. None of them changes the data. One that does not apply returns None.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.packet_regression.serial_correlation import lag_one_correlation
from bayeswave.time.axis import describe_span, describe_stamp, is_dated, step_seconds
from bayeswave.time.data_checks import DataCheck, describe_row_range
from bayeswave.time.series import Series
from bayeswave.time.years import MonthCoverage

# Engineers ask for an R squared of about 0.5. Below this one, the reference is next to useless.
_MIN_R_SQUARED = 0.1

# The largest difference between any time zone and UTC, in hours.
_MAX_ZONE_HOURS = 14
# The whole campaign is shifted by up to this many hours, to catch dates that are a day out.
_MAX_SHIFT_HOURS = 40
# Weather takes up to this many hours to travel from a reanalysis node to a mast. A shift for that
# reason removes up to an eighth of the unexplained variance.
_TRAVEL_HOURS = 2
# A longer shift is blamed on a clock if it removes this share of the unexplained variance.
_LONG_SHIFT_GAIN = 0.1
# A shift that travel could explain must remove this larger share.
_SHORT_SHIFT_GAIN = 0.2
# Within one month, chance gives larger gains, so a shift must remove this share.
_MONTHLY_SHIFT_GAIN = 0.35
# A shift is estimated only from at least this many measurements.
_MIN_ROWS_FOR_SHIFT = 200
_HOURS_PER_MONTH = 730

# A target is suspected of holding means if its measurements are at least this many rows apart.
_MIN_AVERAGING_SPAN = 6
# The reference's means must then have an R squared this much higher than its single rows have.
_AVERAGING_GAIN = 0.2

# The largest t statistic of all possible steps passes this by chance in about one series of 500.
_CRITICAL_T = 4.2
# A change in the reference is reported only if it is at least this share of the mean.
_MIN_CHANGE = 0.04
# A change of the mast against the reference must be larger, since the seasons alone give 9%.
_MIN_CHANGE_AGAINST_MAST = 0.12
# A step needs this many means on either side.
_MIN_SIDE = 6
# With fewer monthly means, the yearly cycle cannot be told from a change.
_MIN_MONTHS = 36
# The cap on the lag-one correlation by which the variance of a change's estimate is inflated.
_MAX_CORRELATION = 0.9
_SECONDS_PER_WEEK = 7 * 86400


class LevelChange(NamedTuple):
    """A step or a linear drift in the level of a series.

    Attributes
    ----------
    size
        The height of the step, or the whole drift from the first value to the last.
    t
        The absolute t statistic of that size.
    step_at
        The position of the first value after the step, or None for a drift.
    """

    size: float
    t: float
    step_at: int | None


class _Shift(NamedTuple):
    """The `rows` by which a target lags its reference, and the `gain` from shifting it back.

    The gain is the share of the unexplained variance that the shift removes.
    """

    rows: int
    gain: float


def agreement_checks(x: Series, y: Series, is_speed: Array, has_direction: bool) -> list[DataCheck]:
    """Check a target against its reference, and the reference by itself.

    Only a direction makes it certain that the target is wind at a mast. Without one, a weak, lagged
    or changing relation may be real, and is not taken for a fault.
    """
    if not is_speed.any():
        return []
    checks: list[DataCheck | None] = []
    if has_direction:
        checks.append(_check_skill(x, y, is_speed))
    if is_dated(x.index):
        if has_direction:
            checks += [_check_clock(x, y), _check_mast_against_reference(x, y)]
        checks += [_check_target_is_not_means(x, y), *steadiness_checks(x, is_speed)]
    return [check for check in checks if check is not None]


def steadiness_checks(x: Series, is_speed: Array) -> list[DataCheck]:
    """Check each speed of a long, dated reference for a step or a drift."""
    if not is_dated(x.index):
        return []
    checks = [_check_steadiness(x, channel) for channel in np.flatnonzero(is_speed).tolist()]
    return [check for check in checks if check is not None]


def largest_change(values: Array) -> LevelChange:
    """Fit the best single step and a linear drift by least squares, and return the better fit."""
    count = len(values)
    centred = values - values.mean()
    # The sum of squares that a step explains is proportional to this squared, scaled CUSUM.
    positions = np.arange(_MIN_SIDE, count - _MIN_SIDE + 1)
    explained = np.cumsum(centred)[positions - 1] ** 2 / (positions * (count - positions))
    step_at = int(positions[np.argmax(explained)])

    step, step_variance = _fit_change(centred, np.arange(count) >= step_at, step_at)
    drift, drift_variance = _fit_change(centred, np.linspace(0, 1, count), None)
    return drift if drift_variance < step_variance else step


def _fit_change(centred: Array, shape: Array, step_at: int | None) -> tuple[LevelChange, float]:
    """Regress a centred series on a `shape` that rises from 0 to 1.

    Returns the change and the residual variance. The t statistic allows for AR(1) residuals.
    """
    column = shape - shape.mean()
    size = float(column @ centred / (column @ column))
    residuals = centred - size * column
    rho = np.clip(lag_one_correlation(residuals), 0, _MAX_CORRELATION)
    size_variance = residuals.var(ddof=2) * (1 + rho) / (1 - rho) / (column @ column)
    t = abs(size) / np.sqrt(size_variance + 1e-300)
    return LevelChange(size, t, step_at), residuals.var()


def _r_squared(x: Array, y: Array) -> float:
    """The squared correlation over the rows that both have; zero if it is negative or undefined."""
    both = ~np.isnan(x + y)
    if both.sum() < 3 or np.ptp(x[both]) == 0 or np.ptp(y[both]) == 0:
        return 0.0
    return float(max(np.corrcoef(x[both], y[both])[0, 1], 0) ** 2)


def _check_skill(x: Series, y: Series, is_speed: Array) -> DataCheck:
    """Check that a line on the best of the reference's speeds explains enough of the target."""
    r_squared = max(_r_squared(speed, y.column) for speed in x.values.T[is_speed])
    rows = np.flatnonzero(~np.isnan(y.column))
    finding = (
        f"A line on the reference explains {r_squared:.0%} of the variance of {y.names[0]} "
        f"{describe_row_range(y.index, rows[0], rows[-1])}."
    )
    if r_squared < _MIN_R_SQUARED:
        finding += (
            " It has next to no skill, so the long-term mean is little more than the campaign's. "
            "Check the dates of both, or choose another reference."
        )
    return DataCheck("skill of the reference", r_squared >= _MIN_R_SQUARED, finding)


def _best_shift(x: Array, y: Array, rows: Array, max_lag: int) -> _Shift:
    """Find the lag, up to `max_lag` rows either way, at which x best explains these rows of y."""
    lags = np.arange(-max_lag, max_lag + 1)
    padded = np.pad(x, max_lag, constant_values=np.nan)
    r_squared = np.array([_r_squared(padded[rows + max_lag - lag], y[rows]) for lag in lags])
    best = int(np.argmax(r_squared))
    unshifted = r_squared[max_lag]
    return _Shift(int(lags[best]), (r_squared[best] - unshifted) / max(1 - unshifted, 1e-9))


def _check_clock(x: Series, y: Series) -> DataCheck | None:
    """Look for a shift in time of the whole campaign, or else of some of its months.

    Only some months are shifted if, for example, the logger keeps summer time.
    """
    step_hours = (step_seconds(x.index) or np.inf) / 3600
    rows = np.flatnonzero(~np.isnan(y.column))
    if step_hours > _MAX_ZONE_HOURS or len(rows) < _MIN_ROWS_FOR_SHIFT:
        return None
    shift = _best_shift(x.column, y.column, rows, int(_MAX_SHIFT_HOURS / step_hours))
    is_long = abs(shift.rows) * step_hours > _TRAVEL_HOURS
    ok = shift.gain < (_LONG_SHIFT_GAIN if is_long else _SHORT_SHIFT_GAIN)

    if ok:
        max_lag = int(_MAX_ZONE_HOURS / step_hours)
        month_starts = np.flatnonzero(np.diff(rows * step_hours // _HOURS_PER_MONTH)) + 1
        shifted_months = [
            month
            for month in np.split(rows, month_starts)
            if len(month) >= _MIN_ROWS_FOR_SHIFT
            and _best_shift(x.column, y.column, month, max_lag).gain > _MONTHLY_SHIFT_GAIN
        ]
        if shifted_months:
            ok = False
            rows = np.concatenate(shifted_months)
            shift = _best_shift(x.column, y.column, rows, max_lag)

    hours = shift.rows * step_hours
    dates = describe_row_range(y.index, rows[0], rows[-1])
    finding = f"{y.names[0]} agrees best {_describe_shift(hours)} {dates}."
    if not ok and abs(hours) > _MAX_ZONE_HOURS:
        finding += " No time zone explains that: check the dates of both."
    elif not ok:
        finding += (
            " Their clocks seem to differ: give each its time zone (--timezone and "
            "--reference-timezone), and see whether stamps mark an interval's end (--stamps)."
        )
    return DataCheck("clock offset", bool(ok), finding)


def _describe_shift(hours: float) -> str:
    if hours == 0:
        return "at the same stamps as the reference"
    unit = "hour" if abs(hours) == 1 else "hours"
    side = "after" if hours > 0 else "before"
    return f"{abs(hours):g} {unit} {side} the reference"


def _check_target_is_not_means(x: Series, y: Series) -> DataCheck | None:
    """Report a sparse target that holds means over the time between its stamps, such as weeks."""
    rows = np.flatnonzero(~np.isnan(y.column))
    span = int(np.median(np.diff(rows)))
    if span < _MIN_AVERAGING_SPAN:
        return None
    trailing_means = pd.Series(x.column).rolling(span, min_periods=1).mean()
    # A mean may be stamped at the end of its interval, at the middle or at the start.
    with_means = max(
        _r_squared(trailing_means.shift(-lead).to_numpy(), y.column)
        for lead in (0, span // 2, span - 1)
    )
    if with_means < _r_squared(x.column, y.column) + _AVERAGING_GAIN:
        return None
    finding = (
        f"{y.names[0]} seems to hold means of {describe_span(x.index, span)} "
        f"{describe_row_range(y.index, rows[0], rows[-1])}, but is paired with single rows of "
        "the reference. Average the reference over the same intervals."
    )
    return DataCheck("time steps", False, finding)


def _check_steadiness(x: Series, channel: int) -> DataCheck | None:
    """Look for a step or a drift in one channel's monthly means, less their yearly cycle."""
    values = x.values[:, channel]
    months = MonthCoverage(x.index, ~np.isnan(values)).monthly_means(values)
    if len(months) < _MIN_MONTHS:
        return None
    yearly_cycle = months.groupby("month")["mean"].transform("mean")
    relative_anomalies = (months["mean"] - yearly_cycle) / np.nanmean(values)
    change = largest_change(relative_anomalies.to_numpy())
    # Estimating the twelve means of the cycle leaves the anomalies too small by this factor.
    t = change.t * np.sqrt(1 - 12 / len(months))
    ok = t < _CRITICAL_T or abs(change.size) < _MIN_CHANGE
    finding = "None beyond chance."
    if not ok:
        description = _describe_change(change, x.index, months["row"].to_numpy())
        finding = (
            f"{x.names[channel]} {description}. If its instrument or its surroundings changed, "
            "use only the years since then."
        )
    return DataCheck(f"step or drift: {x.names[channel]}", bool(ok), finding)


def _check_mast_against_reference(x: Series, y: Series) -> DataCheck | None:
    """Look for a step or a drift in the weekly means of the mast's residuals from a line."""
    rows = np.flatnonzero(~np.isnan(x.column + y.column))
    week = (rows - rows[0]) * (step_seconds(x.index) or 0) // _SECONDS_PER_WEEK
    if len(np.unique(week)) < 2 * _MIN_SIDE:
        return None
    reference = x.column[rows] / x.column[rows].mean()
    target = y.column[rows] / y.column[rows].mean()
    residuals = target - np.polyval(np.polyfit(reference, target, 1), reference)
    weeks = pd.DataFrame({"residual": residuals, "row": rows}).groupby(week)
    change = largest_change(weeks["residual"].mean().to_numpy())
    ok = change.t < _CRITICAL_T or abs(change.size) < _MIN_CHANGE_AGAINST_MAST
    finding = "None beyond chance and the seasons."
    if not ok:
        description = _describe_change(change, x.index, weeks["row"].first().to_numpy())
        finding = (
            f"Relative to the reference, {y.names[0]} {description}. Unless that is the season, "
            "one of the two sensors changed: fit only the rows before it, or those after."
        )
    return DataCheck("step or drift: mast against reference", bool(ok), finding)


def _describe_change(change: LevelChange, index: pd.Index, first_rows: Array) -> str:
    """Put in words a change in a series of means, which begin at these rows of the `index`."""
    amount = f"{'up' if change.size > 0 else 'down'} by {abs(change.size):.0%}"
    if change.step_at is None:
        return f"drifts {amount} {describe_row_range(index, first_rows[0], first_rows[-1])}"
    return f"steps {amount} near {describe_stamp(index[first_rows[change.step_at]])}"
