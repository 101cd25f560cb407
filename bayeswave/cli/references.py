"""The reference series of a regression: choosing their columns, averaging them, and joining them.

A node is one source of reference data, such as a weather station or a grid point of a reanalysis.
Each reference file is one node. Without such files, the target's own file holds the only node.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

import bayeswave as bw
from bayeswave.cli.options import PairingOptions, ReadOptions, SiteOptions
from bayeswave.cli.tables import read_table, select_columns, select_series
from bayeswave.core.checks import check_choice
from bayeswave.core.errors import InputError
from bayeswave.time.axis import step_of


@dataclass(frozen=True)
class Node:
    """The columns that one file gives to the reference, after any averaging.

    Attributes
    ----------
    inputs
        The reference series, which for wind are speeds.
    direction
        The direction in degrees that belongs to the first of the inputs, if there is one.
    covariates
        Further inputs that are not speeds. The table may have no columns.
    """

    inputs: pd.DataFrame
    direction: pd.DataFrame | None
    covariates: pd.DataFrame


def check_pairing(pairing: PairingOptions, file_count: int) -> None:
    """Raise an `InputError` if the options are invalid, for this number of reference files."""
    check_choice("--stamps", pairing.stamps, ("start", "end"))
    check_choice("--reference-stamps", pairing.reference_stamps, ("start", "end"))
    if pairing.average is not None:
        check_choice("--average", pairing.average, ("hour", "day", "month"))
    if (pairing.u is None) != (pairing.v is None) or (pairing.u and pairing.direction):
        raise InputError("Give both --u and --v, and then no --direction.")
    zone_count = len(pairing.reference_timezone or [])
    if zone_count and (not file_count or zone_count not in (1, file_count)):
        raise InputError(
            f"--reference-timezone is given {zone_count} times for {file_count} reference files. "
            "Give it once for all of them, or once for each."
        )


def reference_columns(pairing: PairingOptions) -> list[str | None]:
    """The columns that the options name for a node. A None stands for a speed yet to be chosen."""
    names: list[str | None] = [*(pairing.reference or [])]
    if not pairing.reference and not pairing.u:
        names.append(None)
    others = [pairing.direction, pairing.u, pairing.v, *(pairing.covariate or [])]
    return names + [name for name in others if name]


def in_reference_zone(reading: ReadOptions, pairing: PairingOptions, position: int) -> ReadOptions:
    """The options for reading the reference file at this position, with its own time zone."""
    zones = pairing.reference_timezone
    if not zones:
        return reading
    return replace(reading, timezone=zones[0] if len(zones) == 1 else zones[position])


def read_nodes(
    files: list[Path], pairing: PairingOptions, site: SiteOptions, reading: ReadOptions
) -> list[Node]:
    """Read each reference file as one node."""
    nodes = []
    for position, file in enumerate(files):
        options = in_reference_zone(reading, pairing, position)
        table = read_table(file, options, reference_columns(pairing))
        nodes.append(node_from(table, pairing, site, pairing.reference_stamps))
    return nodes


def node_from(
    table: pd.DataFrame,
    pairing: PairingOptions,
    site: SiteOptions,
    stamps: str,
    exclude: Sequence[str | None] = (),
) -> Node:
    """Select and average a node's columns. An unnamed speed is never one of those in `exclude`.

    Components u and v are converted to speeds before averaging. That gives the mean speed, which an
    anemometer records, and not the smaller speed of the mean vector.
    """
    no_columns = table[[]]
    direction = select_columns(table, [pairing.direction]) if pairing.direction else None
    inputs = select_columns(table, pairing.reference) if pairing.reference else no_columns
    if pairing.u:
        u = select_series(table, pairing.u).to_numpy()
        v = select_series(table, pairing.v).to_numpy()
        wind = bw.speed_and_direction(u, v).set_axis(table.index)
        inputs = pd.concat([wind[["speed"]], inputs], axis=1)
        direction = wind[["direction"]]
    elif not pairing.reference:
        excluded = [*exclude, *reference_columns(pairing)]
        inputs = select_series(table, None, excluded, "--reference").to_frame()
    covariates = select_columns(table, pairing.covariate) if pairing.covariate else no_columns

    inputs = on_common_clock(inputs, pairing, site, stamps)
    if direction is not None:
        direction = on_common_clock(direction, pairing, site, stamps, degrees=True)
    if pairing.covariate:
        covariates = on_common_clock(covariates, pairing, site, stamps)
    return Node(inputs, direction, covariates)


def on_common_clock(
    table: pd.DataFrame,
    pairing: PairingOptions,
    site: SiteOptions,
    stamps: str,
    degrees: bool = False,
) -> Any:
    """Average a table as --average or --hourly asks, and stamp each row at its interval's start.

    `stamps` says whether the table's own stamps mark the "start" or the "end" of an interval. With
    `degrees`, the columns are averaged as directions.
    """
    step = pairing.average or ("hour" if pairing.hourly else None)
    if step is not None:
        return bw.to_means(
            table,
            step,
            directions=list(table) if degrees else False,
            stamps=stamps,
            keep_suspect=site.keep_suspect,
        )
    if stamps == "end":
        return table.set_axis(table.index - step_of(table.index))
    return table


def join_nodes(nodes: list[Node], files: list[Path]) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Join the nodes that were read from `files` into a regression's `x` and `direction`.

    Each node's first input comes first, since the regression pairs directions with the leading
    columns of `x`. The other inputs follow, and the covariates come last.
    """
    prefixes = _column_prefixes(files) if len(nodes) > 1 else [""]

    def prefixed(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
        pairs = zip(tables, prefixes, strict=True)
        return [table.add_prefix(prefix) for table, prefix in pairs if table.shape[1]]

    first_inputs = prefixed([node.inputs.iloc[:, :1] for node in nodes])
    other_inputs = prefixed([node.inputs.iloc[:, 1:] for node in nodes])
    covariates = prefixed([node.covariates for node in nodes])
    x = _side_by_side(first_inputs + other_inputs + covariates)
    directions = [node.direction for node in nodes if node.direction is not None]
    if not directions:
        return x, None
    return x, _side_by_side(prefixed(directions))


def _column_prefixes(files: list[Path]) -> list[str]:
    """A prefix for each file's columns: the words of its name that not all the files share.

    The files node_NE.csv and node_SW.csv give "NE " and "SW ". If the words do not tell the files
    apart, the nodes are numbered.
    """
    words_by_file = [re.split(r"[\s_]+", file.stem) for file in files]
    shared = set.intersection(*map(set, words_by_file))
    names = ["_".join(word for word in words if word not in shared) for words in words_by_file]
    if all(names) and len(set(names)) == len(names):
        return [f"{name} " for name in names]
    return [f"node{number} " for number in range(1, len(files) + 1)]


def _side_by_side(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the columns of several tables on their times, in the time zone of the first."""
    zones = [getattr(table.index, "tz", None) for table in tables]
    has_zone = [zone is not None for zone in zones]
    if any(has_zone) and not all(has_zone):
        raise InputError("Only some reference files have a time zone. Give --reference-timezone.")
    if all(has_zone):
        tables = [table.tz_convert(zones[0]) for table in tables]
    return pd.concat(tables, axis=1, sort=False)
