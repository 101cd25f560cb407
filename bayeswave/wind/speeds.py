"""Which inputs are wind speeds, and speeds and directions from a wind's two components."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.io.resampling import speed_and_direction
from bayeswave.packet_regression.pairing import pairwise_correlation
from bayeswave.time.series import Series, as_series

_EASTWARD = r"(?i)(?<![a-z])u(?=$|[^a-z]|wnd|wind|grd|as$)|eastward"
# Speeds at neighbouring nodes correlate at 0.8 or more; temperature with speed hardly at all.
_ALIKE = 0.5
# No temperature in Celsius or Fahrenheit is this low.
_NEGATIVE_CODE = -99


def component_pairs(x: Series) -> tuple[tuple[str, str], ...]:
    """The signed columns that are named as a wind's components, such as u100 and v100."""
    names = {name.lower(): name for name in x.names}
    signed = dict(zip(x.names, (x.values < 0).any(axis=0), strict=True))
    pairs = []
    for name in x.names:
        twin = re.sub(_EASTWARD, lambda m: "v" if len(m[0]) == 1 else "northward", name, count=1)
        other = names.get(twin.lower(), name)
        if other != name and (signed[name] or signed[other]):
            pairs.append((name, other))
    return tuple(pairs)


def from_components(x: Series, pairs: Sequence[tuple[str, str]]) -> tuple[Series, Series]:
    """The speeds followed by the other columns, and the directions."""
    table, used = pd.DataFrame(x.values, x.index, x.names), [n for pair in pairs for n in pair]
    if absent := [name for name in used if name not in table]:
        raise InputError(f"x lacks the wind component {absent[0]!r}. It has {x.names}.")
    winds = {f"speed of {u}, {v}": speed_and_direction(table[u], table[v]) for u, v in pairs}
    speeds, directions = (
        pd.DataFrame({name: wind[part] for name, wind in winds.items()})
        for part in ("speed", "direction")
    )
    directions.columns = [name.replace("speed", "direction", 1) for name in directions]
    return as_series(speeds.join(table.drop(columns=used)), "x"), as_series(directions, "direction")


def which_are_speeds(
    x: Series, directions: int, family: str, speeds: bool | Sequence[str] | None
) -> Array:
    """A flag for each input. The first `directions` of them have a direction."""
    if isinstance(speeds, bool | np.bool_):
        return np.full(len(x.channels), bool(speeds))
    if speeds is not None:
        if absent := [name for name in speeds if name not in x.names]:
            raise InputError(f"speeds names {absent[0]!r}, but the columns of x are {x.names}.")
        return np.isin(x.names, list(speeds))
    flags = np.arange(len(x.channels)) < directions
    if family != "gamma":
        return flags
    for k, column in enumerate(x.values.T):
        values = column[~np.isnan(column)]
        # A few negative values are faults in a speed; many make a signed quantity.
        unsigned = np.mean(values < 0) < 0.1 or values.max() <= 0
        frosty = ((values < 0) & (values > _NEGATIVE_CODE)).any()
        if k > 0 and (directions or frosty):
            unsigned = unsigned and not frosty and pairwise_correlation(x.column, column) > _ALIKE
        flags[k] |= unsigned
    return flags


def follows_a_speed(x: Series, y: Series, speeds: Array) -> bool:
    """Whether a target on the index of its reference follows that as a neighbour's wind does."""
    ranks = (pd.Series(own.column).rank() for own in (x, y))  # so that no one storm decides
    return bool(speeds[0]) and pairwise_correlation(*ranks) > _ALIKE
