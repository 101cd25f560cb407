"""Deciding which inputs are wind speeds, and converting a wind's two components to a speed."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.io.resampling import speed_and_direction
from bayeswave.packet_regression.pairing import pairwise_correlation
from bayeswave.time.series import Series, as_series

# What marks an eastward component in a column's name: "eastward", or a "u" that stands alone or
# begins a usual name, as in u100, uwnd, ugrd and uas.
_EASTWARD = r"(?i)(?<![a-z])u(?=$|[^a-z]|wnd|wind|grd|as$)|eastward"
# A series resembles a neighbouring speed if their correlation is above this. Speeds at neighbouring
# nodes correlate at 0.8 or more, and temperature with speed hardly at all.
_MIN_CORRELATION = 0.5
# A few negative values are faults in a speed, but this share of them marks a signed quantity.
_SIGNED_SHARE = 0.1
# No temperature in Celsius or Fahrenheit is this low, so such a value is a code for missing.
_NEGATIVE_CODE = -99


def component_pairs(x: Series) -> tuple[tuple[str, str], ...]:
    """The pairs (u, v) of columns that are named as a wind's components, such as u100 and v100.

    At least one column of a pair must have negative values.
    """
    by_lower_case = {name.lower(): name for name in x.names}
    is_signed = dict(zip(x.names, (x.values < 0).any(axis=0), strict=True))
    pairs = []
    for name in x.names:
        northward_name = re.sub(_EASTWARD, _northward_marker, name, count=1)
        partner = by_lower_case.get(northward_name.lower(), name)
        if partner != name and (is_signed[name] or is_signed[partner]):
            pairs.append((name, partner))
    return tuple(pairs)


def _northward_marker(eastward: re.Match[str]) -> str:
    return "v" if len(eastward[0]) == 1 else "northward"


def from_components(x: Series, pairs: Sequence[tuple[str, str]]) -> tuple[Series, Series]:
    """Convert each of the `pairs` of columns (u, v) to a speed and a direction.

    Returns the speeds followed by the other columns of `x`, and then the directions.
    """
    table = pd.DataFrame(x.values, x.index, x.names)
    components = [name for pair in pairs for name in pair]
    absent = [name for name in components if name not in table]
    if absent:
        raise InputError(f"x lacks the wind component {absent[0]!r}. It has {x.names}.")
    speeds, directions = {}, {}
    for u, v in pairs:
        wind = speed_and_direction(table[u], table[v])
        speeds[f"speed of {u}, {v}"] = wind["speed"]
        directions[f"direction of {u}, {v}"] = wind["direction"]
    inputs = pd.DataFrame(speeds).join(table.drop(columns=components))
    return as_series(inputs, "x"), as_series(pd.DataFrame(directions), "direction")


def which_are_speeds(
    x: Series, direction_count: int, family: str, speeds: bool | Sequence[str] | None
) -> Array:
    """Flag the inputs that are speeds, as the setting `speeds` says or else by their values.

    The first `direction_count` inputs have a direction, and so are speeds by default. Others are
    taken for speeds only if the family is Gamma.
    """
    if isinstance(speeds, bool | np.bool_):
        return np.full(len(x.channels), bool(speeds))
    if speeds is not None:
        absent = [name for name in speeds if name not in x.names]
        if absent:
            raise InputError(f"speeds names {absent[0]!r}, but the columns of x are {x.names}.")
        return np.isin(x.names, list(speeds))
    is_speed = np.arange(len(x.channels)) < direction_count
    if family == "gamma":
        for channel in range(direction_count, len(x.channels)):
            is_speed[channel] = _looks_like_speed(x, channel, any_direction=direction_count > 0)
    return is_speed


def _looks_like_speed(x: Series, channel: int, any_direction: bool) -> bool:
    """Whether an input without a direction is a speed, to judge by its values.

    It must be of one sign, but for a few faults. An input after the first might be a temperature or
    a pressure instead. So it must have no negative values other than codes, and if `any_direction`
    was given it must also correlate with the first input.
    """
    column = x.values[:, channel]
    values = column[~np.isnan(column)]
    has_one_sign = np.mean(values < 0) < _SIGNED_SHARE or values.max() <= 0
    if not has_one_sign:
        return False
    if channel == 0:
        return True
    if ((values < 0) & (values > _NEGATIVE_CODE)).any():
        return False
    return not any_direction or pairwise_correlation(x.column, column) > _MIN_CORRELATION


def resembles_wind(x: Series, y: Series, is_speed: Array) -> bool:
    """Whether the first input is a speed, and the target correlates with it as nearby wind would.

    The target must be on the index of `x`. Ranks are correlated, so that no one storm decides.
    """
    if not is_speed[0]:
        return False
    x_ranks, y_ranks = pd.Series(x.column).rank(), pd.Series(y.column).rank()
    return pairwise_correlation(x_ranks, y_ranks) > _MIN_CORRELATION
