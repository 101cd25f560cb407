"""The parts of an imputer's self-check: choosing readings to hide, and scoring their fills."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.typing import Array
from bayeswave.time.series import Series, interpolate

# If nothing was filled, there is no pattern of gaps to copy, and this share of the rows is hidden.
_HIDDEN_SHARE = 0.1
# The pattern is tried at this many random shifts, and the one that hides most readings is kept.
_SHIFTS = 8
# An interval covers a value that it misses by less than this share of the channel's sd. At a bound,
# both of its ends may be the value itself but for rounding.
_COVERAGE_TOLERANCE = 1e-9


def choose_hidden(x: Series, filled: Array, rng: np.random.Generator) -> Array:
    """A mask over (row, channel) of readings to hide: the mask `filled`, shifted circularly.

    At least half of each channel's readings are left.
    """
    observed = ~np.isnan(x.values)
    pattern = filled if filled.any() else rng.random((len(x), 1)) < _HIDDEN_SHARE
    shifts = rng.integers(1, len(x), _SHIFTS)
    candidates = (np.roll(pattern, shift, axis=0) & observed for shift in shifts)
    hidden = max(candidates, key=np.count_nonzero)
    return np.asarray(hidden & (np.cumsum(hidden, axis=0) <= np.sum(observed, axis=0) // 2))


def linear_fills(x: Series, circular: list[int]) -> Array:
    """Interpolate across the gaps linearly. A direction turns the short way, through north too."""
    values = x.values.copy()
    for channel in circular:
        observed = ~np.isnan(values[:, channel])
        values[observed, channel] = np.unwrap(values[observed, channel], period=360)
    return interpolate(values)


def score_fills(
    x: Series, hidden: Array, answer: xr.Dataset, interpolated: Array, circular: list[int]
) -> pd.DataFrame:
    """The table of `ImputerFit.self_check`, with a row for each channel that has `hidden` readings.

    `answer` is the result of `imputed` without those readings. If it has intervals, it must also
    have one chain of draws. `interpolated` holds the linear fills, for comparison. The errors of
    the `circular` channels are taken the short way round.
    """
    truth = np.where(hidden, x.values, np.nan)
    is_direction = np.isin(np.arange(len(x.channels)), circular)

    def errors_of(fills: Any) -> Array:
        errors = np.asarray(fills) - truth
        return np.where(is_direction, (errors + 180) % 360 - 180, errors)

    errors = errors_of(answer["estimate"])
    table = pd.DataFrame({"hidden": hidden.sum(axis=0)})
    table["rmse"] = _mean_by_channel(errors**2) ** 0.5
    table["linear_rmse"] = _mean_by_channel(errors_of(interpolated) ** 2) ** 0.5
    if "lower" in answer:
        # Measuring from the estimate keeps both ends of a direction's band on the same turn.
        estimate = answer["estimate"].to_numpy()
        lower_error = answer["lower"].to_numpy() - estimate + errors
        upper_error = answer["upper"].to_numpy() - estimate + errors
        tolerance = _COVERAGE_TOLERANCE * x.spread
        is_covered = (lower_error <= tolerance) & (upper_error >= -tolerance)
        table["coverage"] = np.sum(is_covered, axis=0) / table["hidden"]
        table["crps"] = _mean_by_channel(_crps(errors_of(answer["draws"][0])))
    table = table.set_axis(pd.Index(x.channels, name="channel"))
    return table[table["hidden"].to_numpy() > 0]


def _mean_by_channel(values: Array) -> pd.Series:
    """The mean of each column, skipping NaN. pandas gives an empty one NaN without a warning."""
    return pd.DataFrame(values).mean()


def _crps(errors: Array) -> Array:
    """The continuous ranked probability score, from draws' `errors` over (draw, row, channel).

    It is ``E|e| - E|e - e'| / 2``. The second term is a weighted mean of the sorted errors.
    """
    count = len(errors)
    ordered = np.sort(errors, axis=0)
    rank_weights = (2 * np.arange(count) + 1 - count)[:, None, None] / count
    return np.asarray(np.mean(np.abs(ordered) - rank_weights * ordered, axis=0))
