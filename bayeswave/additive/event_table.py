"""Summarising the events of all posterior draws in a table that lists each event once.

Draws disagree a little on when an event starts and ends, so no single row need have a high
probability. Similar events of different draws are therefore clustered. A cluster has at most one
event from each draw, and its probability is the share of the draws that it covers. The table lists
the clusters with a probability above one half.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeswave.core.results import interval_levels
from bayeswave.core.typing import Array
from bayeswave.samplers.event_prior import EPISODE, KINDS, OUTLIER, SHIFT
from bayeswave.terms.component import Variables
from bayeswave.terms.events import EventsComponent

# The table's columns and their types, while `start` and `end` are still row numbers.
_COLUMN_TYPES = {
    "kind": str,
    "start": int,
    "end": int,
    "probability": float,
    "estimate": float,
    "lower": float,
    "upper": float,
}
# Events that start within this many rows of each other may describe the same change.
_NEARBY_ROWS = 3
# In a long series, the starts of one shift may differ between draws by this share of its rows.
_SHIFT_TOLERANCE_SHARE = 0.02
# A size and its interval are estimated from at least this share of the draws.
_MIN_AGREEING_SHARE = 0.05


class _DrawnEvents(NamedTuple):
    """Every event of every draw, sorted by `start`. `stop` is the first row after the event."""

    draw: Array
    kind: Array
    start: Array
    stop: Array
    size: Array


def event_table(
    events: EventsComponent | None, variables: Variables, index: pd.Index, prob: float
) -> pd.DataFrame:
    """Tabulate the events that are likelier than not, as `AdditiveAnswers.events` describes.

    An event's size and its interval are conditional on its having happened. A model without
    `events` gets an empty table.
    """
    interval_ends = interval_levels(prob)
    records = []
    if events is not None:
        drawn = _drawn_events(events, variables)
        draws = len(variables[events.effect])
        clusters = _clusters(drawn, draws, len(index))
        for cluster, agreeing in zip(clusters, _agreeing(drawn, clusters, draws), strict=True):
            kind, start, end = _modal_event(drawn, cluster)
            probability = len(cluster) / draws
            sizes = drawn.size[agreeing].astype(float)
            lower, upper = np.quantile(sizes, interval_ends)
            records.append((KINDS[kind], start, end, probability, sizes.mean(), lower, upper))

    table = pd.DataFrame(records, columns=list(_COLUMN_TYPES)).astype(_COLUMN_TYPES)
    table = table.sort_values(["start", "end"], ignore_index=True)
    starts = index[table["start"]]
    ends = pd.Series(index[table["end"]])
    table["start"] = starts
    table["end"] = ends.where(table["kind"] != "shift")
    return table.set_axis(starts.rename("time"))


def largest_events(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Select up to `count` events of an `event_table` by absolute size, in the order of time."""
    largest_first = np.argsort(-table["estimate"].abs().to_numpy())
    return table.iloc[np.sort(largest_first[:count])]


def _drawn_events(events: EventsComponent, variables: Variables) -> _DrawnEvents:
    """List the nonzero entries of the events' sizes, which are over (draw, kind, row)."""
    sizes = variables[events.effect]
    rows = events.frame.rows
    # With the rows as the first axis, the entries come out sorted by their start.
    start, draw, kind_position = np.nonzero(sizes.transpose(2, 0, 1))
    kind = np.take(events.kind_positions, kind_position)
    length = variables[events.length][draw, start] if "episode" in events.kinds else 0
    stop = np.select([kind == OUTLIER, kind == EPISODE], [start + 1, start + length], rows)
    # An episode that is still under way cannot yet be told from a shift.
    kind = np.where((kind == EPISODE) & (stop >= rows), SHIFT, kind)
    size = sizes[draw, kind_position, start]
    return _DrawnEvents(draw, kind, start, np.minimum(stop, rows), size)


def _clusters(drawn: _DrawnEvents, draws: int, rows: int) -> list[Array]:
    """Cluster the events greedily. Returns each cluster's indices into `drawn`.

    Each distinct (start, stop, sign) is tried as a centre, the most frequent first. From each draw,
    a centre takes the nearest unclaimed event of its sign within its radius, where the distance is
    |difference of starts| + |difference of stops|. The cluster stands if it covers most draws.
    """
    is_rise = drawn.size > 0
    signed_spans = np.column_stack([drawn.start, drawn.stop, is_rise])
    _, centres, counts = np.unique(signed_spans, axis=0, return_index=True, return_counts=True)
    is_unclaimed = np.ones(len(signed_spans), dtype=bool)
    clusters = []
    for centre in centres[np.argsort(-counts, kind="stable")]:
        start = int(drawn.start[centre])
        stop = int(drawn.stop[centre])
        radius = _radius(start, stop, rows)
        nearby = np.arange(*np.searchsorted(drawn.start, [start - radius, start + radius + 1]))
        if 2 * len(nearby) <= draws:
            continue
        distance = np.abs(drawn.start[nearby] - start) + np.abs(drawn.stop[nearby] - stop)
        matches = is_unclaimed[nearby] & (distance <= radius) & (is_rise[nearby] == is_rise[centre])
        nearest_first = nearby[matches][np.argsort(distance[matches], kind="stable")]
        _, first_of_each_draw = np.unique(drawn.draw[nearest_first], return_index=True)
        cluster = nearest_first[first_of_each_draw]
        if 2 * len(cluster) > draws:
            is_unclaimed[cluster] = False
            clusters.append(cluster)
    return clusters


def _radius(start: int, stop: int, rows: int) -> int:
    """Return a cluster's radius: half of its centre's length, or less if that lasts to the end."""
    radius = max((stop - start) // 2, 1)
    if stop == rows:
        return min(radius, max(int(_SHIFT_TOLERANCE_SHARE * rows), _NEARBY_ROWS))
    return radius


def _agreeing(drawn: _DrawnEvents, clusters: list[Array], draws: int) -> list[Array]:
    """Restrict each cluster to the draws that have exactly the listed events near its start.

    Draws can build the same change from different sets of events, so sizes averaged over all draws
    would not add up to that change. A cluster is kept whole if too few draws agree with the list.
    """
    cluster_of = np.full(len(drawn.draw), -1)
    for number, cluster in enumerate(clusters):
        cluster_of[cluster] = number
    is_unlisted = cluster_of < 0
    starts = np.array([_mode(drawn.start[cluster]) for cluster in clusters])

    restricted = []
    for start, cluster in zip(starts, clusters, strict=True):
        nearby_clusters = np.flatnonzero(np.abs(starts - start) <= _NEARBY_ROWS)
        is_listed_nearby = np.isin(cluster_of, nearby_clusters)
        listed_per_draw = np.bincount(drawn.draw[is_listed_nearby], minlength=draws)
        draw_agrees = listed_per_draw == len(nearby_clusters)
        is_unlisted_nearby = is_unlisted & (np.abs(drawn.start - start) <= _NEARBY_ROWS)
        draw_agrees[drawn.draw[is_unlisted_nearby]] = False
        agreeing = cluster[draw_agrees[drawn.draw[cluster]]]
        restricted.append(agreeing if len(agreeing) >= _MIN_AGREEING_SHARE * draws else cluster)
    return restricted


def _modal_event(drawn: _DrawnEvents, cluster: Array) -> tuple[int, int, int]:
    """Return a cluster's modal kind, the modal start given that, and the last row given both."""
    kind = _mode(drawn.kind[cluster])
    same_kind = cluster[drawn.kind[cluster] == kind]
    start = _mode(drawn.start[same_kind])
    same_start = same_kind[drawn.start[same_kind] == start]
    return kind, start, _mode(drawn.stop[same_start]) - 1


def _mode(values: Array) -> int:
    return int(np.argmax(np.bincount(values)))
