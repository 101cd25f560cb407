"""From the events of every draw to a table in which each event stands once."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.results import tails
from bayeswave.core.typing import Array
from bayeswave.samplers.event_prior import EPISODE, KINDS, OUTLIER, SHIFT
from bayeswave.terms.component import Variables
from bayeswave.terms.events import EventsComponent

_COLUMNS = ("kind", "start", "end", "probability", "estimate", "lower", "upper")
# Two draws mean the same shift if they differ on its start by at most this share of the record, or
# by so many rows.
_SHIFT_SHARE, _SHIFT_ROWS = 0.02, 3
# A smaller share of the draws would not tell a size and its interval.
_LEAST_AGREEING = 0.05


class _Drawn(NamedTuple):
    """Every event of every draw, in the order of their starts. `stop` is the first row after it."""

    draw: Array
    kind: Array
    start: Array
    stop: Array
    size: Array


def _drawn(events: EventsComponent, variables: Variables) -> _Drawn:
    effect, rows = variables[events.effect], events.frame.rows
    start, draw, place = np.nonzero(effect.transpose(2, 0, 1))
    kind = np.take(events.places, place)
    length = variables[events.length][draw, start] if "episode" in events.kinds else 0
    stop = np.select([kind == OUTLIER, kind == EPISODE], [start + 1, start + length], rows)
    # An episode that is still under way cannot yet be told from a shift.
    kind = np.where((kind == EPISODE) & (stop >= rows), SHIFT, kind)
    return _Drawn(draw, kind, start, np.minimum(stop, rows), effect[draw, place, start])


def _groups(drawn: _Drawn, draws: int, rows: int) -> list[Array]:
    """The sets of drawn events that are one event, and that most draws have.

    The commonest span goes first. From each draw it takes the nearest event of its sign, if their
    ends differ by no more than half of its length in all.
    """
    spans = np.column_stack([drawn.start, drawn.stop, drawn.size > 0])
    _, firsts, counts = np.unique(spans, axis=0, return_index=True, return_counts=True)
    free, groups = np.ones(len(spans), dtype=bool), []
    for centre in firsts[np.argsort(-counts, kind="stable")]:
        start, stop, is_rise = spans[centre].tolist()
        reach = max((stop - start) // 2, 1)
        if stop == rows:
            reach = min(reach, max(int(_SHIFT_SHARE * rows), _SHIFT_ROWS))
        near = np.arange(*np.searchsorted(drawn.start, [start - reach, start + reach + 1]))
        if 2 * len(near) <= draws:
            continue
        distance = np.abs(drawn.start[near] - start) + np.abs(drawn.stop[near] - stop)
        fits = free[near] & (distance <= reach) & (spans[near, 2] == is_rise)
        nearest_first = near[fits][np.argsort(distance[fits], kind="stable")]
        members = nearest_first[np.unique(drawn.draw[nearest_first], return_index=True)[1]]
        if 2 * len(members) > draws:
            free[members] = False
            groups.append(members)
    return groups


def _as_listed(drawn: _Drawn, groups: list[Array], draws: int) -> list[Array]:
    """Of each group, the members whose draws have just the listed events in the rows around it.

    Draws can build one change from different events. Sizes taken from all of them would count it
    more than once, or less. If hardly any draw agrees with the list, all members are kept.
    """
    label, found = np.full(len(drawn.draw), -1), []
    for number, members in enumerate(groups):
        label[members] = number
    starts = np.array([_commonest(drawn.start[members]) for members in groups])
    for start, members in zip(starts, groups, strict=True):
        neighbours = np.flatnonzero(np.abs(starts - start) <= _SHIFT_ROWS)
        listed = np.bincount(drawn.draw[np.isin(label, neighbours)], minlength=draws)
        agrees = listed == len(neighbours)
        agrees[drawn.draw[(label < 0) & (np.abs(drawn.start - start) <= _SHIFT_ROWS)]] = False
        agreeing = members[agrees[drawn.draw[members]]]
        found.append(agreeing if len(agreeing) >= _LEAST_AGREEING * draws else members)
    return found


def _commonest(values: Array) -> int:
    return int(np.argmax(np.bincount(values)))


def event_table(
    events: EventsComponent | None, variables: Variables, index: pd.Index, prob: float
) -> pd.DataFrame:
    """The events that are likelier than not. Their sizes are from draws that have them."""
    ends = tails(prob)
    found: list[tuple[Any, ...]] = []
    if events is not None:
        drawn, draws = _drawn(events, variables), len(variables[events.effect])
        groups = _groups(drawn, draws, len(index))
        for members, agreeing in zip(groups, _as_listed(drawn, groups, draws), strict=True):
            kind, sizes = _commonest(drawn.kind[members]), drawn.size[agreeing].astype(float)
            typical = members[drawn.kind[members] == kind]
            start = _commonest(drawn.start[typical])
            last = _commonest(drawn.stop[typical][drawn.start[typical] == start]) - 1
            chance = len(members) / draws
            found.append(
                (KINDS[kind], start, last, chance, sizes.mean(), *np.quantile(sizes, ends))
            )
    types = dict(zip(_COLUMNS, (str, int, int, float, float, float, float), strict=True))
    table = pd.DataFrame(found, columns=_COLUMNS).astype(types)
    table = table.sort_values(["start", "end"], ignore_index=True)
    starts, lasts = index[table["start"]], pd.Series(index[table["end"]])
    table["start"], table["end"] = starts, lasts.where(table["kind"] != "shift")
    return table.set_axis(starts.rename("time"))
