"""Finding readings that are not measurements: codes for missing, and frozen or iced sensors.

`frozen` and `iced` flag rows of plain arrays. The `screened_` functions replace the flagged rows of
a series by gaps, and report what they found. A run is a stretch of equal successive readings.
"""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.io.codes import missing_code_mask
from bayeswave.time.axis import step_seconds
from bayeswave.time.data_checks import DataCheck, describe_stretches, stretches_of
from bayeswave.time.series import Series

# Two readings are equal if they differ by no more than this share of the largest reading.
_EQUAL_READINGS = 1e-9
# The distribution of run lengths is estimated only from at least this many runs.
_MIN_RUNS = 20
# A shorter run is never taken for frozen.
_MIN_FROZEN_ROWS = 6
# Without a reference to compare with, a run must be this long. Steady weather can hold a vane
# still, or keep a calm, for a day but not for two.
_MIN_FROZEN_ROWS_ALONE = 48
# Run lengths are capped at this quantile, so that frozen runs do not inflate their mean.
_RUN_LENGTH_QUANTILE = 0.9
# The probability that a reading repeats is taken to be at least this.
_MIN_REPEAT_PROBABILITY = 0.1
# A run is frozen if a sound sensor would give fewer runs as long than this in the whole series.
_EXPECTED_BY_CHANCE = 1e-3
# The reference confirms a run whose mean residual is within this many sds.
_CONFIRMING_SDS = 1

# An iced cup reads under this share of its mean speed.
_ICED_SHARE = 0.2
# It must do so for this many rows, since a sheltered site can be calm for a whole night under a
# fresh wind aloft.
_MIN_ICED_ROWS = 16
# It must also lie this many residual sds below the line on the reference, on average.
_ICED_SDS = 2.5
# Over a stretch of this many rows the scatter averages out, and a smaller shortfall is enough.
_LONG_ICING_ROWS = 48
_LONG_ICING_SDS = 1.5

# A line on the reference is fitted only to at least this many rows.
_MIN_ROWS_FOR_LINE = 6
_SECONDS_PER_DAY = 86400


def frozen(values: Array, reference: Array | None = None) -> Array:
    """Flag the rows of each run that is implausibly long for this sensor.

    Run lengths are taken as geometric, with a probability of repeating that is estimated from the
    sensor's own runs. A run at the least or the greatest reading may be a real calm, or a turbine
    at full power, so it is not flagged if the `reference` confirms it. Gaps do not interrupt a run.
    """
    flagged = np.zeros(len(values), dtype=bool)
    rows = np.flatnonzero(~np.isnan(values))
    observed = values[rows]
    if len(observed) < _MIN_FROZEN_ROWS:
        return flagged
    changes = np.abs(np.diff(observed, prepend=np.inf))
    starts = np.flatnonzero(changes > _EQUAL_READINGS * np.abs(observed).max())
    lengths = np.diff(starts, append=len(observed))
    readings = observed[starts]
    is_long = lengths >= (_MIN_FROZEN_ROWS_ALONE if reference is None else _MIN_FROZEN_ROWS)
    if len(starts) < _MIN_RUNS or not is_long.any():
        return flagged

    residuals = None
    if reference is not None:
        in_long_run = np.zeros(len(values), dtype=bool)
        in_long_run[rows] = np.repeat(is_long, lengths)
        residuals = _standardised_residuals(values, reference, trusted=~in_long_run)

    for run in np.flatnonzero(is_long):
        run_rows = rows[starts[run] : starts[run] + lengths[run]]
        is_extreme = readings[run] in (observed.min(), observed.max())
        if is_extreme and residuals is not None:
            is_confirmed = abs(residuals[run_rows].mean()) < _CONFIRMING_SDS
            if is_confirmed:
                continue
        # Some readings, such as a calm, repeat more often than others. So runs of the same reading
        # are the better comparison, if there are enough of them.
        same_reading = lengths[readings == readings[run]]
        repeat = _repeat_probability(same_reading if len(same_reading) >= _MIN_RUNS else lengths)
        expected_runs = len(starts) * repeat ** (lengths[run] - 1)
        if expected_runs < _EXPECTED_BY_CHANCE:
            flagged[run_rows[0] : run_rows[-1] + 1] = True
    return flagged


def _repeat_probability(run_lengths: Array) -> float:
    """Estimate the probability that a reading repeats. A geometric run has mean 1 / (1 - that)."""
    capped = np.minimum(run_lengths, np.quantile(run_lengths, _RUN_LENGTH_QUANTILE))
    return max(1 - 1 / capped.mean(), _MIN_REPEAT_PROBABILITY)


def iced(speed: Array, reference: Array) -> Array:
    """Flag the long stretches in which a cup hardly turns, while the reference has a fresh wind."""
    is_slow = speed < _ICED_SHARE * np.nanmean(speed)
    residuals = _standardised_residuals(speed, reference, trusted=~is_slow)
    flagged = np.zeros(len(speed), dtype=bool)
    for start, stop in stretches_of(is_slow):
        length = stop - start
        shortfall = _ICED_SDS if length < _LONG_ICING_ROWS else _LONG_ICING_SDS
        if length >= _MIN_ICED_ROWS and residuals[start:stop].mean() < -shortfall:
            flagged[start:stop] = True
    return flagged


def screened_target(
    y: Series, x: Series, has_direction: bool, keep_suspect: bool, is_wind: bool
) -> tuple[Series, list[DataCheck]]:
    """Return the target without its faulty readings, and the checks that report them.

    Codes for missing are sought in any target, and frozen stretches only in wind. Icing is sought
    only if the reference `x` also has a direction, and the rows are shorter than days. With
    `keep_suspect`, the faults are reported but stay in the target.
    """
    faulty = missing_code_mask(y.column, has_direction)
    checks = [_code_check(y, 0, faulty, keep_suspect)]
    if is_wind:
        without_codes = np.where(faulty, np.nan, y.column)
        stuck = frozen(without_codes, x.column)
        if has_direction and (step_seconds(y.index) or 0) < _SECONDS_PER_DAY:
            stuck |= iced(np.where(stuck, np.nan, without_codes), x.column)
        checks.append(_frozen_check(y, 0, stuck, keep_suspect))
        faulty = faulty | stuck
    if keep_suspect:
        return y, checks
    return y.with_values(np.where(faulty, np.nan, y.column)), checks


def screened_reference(
    x: Series, direction: Series | None, is_speed: Array, keep_suspect: bool
) -> tuple[Series, Series | None, list[DataCheck]]:
    """Return the reference and its direction without faulty readings, and the checks of them.

    Codes for missing are sought in every speed. Frozen stretches are sought in each speed that has
    a direction, and in that direction. With `keep_suspect`, the faults are reported but stay.
    """
    values = x.values.copy()
    degrees = np.empty((len(x), 0)) if direction is None else direction.values.copy()
    checks = []
    for k in np.flatnonzero(is_speed).tolist():
        has_direction = k < degrees.shape[1]
        is_code = missing_code_mask(values[:, k], has_direction)
        values[is_code, k] = np.nan
        checks.append(_code_check(x, k, is_code, keep_suspect))
        if direction is not None and has_direction:
            stuck_cup = frozen(values[:, k])
            values[stuck_cup, k] = np.nan
            checks.append(_frozen_check(x, k, stuck_cup, keep_suspect))
            # A sound vane stands still in a calm, so calms are left out.
            stuck_vane = frozen(np.where(x.values[:, k] == 0, np.nan, degrees[:, k]))
            degrees[stuck_vane, k] = np.nan
            checks.append(_frozen_check(direction, k, stuck_vane, keep_suspect))
    if keep_suspect:
        return x, direction, checks
    screened_direction = None if direction is None else direction.with_values(degrees)
    return x.with_values(values), screened_direction, checks


def screened_vane(direction: Series) -> tuple[Series, DataCheck]:
    """Return a mast's own directions without their frozen stretches, and the check of them."""
    stuck = frozen(direction.column)
    finding = (
        f"{direction.names[0]} looks frozen {describe_stretches(direction.index, stuck)}. "
        "These rows are left out of the sectors."
    )
    screened = direction.with_values(np.where(stuck, np.nan, direction.column))
    return screened, DataCheck("frozen vane", not stuck.any(), finding)


def _standardised_residuals(values: Array, reference: Array, trusted: Array) -> Array:
    """Each row's residual, in sds, from a line on the reference through the `trusted` rows.

    It is zero at gaps, and everywhere if no line can be fitted.
    """
    usable = trusted & ~np.isnan(values + reference)
    if usable.sum() < _MIN_ROWS_FOR_LINE or np.ptp(reference[usable]) == 0:
        return np.zeros(len(values))
    scaled = (reference - reference[usable].mean()) / np.ptp(reference[usable])
    residuals = values - np.polyval(np.polyfit(scaled[usable], values[usable], 1), scaled)
    return np.nan_to_num(residuals / (residuals[usable].std() or np.inf))


def _code_check(series: Series, channel: int, flagged: Array, keep_suspect: bool) -> DataCheck:
    code = series.values[flagged, channel].min(initial=np.inf)
    fault = f"reads {code:g}, a code for missing,"
    return _report("codes for missing", series, channel, flagged, fault, keep_suspect)


def _frozen_check(series: Series, channel: int, flagged: Array, keep_suspect: bool) -> DataCheck:
    return _report("frozen or iced", series, channel, flagged, "looks frozen or iced", keep_suspect)


def _report(
    name: str, series: Series, channel: int, flagged: Array, fault: str, keep_suspect: bool
) -> DataCheck:
    """A check that fails if any rows are `flagged`, and then gives their dates and their fate."""
    sensor = series.names[channel]
    if not flagged.any():
        return DataCheck(f"{name}: {sensor}", True, "None found.")
    rows = int(np.sum(flagged & ~np.isnan(series.values[:, channel])))
    if keep_suspect:
        action = "kept, as asked."
    else:
        action = "left out. If they are true, set keep_suspect=True (--keep-suspect)."
    dates = describe_stretches(series.index, flagged)
    return DataCheck(
        f"{name}: {sensor}", False, f"{sensor} {fault} {dates}. These {rows:,} rows are {action}"
    )
