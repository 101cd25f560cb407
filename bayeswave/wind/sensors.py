"""Readings that are no measurements: codes for missing, and frozen or iced sensors."""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.io.codes import codes
from bayeswave.time.axis import step_seconds
from bayeswave.time.data_checks import DataCheck, describe_stretches, stretches_of
from bayeswave.time.series import Series

# Fewer runs than this tell nothing of how long one may be.
_LEAST_RUNS = 20
_SHORTEST_RUN = 6
# Steady weather holds a vane, or a calm, for a day; but not for two.
_SHORTEST_UNCONFIRMED = 48
# How many runs so long a sound sensor would give in the whole series.
_EXPECTED_BY_CHANCE = 1e-3
# An iced cup reads under this share of the mean, and so many residual sds under the reference.
_ICED_SHARE, _ICED_SDS = 0.2, 2.5
# A sheltered site can be calm for a whole night under a fresh wind aloft.
_SHORTEST_ICING = 16


def frozen(values: Array, reference: Array | None = None) -> Array:
    """Where a reading repeats for longer than this sensor's other runs make credible.

    A run at the least or the greatest reading may be a calm, or a turbine at full power. It counts
    only if the `reference` speaks against it. Without a reference every run must be long.
    """
    rows, flagged = np.flatnonzero(~np.isnan(values)), np.zeros(len(values), dtype=bool)
    seen = values[rows]
    if len(seen) < _SHORTEST_RUN:
        return flagged
    starts = np.flatnonzero(np.abs(np.diff(seen, prepend=np.inf)) > 1e-9 * np.abs(seen).max())
    lengths, readings = np.diff(starts, append=len(seen)), seen[starts]
    shortest = _SHORTEST_UNCONFIRMED if reference is None else _SHORTEST_RUN
    if len(starts) < _LEAST_RUNS or lengths.max() < shortest:
        return flagged
    suspect = np.zeros(len(values), dtype=bool)
    suspect[rows] = np.repeat(lengths >= shortest, lengths)
    departures = None if reference is None else _departures(values, reference, ~suspect)
    for run in np.flatnonzero(lengths >= shortest):
        alike = lengths[readings == readings[run]]
        peers = alike if len(alike) >= _LEAST_RUNS else lengths
        # The chance that a reading repeats, from all but the longest tenth of the runs.
        repeats = max(1 - 1 / np.minimum(peers, np.quantile(peers, 0.9)).mean(), 0.1)
        inside = rows[starts[run] : starts[run] + lengths[run]]
        extreme = readings[run] in (seen.min(), seen.max())
        credible = extreme and departures is not None and abs(departures[inside].mean()) < 1
        if len(starts) * repeats ** (lengths[run] - 1) < _EXPECTED_BY_CHANCE and not credible:
            flagged[inside[0] : inside[-1] + 1] = True
    return flagged


def iced(speed: Array, reference: Array) -> Array:
    """Where a cup hardly turns for hours, while the reference has a fresh wind."""
    slow = speed < _ICED_SHARE * np.nanmean(speed)
    departures, flagged = _departures(speed, reference, ~slow), np.zeros(len(speed), dtype=bool)
    for start, stop in stretches_of(slow):
        # Over a long stretch the scatter averages out, so less of a shortfall is proof.
        needed = _ICED_SDS if stop - start < _SHORTEST_UNCONFIRMED else 1.5
        if stop - start >= _SHORTEST_ICING and departures[start:stop].mean() < -needed:
            flagged[start:stop] = True
    return flagged


def screened_target(
    y: Series, x: Series, has_direction: bool, keep: bool, is_wind: bool
) -> tuple[Series, list[DataCheck]]:
    """The target without its codes and a wind's frozen stretches, unless they are to be kept."""
    coded = codes(y.column, has_direction)
    rest = np.where(coded, np.nan, y.column)
    if not is_wind:
        return y if keep else y.with_values(rest), [_code_check(y, 0, coded, keep)]
    stuck = frozen(rest, x.column)
    if has_direction and (step_seconds(y.index) or 0) < 86400:
        stuck |= iced(np.where(stuck, np.nan, rest), x.column)
    checks = [_code_check(y, 0, coded, keep), _frozen_check(y, 0, stuck, keep)]
    return y if keep else y.with_values(np.where(coded | stuck, np.nan, y.column)), checks


def screened_reference(
    x: Series, direction: Series | None, speeds: Array, keep: bool
) -> tuple[Series, Series | None, list[DataCheck]]:
    """The same for the reference's speeds. Those with a direction may be frozen, as may it."""
    values, checks = x.values.copy(), []
    degrees = np.empty((len(x), 0)) if direction is None else direction.values.copy()
    for k in np.flatnonzero(speeds).tolist():
        coded = codes(values[:, k], k < degrees.shape[1])
        values[coded, k] = np.nan
        checks.append(_code_check(x, k, coded, keep))
        if direction is not None and k < degrees.shape[1]:
            stuck = frozen(values[:, k])
            vane = frozen(np.where(x.values[:, k] == 0, np.nan, degrees[:, k]))
            values[stuck, k], degrees[vane, k] = np.nan, np.nan
            checks += [_frozen_check(x, k, stuck, keep), _frozen_check(direction, k, vane, keep)]
    if keep:
        return x, direction, checks
    return x.with_values(values), direction and direction.with_values(degrees), checks


def screened_vane(direction: Series) -> tuple[Series, DataCheck]:
    """A direction without its frozen stretches."""
    stuck = frozen(direction.column)
    finding = (
        f"{direction.names[0]} looks frozen {describe_stretches(direction.index, stuck)}. "
        "These rows are left out of the sectors."
    )
    sound = direction.with_values(np.where(stuck, np.nan, direction.column))
    return sound, DataCheck("frozen vane", not stuck.any(), finding)


def _departures(values: Array, reference: Array, sound: Array) -> Array:
    """Residuals in sds from a line through the `sound` rows; zero where they are unknown."""
    both = sound & ~np.isnan(values + reference)
    if both.sum() < _SHORTEST_RUN or np.ptp(reference[both]) == 0:
        return np.zeros(len(values))
    scaled = (reference - reference[both].mean()) / np.ptp(reference[both])
    residuals = values - np.polyval(np.polyfit(scaled[both], values[both], 1), scaled)
    return np.nan_to_num(residuals / (residuals[both].std() or np.inf))


def _code_check(series: Series, channel: int, flagged: Array, keep: bool) -> DataCheck:
    fault = f"reads {series.values[flagged, channel].min(initial=np.inf):g}, a code for missing,"
    return _check("codes for missing", series, channel, flagged, fault, keep)


def _frozen_check(series: Series, channel: int, flagged: Array, keep: bool) -> DataCheck:
    return _check("frozen or iced", series, channel, flagged, "looks frozen or iced", keep)


def _check(
    name: str, series: Series, channel: int, flagged: Array, fault: str, keep: bool
) -> DataCheck:
    sensor = series.names[channel]
    if not flagged.any():
        return DataCheck(f"{name}: {sensor}", True, "None found.")
    rows = int(np.sum(flagged & ~np.isnan(series.values[:, channel])))
    action = (
        "kept, as asked."
        if keep
        else "left out. If they are true, set keep_suspect=True (--keep-suspect)."
    )
    dates = describe_stretches(series.index, flagged)
    return DataCheck(
        f"{name}: {sensor}", False, f"{sensor} {fault} {dates}. These {rows:,} rows are {action}"
    )
