"""Reports of a regression: its packets as a labelled result and in words, and its data."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.results import KeepDraws, summarize
from bayeswave.core.typing import Array
from bayeswave.packet_regression.candidates import packet_names
from bayeswave.packet_regression.records import Records
from bayeswave.time.axis import describe_span, describe_stamp

# Two packets are near-identical if the size of their partial correlation is above this.
_NEAR_IDENTICAL = 0.9
# A packet with a smaller inclusion probability is not grouped with any other.
_NEGLIGIBLE_INCLUSION = 0.02
# If two packets' inclusion probabilities add up to this, they are in the model together at least
# half of the time. Each then has an effect of its own, and they are not grouped.
_MAX_COMBINED_INCLUSION = 1.5
# A summary describes at most this many groups of packets.
_MAX_SENTENCES = 8


def packet_result(
    table: pd.DataFrame, coefficients: Array, columns: Array, prob: float, keep_draws: KeepDraws
) -> xr.Dataset:
    """Build the result of `PacketFit.packets`, whose docstring describes it.

    `coefficients` is over (chain, draw, column), and `columns` is the design matrix of the
    training. The packets are the last columns, and `table` holds their labels.
    """
    first_packet = len(columns) - len(table)
    effects = coefficients[:, :, first_packet:]
    inclusion = np.mean(effects != 0, axis=(0, 1))
    # The most probable come first, and ties go to the larger mean effect.
    order = np.lexsort((-np.abs(effects.mean(axis=(0, 1))), -inclusion))
    effects, inclusion = effects[:, :, order], inclusion[order]

    usually_included = np.mean(coefficients[:, :, :first_packet] != 0, axis=(0, 1)) > 0.5
    other_columns = columns[:first_packet][usually_included]
    group = _group_near_identical(columns[first_packet:][order], other_columns, inclusion)
    group_inclusion = np.empty(len(group))
    for number in np.unique(group):
        in_group = group == number
        group_inclusion[in_group] = np.mean((effects[:, :, in_group] != 0).any(axis=2))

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
        group_inclusion=("packet", group_inclusion),
    )


def _group_near_identical(packets: Array, other_columns: Array, inclusion: Array) -> Array:
    """Number the groups of packets that can replace each other in the model, from 0.

    The `packets` are over (packet, row), in falling order of `inclusion`. Each in turn, unless it
    has joined a group, starts one. The less probable packets that are near-identical to it, given
    the `other_columns`, then join that group.
    """
    probable = np.flatnonzero(inclusion >= _NEGLIGIBLE_INCLUSION)
    values, others = packets[probable].T, other_columns.T
    residuals = values - others @ np.linalg.lstsq(others, values, rcond=1e-10)[0]
    normalised = residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-12)
    interchangeable = np.abs(normalised.T @ normalised) > _NEAR_IDENTICAL
    interchangeable &= inclusion[probable, None] + inclusion[probable] < _MAX_COMBINED_INCLUSION

    # The probable packets come first, so their numbers also index `interchangeable`.
    leader = np.arange(len(inclusion))
    for i in probable:
        if leader[i] == i:
            ungrouped = leader[probable] == probable
            leader[probable[interchangeable[i] & ungrouped & (probable > i)]] = i
    _, group = np.unique(leader, return_inverse=True)
    return group


def describe_packets(packets: xr.Dataset, index: pd.Index) -> list[str]:
    """Write a sentence for each group of packets that is more likely in the model than not."""
    table = packets[["effect", "group", "group_inclusion"]].to_dataframe()
    likely = table[table["group_inclusion"] > 0.5]
    sentences = [_describe_group(group, index) for _, group in likely.groupby("group")]
    if not sentences:
        return ["No packet is more likely in the model than not."]
    if len(sentences) > _MAX_SENTENCES:
        left_out = len(sentences) - _MAX_SENTENCES
        return [*sentences[:_MAX_SENTENCES], f"packets() lists {left_out} more."]
    return sentences


def _describe_group(group: pd.DataFrame, index: pd.Index) -> str:
    """Describe a group by its most probable packet, in the time units of the `index`."""
    packet = next(group.itertuples())
    if packet.band == 0:
        feature = "The mean of"
    elif packet.band == 1:
        feature = "The rise in"
    else:
        feature = f"A cycle of {describe_span(index, packet.period)} in"
    span = describe_span(index, 2**packet.level)
    window = f"over the last {span}" if packet.phase == "trailing" else f"over the {span} around"
    shared = f", shared among {len(group)} near-identical packets" if len(group) > 1 else ""
    return (
        f"{feature} {packet.source} {window} (level {packet.level}, band {packet.band}): "
        f"effect {packet.effect:+.2g}, probability {packet.group_inclusion:.2f}{shared}."
    )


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
