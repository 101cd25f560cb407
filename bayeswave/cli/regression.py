"""The `regress` command, and `predict` for a saved regression.

Both relate a target, such as a mast's wind speed, to a reference that `references` assembles, and
write the answer that `assessment` makes.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import bayeswave as bw
from bayeswave.cli.answers import Answer
from bayeswave.cli.applying import NEEDS_NEW_DATA
from bayeswave.cli.assessment import ASSESSMENT_FILES, assess
from bayeswave.cli.fitting import fit_and_write
from bayeswave.cli.options import PairingOptions, ReadOptions, RunOptions, SiteOptions
from bayeswave.cli.output import check_destination, write_answer
from bayeswave.cli.references import (
    Node,
    check_pairing,
    in_reference_zone,
    join_nodes,
    node_from,
    on_common_clock,
    read_nodes,
    reference_columns,
)
from bayeswave.cli.tables import read_table, select_columns, select_series
from bayeswave.core.errors import InputError
from bayeswave.packet_regression.records import Inputs
from bayeswave.time.series import Series
from bayeswave.wind.resource import read_power_curve

# These values of --method choose a `SectorRegression`, and all others a `PacketRegression`.
_SECTOR_METHODS = ("ols", "robust", "variance_ratio")
# A unit of speed that stands as a word of its own in a column's name.
_SPEED_UNITS = re.compile(r"(?i)(?<![a-z])(m/s|km/h|mph|knots)(?![a-z])")


def regress(
    file: Path,
    reference_files: list[Path],
    column: str | None,
    method: str,
    family: str,
    pairing: PairingOptions,
    site: SiteOptions,
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Regress `column` of `file` on the reference, and write the assessment.

    Without `reference_files`, the reference is taken from other columns of `file`.
    """
    check_destination(running, other_files=ASSESSMENT_FILES)
    check_pairing(pairing, len(reference_files))
    power_curve = _read_power_curve(site)
    file_nodes = read_nodes(reference_files, pairing, site, reading)

    def nodes_for(table: pd.DataFrame, target: str | None, stamps: str) -> list[Node]:
        if file_nodes:
            return file_nodes
        return [node_from(table, pairing, site, stamps, exclude=[target, site.site_direction])]

    def fit_arguments(table: pd.DataFrame) -> dict[str, Any]:
        exclude = [site.site_direction]
        if not file_nodes:
            exclude += reference_columns(pairing)
        target = select_series(table, column, exclude)
        units = site.units or target.attrs["units"] or _units_in_name(target.name)
        nodes = nodes_for(table, target.name, pairing.stamps)
        y = on_common_clock(target.to_frame(), pairing, site, pairing.stamps).iloc[:, 0]
        y.attrs = {"units": units}
        x, direction = join_nodes(nodes, reference_files)
        return {"x": x, "y": y, "direction": direction}

    def answer_of(fit: Any, table: pd.DataFrame) -> Answer:
        vane = None
        if site.site_direction is not None:
            vane = select_columns(table, [site.site_direction])
            vane = on_common_clock(vane, pairing, site, pairing.stamps, degrees=True)
        return assess(fit, fit.records.inputs, running.prob, site, power_curve, vane)

    needed = [column, *filter(None, [site.site_direction]), *(running.by or ())]
    table = read_table(file, reading, needed if file_nodes else None)

    estimator: Any
    if method in _SECTOR_METHODS:
        estimator = bw.SectorRegression(
            method=method, sectors=site.sectors, keep_suspect=site.keep_suspect
        )
    else:
        speeds = None
        if pairing.covariate and family == "gamma":  # it must be told which inputs are speeds
            nodes = nodes_for(table, column, "start")  # only the names of the columns matter
            x, _ = join_nodes(nodes, reference_files)
            covariate_count = len(pairing.covariate) * len(nodes)
            speeds = list(x.columns[:-covariate_count])
        estimator = bw.PacketRegression(
            method=method, family=family, speeds=speeds, keep_suspect=site.keep_suspect
        )

    with _removing_stale_files(running.out):
        fit_and_write(estimator, table, fit_arguments, answer_of, running)


def apply_regression(
    fit: Any,
    files: list[Path],
    columns: list[str] | None,
    pairing: PairingOptions,
    site: SiteOptions,
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Write the assessment of a saved regression over the reference in `files`."""
    check_destination(running, with_fit=False, other_files=ASSESSMENT_FILES)
    check_pairing(pairing, len(files))
    if not files:
        raise InputError(NEEDS_NEW_DATA)
    trained = fit.records.inputs
    pairing = replace(pairing, reference=pairing.reference or columns)
    is_derived = pairing.u or pairing.hourly or pairing.average or pairing.covariate
    try:
        if is_derived or len(files) > 1:
            x, direction = join_nodes(read_nodes(files, pairing, site, reading), files)
        else:
            table = read_table(files[0], in_reference_zone(reading, pairing, 0))
            table = on_common_clock(table, pairing, site, pairing.reference_stamps)
            x, direction = _columns_as_in_training(table, pairing, trained)
        inputs = fit.records.new_inputs(
            _named_like(x, trained.x), _named_like(direction, trained.direction)
        )
    except InputError as error:
        raise InputError(
            f"{error} Give the reference as regress had it: a file for each node, and flags such "
            "as --reference, --direction, --u, --v, --covariate, --hourly and --average."
        ) from None
    answer = assess(fit, inputs, running.prob, site, _read_power_curve(site), vane=None)
    write_answer(answer, running, with_fit=False)


def _columns_as_in_training(
    table: pd.DataFrame, pairing: PairingOptions, trained: Inputs
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Select the inputs and directions that the options name, or else those named in training."""
    names = pairing.reference
    if not names and trained.x.named:
        names = trained.x.names
    x = select_columns(table, names)
    if pairing.direction:
        return x, select_columns(table, [pairing.direction])
    if trained.direction is not None:
        return x, select_columns(table, trained.direction.names)
    return x, None


def _named_like(table: pd.DataFrame | None, trained: Series | None) -> pd.DataFrame | None:
    """Give the columns the `trained` names in order, if they are as many but named otherwise."""
    if table is None or trained is None:
        return table
    if table.shape[1] != len(trained.channels) or set(table) == set(trained.channels):
        return table
    return table.set_axis(trained.channels, axis=1)


def _units_in_name(name: str) -> str | None:
    """The unit of speed in a column's name such as "speed m/s", if it has one."""
    match = _SPEED_UNITS.search(name)
    return match[0] if match else None


def _read_power_curve(site: SiteOptions) -> pd.Series | None:
    """Power by wind speed, from the first two numeric columns of any --power-curve file."""
    if site.power_curve is None:
        return None
    points = bw.read_series(site.power_curve, time=False).select_dtypes("number")
    speeds, powers = read_power_curve(points.iloc[:, :2].dropna(how="all"))
    return pd.Series(powers, speeds)


@contextmanager
def _removing_stale_files(out: Path) -> Iterator[None]:
    """If the block succeeds, remove the files of an earlier assessment that it did not replace.

    A replaced file has a new inode, since it is written under a scratch name and then moved.
    """
    paths = [out / name for name in ASSESSMENT_FILES]
    inodes = {path: path.stat().st_ino for path in paths if path.exists()}
    yield
    for path, inode in inodes.items():
        if path.stat().st_ino == inode:
            path.unlink()
