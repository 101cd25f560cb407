"""The predictive checks of a forecaster: one step ahead, and over a whole season ahead."""

import numpy as np

from bayeswave.additive.kernel import in_double_precision
from bayeswave.additive.residuals import residuals_at
from bayeswave.core.summary import number
from bayeswave.core.typing import State
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.forecasting.innovations import hindcasts
from bayeswave.forecasting.sweep import ForecastSweeper
from bayeswave.inference import checks
from bayeswave.terms.component import Variables
from bayeswave.terms.events import EventsComponent
from bayeswave.time.axis import calendar_periods, describe_stamp

# Fewer rows show no fault that chance would not.
_LEAST_ROWS = 8
# Scores with a smaller sd are those of a series that the terms draw exactly, to its rounding.
_EXACT = 0.5
# The model's errors may be this many times those of the seasonal naive forecast.
_MOST_ERROR_RATIO = 1.25
# Below this share, a season ahead, the bands are too narrow to plan by.
_LEAST_COVERAGE = 0.7
# Without a season, the checks look so many steps ahead. They start from at most so many origins.
_USUAL_STEPS, _MOST_ORIGINS = 12, 24
# A series is at a limit if so many of its last rows lie exactly on it, and it has enough levels.
_RECENT_ROWS, _LEAST_ON_A_LIMIT, _LEAST_LEVELS = 30, 3, 5
# It must hold twice the rows of the next level, or more by so many sds of a Poisson difference.
_PILE_SDS = 2.0
# An event has just begun if it did in so many last rows, and it is a leap at so many typical steps.
_LAST_ROWS, _LEAST_LEAP = 2, 3.0
_RECENT = "Lower history, to learn from the recent rows alone."


def check_forecast(
    sweeper: ForecastSweeper,
    variables: Variables,
    periods: tuple[float, ...],
    rng: np.random.Generator,
) -> list[checks.Check]:
    """The checks. Most look at the last draw."""
    if not (found := check_one_step(sweeper, variables, periods, rng)):
        return []
    calendar = calendar_periods(sweeper.composition.frame.index)
    state, add_period = _last_draw(variables), checks.advice_to_add_a_period(periods)
    return found + _season_ahead(sweeper, state, periods, calendar, add_period, rng)


def check_one_step(
    sweeper: ForecastSweeper,
    variables: Variables,
    periods: tuple[float, ...],
    rng: np.random.Generator,
) -> list[checks.Check]:
    """The checks that look no further ahead than one step."""
    composition = sweeper.composition
    if len(composition.seen) < _LEAST_ROWS:
        return []
    scores, raw, _ = residuals_at(sweeper, _last_draw(variables), rng)
    if np.nanstd(scores) < _EXACT:
        scores = raw = 0 * scores
    calendar = calendar_periods(composition.frame.index)
    return [
        checks.memory(scores, "Give terms=bw.terms.Memory(levels=5).", signed=True),
        checks.further_season(raw, calendar, periods, _RECENT),
        checks.changing_variance(scores, _RECENT),
        checks.coverage(scores, _RECENT),
        _last_row(composition, variables),
        check_limit(composition),
    ]


def _last_draw(variables: Variables) -> State:
    return in_double_precision({name: own[-1] for name, own in variables.items()})


def _last_row(composition: SizeComposition, variables: Variables) -> checks.Check:
    """The chance that an event has just begun and is still under way, so that its kind is open."""
    events, rows = composition.mean.find(EventsComponent), composition.seen[-_LAST_ROWS:]
    assert events is not None
    effect = variables[events.effect]
    is_recent = np.arange(effect.shape[2]) >= rows[0]
    recent = events.values({**variables, events.effect: effect * is_recent}, composition.frame)
    chance = np.mean(np.abs(recent[:, rows[-1]]) > _LEAST_LEAP)
    fault = (
        f"The forecast starts from {describe_stamp(composition.frame.index[rows[-1]])}, which lies "
        "far from what its past foretold. The band allows for an outlier and for a new level."
    )
    remedy = "If the last values are faults or incomplete, set them to NaN."
    return checks.at_most("last row", chance, 0.5, fault, remedy)


def check_limit(composition: SizeComposition) -> checks.Check:
    """How many rows lie on the series' largest or least value, if it does now and has no bound.

    Where values are merely rounded, fewer of them lie on an end than on the level next to it.
    """
    sizes, found = composition.sizes[composition.seen], []
    levels, counts = np.unique(sizes, return_counts=True)
    has_zeros = np.nanmin(composition.history.column) == 0
    for place, side in ((0, "lower"), (-1, "upper")):
        end, count, most = levels[place], 0, float(_LEAST_ON_A_LIMIT - 1)
        # The least size of a count or of rain is its commonest. Few levels have no limit to find.
        is_natural = end in composition.limits or (side == "lower" and (has_zeros or end == 1))
        is_recent = np.sum(sizes[-_RECENT_ROWS:] == end) >= _LEAST_ON_A_LIMIT
        if is_recent and not is_natural and len(levels) > _LEAST_LEVELS:
            count, beside = int(counts[place]), counts[-2 if place else 1]
            most = max(most, beside + min(beside, _PILE_SDS * np.sqrt(2 * beside)))
        bounds = f"({end:g}, None)" if side == "lower" else f"(None, {end:g})"
        fault = f"The series stops at {number(end)} in {count} of its rows, but its paths do not."
        remedy = f"If that is its {side} limit, give bounds={bounds}."
        found.append(checks.at_most("limit", count, most, fault, remedy))
    return checks.worst(found)


def _season_ahead(
    sweeper: ForecastSweeper,
    state: State,
    periods: tuple[float, ...],
    calendar: tuple[float, ...],
    add_period: str,
    rng: np.random.Generator,
) -> list[checks.Check]:
    """Skill and coverage over a whole season, from origins in the history, and apart from events.

    The seasons and effects are those fitted to all rows, so the model has an advantage. A failure
    is the surer for that.
    """
    rows = sweeper.composition.frame.rows
    season = max((p for p in (*periods, *calendar) if p <= rows / 4), default=1)
    lag, steps = round(season), round(season) if season > 1 else min(_USUAL_STEPS, rows // 4)
    first = max(lag, rows // 4)
    origins = np.unique(np.linspace(first, rows - steps, _MOST_ORIGINS).astype(int))
    values, paths = hindcasts(sweeper, state, origins, steps, rng)
    truth = values[origins[:, None] + np.arange(steps)]
    naive = np.abs(truth - values[origins[:, None] - lag + np.arange(steps) % lag])
    if not (both := ~np.isnan(naive)).any():
        return []
    lower, median, upper = np.quantile(paths, [0.05, 0.5, 0.95], axis=1)
    # An exact repeat is not to make rounding errors look large. The typical step is one.
    ratio = np.abs(truth - median)[both].mean() / max(naive[both].mean(), 0.1)
    share = ((lower <= truth) & (truth <= upper))[both].mean()
    # The errors from one origin go together, and count as about two.
    error = checks.chance_limit() / np.sqrt(2 * (rows - first) / steps)
    lacks_season = season > 1 and not np.isclose(season, periods).any()
    remedy = add_period.format(period=f"{season:.6g}") if lacks_season else _RECENT
    ahead, rival = f"Up to {steps} steps ahead", "last season" if season > 1 else "last value"
    return [
        checks.at_most(
            "skill",
            ratio,
            max(_MOST_ERROR_RATIO, np.exp(error / 2)),
            f"{ahead}, the errors are {ratio:.3g} times those of repeating the {rival}.",
            remedy,
        ),
        checks.at_least(
            "coverage ahead",
            share,
            min(_LEAST_COVERAGE, 0.9 - 0.3 * error),
            f"{ahead}, 90% intervals cover {share:.0%} of the rows.",
            remedy,
        ),
    ]
