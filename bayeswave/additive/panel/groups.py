"""Answers over `channel`, where a channel is one series or the sum of a group of series.

A group's draws are added before they are summarised, so its interval reflects the correlation
between its series.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.panel.each_series import for_each_series
from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array

#: The name of the sum of all series.
TOTAL = "total"
# An error message lists at most this many of the fit's series.
_MOST_LISTED = 5


def series_in_groups(groups: Any, channels: Sequence[Any]) -> dict[Any, list[int]]:
    """Read the user's argument `groups`, as the numbers of each group's series.

    It may be `TOTAL`, a dict from groups to lists of series, or a dict or a function from series to
    groups. If it is None, each series is a group by itself.
    """
    if groups is None:
        return {name: [series] for series, name in enumerate(channels)}
    if isinstance(groups, str) and groups == TOTAL:
        return {TOTAL: list(range(len(channels)))}
    if callable(groups):
        groups = {name: groups(name) for name in channels}
    if not isinstance(groups, Mapping | pd.Series) or not len(groups):
        raise InputError(
            f"groups must be {TOTAL!r}, a dict of each group's series, or a dict or a function "
            f"that gives each series' group; not {groups!r}."
        )

    names_in: dict[Any, list[Any]] = {}
    for key, value in groups.items():
        if pd.api.types.is_list_like(value):  # a group and its series
            names_in[key] = list(value)
        else:  # a series and its group
            names_in.setdefault(value, []).append(key)
    for group, names in names_in.items():
        if absent := [name for name in names if name not in channels]:
            listed = ", ".join(map(repr, channels[:_MOST_LISTED]))
            if len(channels) > _MOST_LISTED:
                listed += ", ..."
            raise InputError(f"There is no series {absent[0]!r}. The fit has {listed}.")
        if not names or len(set(names)) < len(names):
            raise InputError(f"The group {group!r} must name at least one series, and each once.")
    return {group: [channels.index(name) for name in names] for group, names in names_in.items()}


def summarise_groups(
    groups: Any,
    channels: Sequence[Any],
    draws_of: Callable[[int], Array],
    summarise: Callable[[Array], xr.Dataset],
) -> xr.Dataset:
    """Add up the draws of each group's series, and summarise each sum as one channel.

    `draws_of` gives the draws of a series by its number, and is called once for each that is in any
    group. To save memory, a sum is summarised and discarded as soon as it is complete.
    """
    series_in = series_in_groups(groups, channels)
    groups_of: dict[int, list[Any]] = {}
    for group, numbers in series_in.items():
        for series in numbers:
            groups_of.setdefault(series, []).append(group)
    needed = sorted(groups_of)
    sums: dict[Any, Any] = {}
    summaries: dict[Any, xr.Dataset] = {}

    def add_series(position: int) -> None:
        series = needed[position]
        draws = draws_of(series)
        for group in groups_of[series]:
            sums[group] = sums.get(group, 0.0) + draws
            if series == max(series_in[group]):
                summaries[group] = summarise(sums.pop(group))

    for_each_series([channels[series] for series in needed], add_series)
    return _stack_channels({group: summaries[group] for group in series_in})


def _stack_channels(answers: Mapping[Any, xr.Dataset]) -> xr.Dataset:
    """Stack answers of one shape along a last dimension `channel`, labelled by their keys."""
    first = next(iter(answers.values()))
    variables = {}
    for name, variable in first.data_vars.items():
        stacked = np.stack([answer.variables[name].values for answer in answers.values()], axis=-1)
        variables[name] = (*variable.dims, "channel"), stacked, variable.attrs
    labels = pd.Index(list(answers), name="channel", tupleize_cols=False)
    return xr.Dataset(variables, dict(first.coords) | {"channel": labels}, first.attrs)
