"""Answers over `channel`: for each series, or for sums of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.panel.tables import for_each
from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array

#: The name of the sum of all series.
TOTAL = "total"


def members_of(groups: Any, channels: Sequence[Any]) -> dict[Any, list[int]]:
    """The numbers of each group's series. Without `groups`, each series is one."""
    if groups is None:
        return {name: [k] for k, name in enumerate(channels)}
    if isinstance(groups, str) and groups == TOTAL:
        return {TOTAL: list(range(len(channels)))}
    if callable(groups):
        groups = {name: groups(name) for name in channels}
    if not isinstance(groups, Mapping | pd.Series) or not len(groups):
        raise InputError(
            f"groups must be {TOTAL!r}, a dict of each group's series, or a dict or a function "
            f"that gives each series' group; not {groups!r}."
        )
    found: dict[Any, list[Any]] = {}
    for key, value in groups.items():
        if pd.api.types.is_list_like(value):
            found[key] = list(value)
        else:
            found.setdefault(value, []).append(key)
    for group, names in found.items():
        if absent := [name for name in names if name not in channels]:
            shown = ", ".join(map(repr, channels[:5])) + ", ..." * (len(channels) > 5)
            raise InputError(f"There is no series {absent[0]!r}. The fit has {shown}.")
        if not names or len(set(names)) < len(names):
            raise InputError(f"The group {group!r} must name at least one series, and each once.")
    return {group: [channels.index(name) for name in names] for group, names in found.items()}


def by_group(
    groups: Any,
    channels: Sequence[Any],
    draws_of: Callable[[int], Array],
    summarise: Callable[[Array], xr.Dataset],
) -> xr.Dataset:
    """The summary of each group's sum of draws. A sum is let go as soon as it is complete."""
    members = members_of(groups, channels)
    within: dict[int, list[Any]] = {}
    for group, own in members.items():
        for series in own:
            within.setdefault(series, []).append(group)
    needed, sums, found = sorted(within), dict[Any, Any](), {}

    def add(place: int) -> None:
        draws = draws_of(series := needed[place])
        for group in within[series]:
            sums[group] = sums.get(group, 0.0) + draws
            if series == max(members[group]):
                found[group] = summarise(sums.pop(group))

    for_each([channels[series] for series in needed], add)
    return side_by_side({group: found[group] for group in members})


def side_by_side(answers: Mapping[Any, xr.Dataset]) -> xr.Dataset:
    """Answers of one shape, with `channel` as their last dimension."""
    first, variables = next(iter(answers.values())), {}
    for name, own in first.data_vars.items():
        stacked = np.stack([answer.variables[name].values for answer in answers.values()], axis=-1)
        variables[name] = (*own.dims, "channel"), stacked, own.attrs
    labels = pd.Index(list(answers), name="channel", tupleize_cols=False)
    return xr.Dataset(variables, dict(first.coords) | {"channel": labels}, first.attrs)
