"""The predictive checks of a forecaster: one step ahead, and up to a whole season ahead.

Values and errors are on the Box-Cox scale, whose unit is the series' typical step, except in
`check_limit`.
"""

import numpy as np

from bayeswave.additive.residuals import residuals_at
from bayeswave.core.summary import format_number
from bayeswave.core.typing import Array, State
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.forecasting.innovations import select_draws, simulate_hindcasts
from bayeswave.forecasting.sweep import ForecastSweeper
from bayeswave.inference import checks
from bayeswave.terms.component import Variables
from bayeswave.terms.events import EventsComponent
from bayeswave.time.axis import calendar_periods, describe_stamp

# With fewer observed rows no misfit could be told from chance, so no check is run.
_MIN_ROWS = 8
# Standardised residuals with a smaller sd come from a series that the terms fit exactly, up to its
# rounding. Any pattern in them is harmless.
_EXACT_FIT_SD = 0.5
_SHORTEN_HISTORY = "Lower history, to learn from the recent rows alone."

# An event is recent if it began in this many last observed rows.
_RECENT_EVENT_ROWS = 2
# A recent event is large if it moves the last row by more than this many typical steps.
_LARGE_EVENT_STEPS = 3.0
# The check of the last row fails if a large recent event is more probable than this.
_MAX_RECENT_EVENT_PROBABILITY = 0.5

# The check for an undeclared limit asks whether this many last rows reach the series' extreme.
_RECENT_LIMIT_ROWS = 30
# At least this many of them must lie exactly on the extreme.
_MIN_ROWS_ON_LIMIT = 3
# A series with no more distinct values than this often repeats its extremes, and is not checked.
_FEW_DISTINCT_VALUES = 5
# The extreme's count may exceed the next value's by this many sds of a Poisson difference.
_EXCESS_SDS = 2.0

# Without a season, the hindcasts run this many steps ahead.
_STEPS_WITHOUT_SEASON = 12
# The hindcasts start from at most this many origins.
_MAX_ORIGINS = 24
# The errors from one origin are correlated, and count as about this many independent ones.
_EFFECTIVE_ERRORS_PER_ORIGIN = 2
# The model's mean absolute error may always be this many times the seasonal naive forecast's.
_MAX_ERROR_RATIO = 1.25
# The naive error is at least this many typical steps. Otherwise, in a series that repeats exactly,
# rounding errors would make the ratio large.
_MIN_NAIVE_ERROR = 0.1
# The probability of the intervals whose coverage is checked.
_NOMINAL_COVERAGE = 0.9
# The sd of the indicator that such an interval covers a value: sqrt(0.9 * 0.1).
_COVERAGE_SD = 0.3
# Intervals that cover less than this share of the rows are too narrow to plan by.
_MIN_COVERAGE = 0.7


def check_forecast(
    sweeper: ForecastSweeper,
    variables: Variables,
    periods: tuple[float, ...],
    rng: np.random.Generator,
) -> list[checks.Check]:
    """Run all the checks on draws over (draw, ...). A very short series gets none."""
    one_step_checks = check_one_step(sweeper, variables, periods, rng)
    if not one_step_checks:
        return []
    return one_step_checks + _check_hindcasts(sweeper, select_draws(variables, -1), periods, rng)


def check_one_step(
    sweeper: ForecastSweeper,
    variables: Variables,
    periods: tuple[float, ...],
    rng: np.random.Generator,
) -> list[checks.Check]:
    """Check the last draw's one-step residuals, the last row, and the series' extremes."""
    composition = sweeper.composition
    if len(composition.observed_rows) < _MIN_ROWS:
        return []
    residuals, with_outliers, _ = residuals_at(sweeper, select_draws(variables, -1), rng)
    if np.nanstd(residuals) < _EXACT_FIT_SD:
        # Multiplying by zero keeps the NaN at gaps.
        residuals = with_outliers = 0 * residuals
    calendar = calendar_periods(composition.frame.index)
    return [
        checks.memory(residuals, "Give terms=bw.terms.Memory(levels=5).", signed=True),
        checks.further_season(with_outliers, calendar, periods, _SHORTEN_HISTORY),
        checks.changing_variance(residuals, _SHORTEN_HISTORY),
        checks.coverage(residuals, _SHORTEN_HISTORY),
        _check_last_row(composition, variables),
        check_limit(composition),
    ]


def _check_last_row(composition: SizeComposition, variables: Variables) -> checks.Check:
    """Check the posterior probability that a large event has just begun and affects the last row.

    The data cannot yet say whether such an event is an outlier or a new level.
    """
    events = composition.mean.find(EventsComponent)
    assert events is not None
    recent_rows = composition.observed_rows[-_RECENT_EVENT_ROWS:]
    last_row = recent_rows[-1]
    effect = variables[events.effect]
    is_recent = np.arange(effect.shape[2]) >= recent_rows[0]
    recent_variables = {**variables, events.effect: effect * is_recent}
    at_last_row = events.values(recent_variables, composition.frame)[:, last_row]
    probability = np.mean(np.abs(at_last_row) > _LARGE_EVENT_STEPS)
    fault = (
        f"The forecast starts from {describe_stamp(composition.frame.index[last_row])}, which lies "
        "far from what its past foretold. The band allows for an outlier and for a new level."
    )
    remedy = "If the last values are faults or incomplete, set them to NaN."
    return checks.at_most("last row", probability, _MAX_RECENT_EVENT_PROBABILITY, fault, remedy)


def check_limit(composition: SizeComposition) -> checks.Check:
    """Check whether values pile up at the series' minimum or maximum, where no bound was given."""
    return checks.worst([_check_extreme(composition, side) for side in ("lower", "upper")])


def _check_extreme(composition: SizeComposition, side: str) -> checks.Check:
    """Compare the number of rows at one extreme with the number at the next distinct value.

    Where values are merely rounded, fewer lie on the extreme than next to it. The check fails if
    the extreme is still being reached, and has either over twice as many rows as its neighbour or
    significantly more.
    """
    sizes = composition.observed_values()
    values, counts = np.unique(sizes, return_counts=True)
    if side == "upper":
        values = values[::-1]
        counts = counts[::-1]
    extreme = values[0]

    # The smallest size of counts, or of amounts such as rain, is naturally the commonest.
    has_zeros = np.nanmin(composition.history.column) == 0
    is_natural_minimum = side == "lower" and (has_zeros or extreme == 1)
    is_expected = extreme in composition.limits or is_natural_minimum
    is_recent = np.sum(sizes[-_RECENT_LIMIT_ROWS:] == extreme) >= _MIN_ROWS_ON_LIMIT

    count = 0
    allowed = float(_MIN_ROWS_ON_LIMIT - 1)
    if is_recent and not is_expected and len(values) > _FEW_DISTINCT_VALUES:
        count = int(counts[0])
        next_count = counts[1]
        allowed_excess = min(next_count, _EXCESS_SDS * np.sqrt(2 * next_count))
        allowed = max(allowed, next_count + allowed_excess)
    bounds = f"({extreme:g}, None)" if side == "lower" else f"(None, {extreme:g})"
    limit_text = format_number(extreme)
    fault = f"The series stops at {limit_text} in {count} of its rows, but its paths do not."
    remedy = f"If that is its {side} limit, give bounds={bounds}."
    return checks.at_most("limit", count, allowed, fault, remedy)


def _check_hindcasts(
    sweeper: ForecastSweeper, state: State, periods: tuple[float, ...], rng: np.random.Generator
) -> list[checks.Check]:
    """Check the accuracy and coverage of forecasts from origins within the history.

    They run one season ahead: the longest, of the model's or the calendar's, that the history holds
    four times. Events are subtracted from the values. The seasons and the regression effects were
    fitted to all rows, which favours the model, so a failure is strong evidence against it.
    """
    frame = sweeper.composition.frame
    rows = frame.rows
    candidates = (*periods, *calendar_periods(frame.index))
    season = max((period for period in candidates if period <= rows / 4), default=1)
    has_season = season > 1
    lag = round(season)
    steps = lag if has_season else min(_STEPS_WITHOUT_SEASON, rows // 4)
    first_origin = max(lag, rows // 4)
    origins = np.unique(np.linspace(first_origin, rows - steps, _MAX_ORIGINS).astype(int))

    values, paths = simulate_hindcasts(sweeper, state, origins, steps, rng)
    actual = values[origins[:, None] + np.arange(steps)]
    naive = values[origins[:, None] - lag + np.arange(steps) % lag]
    if np.isnan(actual - naive).all():
        return []
    error_ratio, coverage = _error_ratio_and_coverage(actual, naive, paths)

    # With few independent errors, each limit is loosened to what chance alone could give.
    effective_errors = _EFFECTIVE_ERRORS_PER_ORIGIN * (rows - first_origin) / steps
    margin = checks.critical_z() / np.sqrt(effective_errors)
    max_error_ratio = max(_MAX_ERROR_RATIO, np.exp(margin / 2))
    min_coverage = min(_MIN_COVERAGE, _NOMINAL_COVERAGE - _COVERAGE_SD * margin)

    remedy = _SHORTEN_HISTORY
    if has_season and not np.isclose(season, periods).any():
        remedy = checks.advice_to_add_a_period(periods).format(period=f"{season:.6g}")
    ahead = f"Up to {steps} steps ahead"
    repeated = "last season" if has_season else "last value"
    skill_fault = (
        f"{ahead}, the errors are {error_ratio:.3g} times those of repeating the {repeated}."
    )
    coverage_fault = f"{ahead}, 90% intervals cover {coverage:.0%} of the rows."
    return [
        checks.at_most("skill", error_ratio, max_error_ratio, skill_fault, remedy),
        checks.at_least("coverage ahead", coverage, min_coverage, coverage_fault, remedy),
    ]


def _error_ratio_and_coverage(actual: Array, naive: Array, paths: Array) -> tuple[float, float]:
    """The paths' mean absolute error over the naive forecast's, and their 90% intervals' coverage.

    `actual` and `naive` are over (origin, step), and `paths` over (origin, path, step). A step is
    scored only if neither `actual` nor `naive` is missing there.
    """
    naive_errors = np.abs(actual - naive)
    is_scored = ~np.isnan(naive_errors)
    lower, median, upper = np.quantile(paths, [0.05, 0.5, 0.95], axis=1)
    error = np.abs(actual - median)[is_scored].mean()
    naive_error = max(naive_errors[is_scored].mean(), _MIN_NAIVE_ERROR)
    is_covered = (lower <= actual) & (actual <= upper)
    return error / naive_error, is_covered[is_scored].mean()
