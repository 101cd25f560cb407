"""Packets as a labelled result, and in words."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import warn
from bayeswave.core.results import KeepDraws, summarize
from bayeswave.core.typing import Array
from bayeswave.packet_regression.records import Records
from bayeswave.time.axis import describe_span, describe_stamp

_NEAR_IDENTICAL = 0.9
_NEGLIGIBLE = 0.02


def packet_result(
    table: pd.DataFrame, coefficients: Array, columns: Array, prob: float, keep_draws: KeepDraws
) -> xr.Dataset:
    """What `packets` returns. The packets are the last of the (column, row) `columns`."""
    first = len(columns) - len(table)
    effects = coefficients[:, :, first:]
    inclusion = np.mean(effects != 0, axis=(0, 1))
    order = np.lexsort((-np.abs(effects.mean(axis=(0, 1))), -inclusion))
    effects, inclusion = effects[:, :, order], inclusion[order]
    usual = np.mean(coefficients[:, :, :first] != 0, axis=(0, 1)) > 0.5
    group = _groups(columns[first:][order], columns[:first][usual], inclusion)
    together = {g: np.mean((effects[:, :, group == g] != 0).any(axis=2)) for g in set(group)}
    coords: dict[str, Any] = {
        name: ("packet", np.array(table[name].tolist())[order]) for name in table
    }
    coords["packet"] = packet_names(table)[order]
    answer = summarize(effects, ["packet"], coords, prob, keep_draws)
    answer["period"].attrs["units"] = "time steps"
    return answer.assign(
        inclusion=("packet", inclusion),
        effect=answer["estimate"] / np.where(inclusion > 0, inclusion, 1),
        group=("packet", group),
        shared=("packet", np.bincount(group)[group] > 1),
        group_inclusion=("packet", np.array([together[g] for g in group], dtype=float)),
    )


def packet_names(table: pd.DataFrame) -> Array:
    """One label for each packet, such as ``x[3,1].centred``."""
    names = [f"{p.source}[{p.level},{p.band}].{p.phase}" for p in table.itertuples()]
    return np.array(names, dtype=str)


def _groups(packets: Array, others: Array, inclusion: Array) -> Array:
    """Join each packet to the most probable one that stands in for it, given the other terms.

    Two packets that are mostly in the model together have an effect each, and stay apart.
    """
    live = np.flatnonzero(inclusion >= _NEGLIGIBLE)
    rest = packets[live].T - others.T @ np.linalg.lstsq(others.T, packets[live].T, rcond=1e-10)[0]
    unit = rest / np.maximum(np.linalg.norm(rest, axis=0), 1e-12)
    alike = np.abs(unit.T @ unit) > _NEAR_IDENTICAL
    alike &= inclusion[live, None] + inclusion[live] < 1.5
    leader = np.arange(len(inclusion))
    for i in live:
        if leader[i] == i:
            leader[live[alike[i] & (leader[live] == live) & (live > i)]] = i
    return np.unique(leader, return_inverse=True)[1]


def in_words(packets: xr.Dataset, index: pd.Index, limit: int = 8) -> list[str]:
    """A sentence for each group of packets that is more likely in the model than not."""
    table = packets[["effect", "group", "group_inclusion"]].to_dataframe()
    chosen = table[table["group_inclusion"] > 0.5]
    sentences = []
    for _, group in chosen.groupby("group"):
        packet = next(group.itertuples())
        span = describe_span(index, 2**packet.level)
        window = (
            f"over the last {span}" if packet.phase == "trailing" else f"over the {span} around"
        )
        shape = {0: "The mean of", 1: "The rise in"}.get(
            packet.band, f"A cycle of {describe_span(index, packet.period)} in"
        )
        shared = f", shared among {len(group)} near-identical packets" if len(group) > 1 else ""
        sentences.append(
            f"{shape} {packet.source} {window} (level {packet.level}, band {packet.band}): "
            f"effect {packet.effect:+.2g}, probability {packet.group_inclusion:.2f}{shared}."
        )
    if len(sentences) > limit:
        return [*sentences[:limit], f"packets() lists {len(sentences) - limit} more."]
    return sentences or ["No packet is more likely in the model than not."]


def data_facts(records: Records) -> dict[str, Any]:
    """The lines of a summary that describe the data."""
    rows, index = records.rows, records.y.index
    first, last = describe_stamp(index[rows[0]]), describe_stamp(index[rows[-1]])
    return {
        "target": records.y.label,
        "trained on": f"{len(rows):,} rows, {first} to {last}",
        "mean in training": f"{records.y.column[rows].mean():.4g}",
        "long term": f"{len(index):,} rows of {records.inputs.x.label}",
    }


def warn_of_unseen(sectors: list[str]) -> None:
    """Warn if any sectors of direction, named by their edges, were too rare to learn."""
    if sectors:
        edges = ", ".join(sectors)
        warn(f"Training had too few directions in {edges} degrees, so the pooled fit is used.")
