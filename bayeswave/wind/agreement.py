"""Whether a reference suits its mast: one clock, enough skill, and no step or drift."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.typing import Array
from bayeswave.packet_regression.streams import lag_one
from bayeswave.time.axis import describe_span, describe_stamp, is_dated, step_seconds
from bayeswave.time.data_checks import DataCheck, from_to
from bayeswave.time.series import Series
from bayeswave.time.years import Year

# The widest difference from UTC.
_MOST_HOURS = 14
# The whole campaign is also tried this far, for a date that is a day out.
_WRONG_DAY_HOURS = 40
# Weather takes an hour or two from a reanalysis node to a mast, and a shift then removes up to an
# eighth of the unexplained variance. So a shift is a clock's if it is longer, or removes more.
_TRAVEL_HOURS, _LEAST_GAIN, _CLEAR_GAIN = 2, 0.1, 0.2
# In a single month, chance gives larger gains.
_MONTHS_GAIN = 0.35
_LEAST_PAIRS = 200
#: Engineers ask for an R squared of 0.5 or so. Under this, the reference tells next to nothing.
_LEAST_SKILL = 0.1
# The largest of many t statistics passes this by chance in about one series of 500.
_LEAST_T = 4.2
# A change of the reference must matter; and one against the mast must pass the seasons' 9%.
_LEAST_CHANGE, _LEAST_CHANGE_AGAINST_MAST = 0.04, 0.12
# A step needs this many means on either side.
_LEAST_SIDE = 6


class Change(NamedTuple):
    """A step before the value at `place`, or a drift from first to last if that is None."""

    size: float
    t: float
    place: int | None


def agreement_checks(x: Series, y: Series, speeds: Array, wind: bool) -> list[DataCheck]:
    """The checks of a target against its reference. Only a wind's lag is taken for a fault."""
    if not speeds.any() or not is_dated(x.index):
        return [_skill(x, y, speeds)] if wind and speeds.any() else []
    checks = [_skill(x, y, speeds), _clock(x, y), _in_proportion(x, y)] if wind else []
    return [*filter(None, [*checks, _single_rows(x, y)]), *steadiness_checks(x, speeds)]


def steadiness_checks(x: Series, speeds: Array) -> list[DataCheck]:
    """The checks of a long reference by itself."""
    channels = np.flatnonzero(speeds).tolist() if is_dated(x.index) else []
    return [*filter(None, (_steady(x, k) for k in channels))]


def largest_change(values: Array) -> Change:
    """The step or the straight drift that fits best, with a t that allows for memory."""
    count, centred = len(values), values - values.mean()
    before = np.arange(_LEAST_SIDE, count - _LEAST_SIDE + 1)
    strength = np.cumsum(centred)[before - 1] ** 2 / (before * (count - before))
    step = int(before[np.argmax(strength)])
    fits = []
    for place, shape in ((step, np.arange(count) >= step), (None, np.linspace(0, 1, count))):
        column = shape - shape.mean()
        size = float(column @ centred / (column @ column))
        rest = centred - size * column
        memory = np.clip(lag_one(rest), 0, 0.9)
        variance = rest.var(ddof=2) * (1 + memory) / (1 - memory) / (column @ column)
        fits.append((rest.var(), Change(size, abs(size) / np.sqrt(variance + 1e-300), place)))
    return min(fits, key=lambda fit: fit[0])[1]


def _r_squared(x: Array, y: Array) -> float:
    both = ~np.isnan(x + y)
    if both.sum() < 3 or np.ptp(x[both]) == 0 or np.ptp(y[both]) == 0:
        return 0.0
    return float(max(np.corrcoef(x[both], y[both])[0, 1], 0) ** 2)


def _skill(x: Series, y: Series, speeds: Array) -> DataCheck:
    share = max(_r_squared(column, y.column) for column in x.values.T[speeds])
    rows = np.flatnonzero(~np.isnan(y.column))
    finding = (
        f"A line on the reference explains {share:.0%} of the variance of {y.names[0]} "
        f"{from_to(y.index, rows[0], rows[-1])}."
    )
    if share < _LEAST_SKILL:
        finding += (
            " It has next to no skill, so the long-term mean is little more than the campaign's. "
            "Check the dates of both, or choose another reference."
        )
    return DataCheck("skill of the reference", share >= _LEAST_SKILL, finding)


def _best_lag(x: Array, y: Array, rows: Array, most: int) -> tuple[int, float]:
    """How many rows `y` trails `x`, and the share of the unexplained variance that this removes."""
    lags, padded = np.arange(-most, most + 1), np.pad(x, most, constant_values=np.nan)
    shares = np.array([_r_squared(padded[rows + most - lag], y[rows]) for lag in lags])
    best = int(np.argmax(shares))
    return int(lags[best]), (shares[best] - shares[most]) / max(1 - shares[most], 1e-9)


def _clock(x: Series, y: Series) -> DataCheck | None:
    """A shift of the whole campaign, or of some months, as when a logger keeps summer time."""
    hours, rows = (step_seconds(x.index) or np.inf) / 3600, np.flatnonzero(~np.isnan(y.column))
    if hours > _MOST_HOURS or len(rows) < _LEAST_PAIRS:
        return None
    most = int(_MOST_HOURS / hours)
    lag, gain = _best_lag(x.column, y.column, rows, int(_WRONG_DAY_HOURS / hours))
    ok = gain < (_LEAST_GAIN if abs(lag) * hours > _TRAVEL_HOURS else _CLEAR_GAIN)
    if ok:
        months = np.split(rows, np.flatnonzero(np.diff(rows * hours // 730)) + 1)
        months = [month for month in months if len(month) >= _LEAST_PAIRS]
        shifted = [m for m in months if _best_lag(x.column, y.column, m, most)[1] > _MONTHS_GAIN]
        if shifted:
            ok, rows = False, np.concatenate(shifted)
            lag = _best_lag(x.column, y.column, rows, most)[0]
    size = abs(lag) * hours
    shift = f"{size:g} hour{'s' * (size != 1)} {'after' if lag > 0 else 'before'} the reference"
    finding = (
        f"{y.names[0]} agrees best {shift if lag else 'at the same stamps as the reference'} "
        f"{from_to(y.index, rows[0], rows[-1])}."
    )
    if not ok and size > _MOST_HOURS:
        finding += " No time zone explains that: check the dates of both."
    elif not ok:
        finding += (
            " Their clocks seem to differ: give each its time zone (--timezone and "
            "--reference-timezone), and see whether stamps mark an interval's end (--stamps)."
        )
    return DataCheck("clock offset", bool(ok), finding)


def _single_rows(x: Series, y: Series) -> DataCheck | None:
    """Whether a sparse target holds means of the time between its stamps, such as weeks."""
    rows = np.flatnonzero(~np.isnan(y.column))
    span = int(np.median(np.diff(rows)))
    if span < _LEAST_SIDE:
        return None
    means = pd.Series(x.column).rolling(span, min_periods=1).mean()
    sides = (means.shift(-lead).to_numpy() for lead in (0, span // 2, span - 1))
    if (
        max(_r_squared(side, y.column) for side in sides)
        < _r_squared(x.column, y.column) + _CLEAR_GAIN
    ):
        return None
    finding = (
        f"{y.names[0]} seems to hold means of {describe_span(x.index, span)} "
        f"{from_to(y.index, rows[0], rows[-1])}, but is paired with single rows of the reference. "
        "Average the reference over the same intervals."
    )
    return DataCheck("time steps", False, finding)


def _steady(x: Series, channel: int) -> DataCheck | None:
    """A step or a drift in the reference's monthly means, less the usual yearly cycle."""
    values = x.values[:, channel]
    months = Year(x.index, ~np.isnan(values)).monthly_means(values)
    if len(months) < 36:  # with under three years, the cycle cannot be told from a change
        return None
    usual = months.groupby("month")["mean"].transform("mean")
    change = largest_change(((months["mean"] - usual) / np.nanmean(values)).to_numpy())
    # Taking out twelve means leaves the anomalies too small by this factor.
    t = change.t * np.sqrt(1 - 12 / len(months))
    ok = t < _LEAST_T or abs(change.size) < _LEAST_CHANGE
    finding = "None beyond chance."
    if not ok:
        finding = (
            f"{x.names[channel]} {_in_words(change, x.index, months['row'].to_numpy())}. If its "
            "instrument or its surroundings changed, use only the years since then."
        )
    return DataCheck(f"step or drift: {x.names[channel]}", bool(ok), finding)


def _in_proportion(x: Series, y: Series) -> DataCheck | None:
    """A step or a drift in the weekly mean of the mast's residuals from a line."""
    rows = np.flatnonzero(~np.isnan(x.column + y.column))
    weeks = (rows - rows[0]) * (step_seconds(x.index) or 0) // (7 * 86400)
    if len(np.unique(weeks)) < 2 * _LEAST_SIDE:
        return None
    reference, target = (one.column[rows] / one.column[rows].mean() for one in (x, y))
    residuals = target - np.polyval(np.polyfit(reference, target, 1), reference)
    means = pd.DataFrame({"residual": residuals, "row": rows}).groupby(weeks)
    change = largest_change(means["residual"].mean().to_numpy())
    ok = change.t < _LEAST_T or abs(change.size) < _LEAST_CHANGE_AGAINST_MAST
    finding = "None beyond chance and the seasons."
    if not ok:
        words = _in_words(change, x.index, means["row"].first().to_numpy())
        finding = (
            f"Relative to the reference, {y.names[0]} {words}. Unless that is the season, one of "
            "the two sensors changed: fit only the rows before it, or those after."
        )
    return DataCheck("step or drift: mast against reference", bool(ok), finding)


def _in_words(change: Change, index: pd.Index, rows: Array) -> str:
    how = f"{'up' if change.size > 0 else 'down'} by {abs(change.size):.0%}"
    if change.place is None:
        return f"drifts {how} {from_to(index, rows[0], rows[-1])}"
    return f"steps {how} near {describe_stamp(index[rows[change.place]])}"
