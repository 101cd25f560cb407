"""The `regress` command: a target's file and its references, on one clock."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

import bayeswave as bw
from bayeswave.cli import output
from bayeswave.cli.answers import Answer
from bayeswave.cli.assessment import FILES, assessed
from bayeswave.cli.options import Pairing, Reading, Running, Site
from bayeswave.cli.tables import one, read, several
from bayeswave.core.checks import check_choice
from bayeswave.core.errors import InputError
from bayeswave.time.axis import step_of
from bayeswave.wind.resource import read_power_curve

_BY_SECTOR = ("ols", "robust", "variance_ratio")
_SPEED_UNITS = r"(?i)(?<![a-z])(m/s|km/h|mph|knots)(?![a-z])"


@dataclass(frozen=True)
class Node:
    """The columns that one file gives to the reference."""

    inputs: pd.DataFrame
    direction: pd.DataFrame | None
    covariates: pd.DataFrame


def regress(
    file: Path,
    reference_files: list[Path],
    column: str | None,
    method: str,
    family: str,
    pairing: Pairing,
    site: Site,
    reading: Reading,
    running: Running,
) -> None:
    """Read the files, fit, and write the assessment."""
    output.check_destination(running, others=FILES)
    _check(pairing, len(reference_files))
    curve = _power_curve(site)
    nodes, prefixes = _nodes(reference_files, pairing, site, reading), _prefixes(reference_files)

    def arguments(table: pd.DataFrame) -> dict[str, Any]:
        y = one(table, column, [site.site_direction, *([] if nodes else _named(pairing))])
        units = site.units or y.attrs["units"] or next(iter(re.findall(_SPEED_UNITS, y.name)), None)
        parts = nodes or [
            _node(table, pairing, site, [y.name, site.site_direction], pairing.stamps)
        ]
        y = _averaged(y.to_frame(), pairing, site, pairing.stamps).iloc[:, 0]
        y.attrs = {"units": units}
        x, direction = _joined(parts, prefixes)
        return {"x": x, "y": y, "direction": direction}

    def answer(fit: Any, table: pd.DataFrame) -> Answer:
        vane = None
        if site.site_direction is not None:
            vane = _averaged(
                several(table, [site.site_direction]), pairing, site, pairing.stamps, True
            )
        return assessed(fit, fit.records.inputs, running.prob, site, curve, vane)

    needed = [column, *filter(None, [site.site_direction]), *(running.by or ())]
    table = read(file, reading, needed if nodes else None)
    estimator: Any
    if method in _BY_SECTOR:
        estimator = bw.SectorRegression(
            method=method, sectors=site.sectors, keep_suspect=site.keep_suspect
        )
    else:
        speeds = None
        if pairing.covariate and family == "gamma":
            count = len(pairing.covariate) * max(len(nodes), 1)
            source = nodes or [_node(table, pairing, site, [column, site.site_direction], "start")]
            speeds = list(_joined(source, prefixes)[0].columns[:-count])
        estimator = bw.PacketRegression(
            method=method, family=family, speeds=speeds, keep_suspect=site.keep_suspect
        )
    earlier = {path: path.stat().st_ino for name in FILES if (path := running.out / name).exists()}
    output.run(estimator, table, arguments, answer, running)
    for path, identity in earlier.items():
        if path.stat().st_ino == identity:  # not written again, so it belongs to another answer
            path.unlink()


def apply_regression(
    fit: Any,
    files: list[Path],
    columns: list[str] | None,
    pairing: Pairing,
    site: Site,
    reading: Reading,
    running: Running,
) -> None:
    """Assess a saved fit over another reference, whose columns are by default the training's."""
    output.check_destination(running, with_fit=False, others=FILES)
    _check(pairing, len(files))
    trained, pairing = fit.records.inputs, replace(pairing, reference=pairing.reference or columns)
    if not files:
        raise InputError("This fit needs new data. Give its file after the fit's.")
    try:
        if pairing.u or pairing.hourly or pairing.average or pairing.covariate or len(files) > 1:
            x, degrees = _joined(_nodes(files, pairing, site, reading), _prefixes(files))
        else:
            zone = pairing.reference_timezone[0] if pairing.reference_timezone else reading.timezone
            table = _averaged(
                read(files[0], replace(reading, timezone=zone)),
                pairing,
                site,
                pairing.reference_stamps,
            )
            x = several(table, pairing.reference or (trained.x.names if trained.x.named else None))
            names: Any = (
                [pairing.direction]
                if pairing.direction
                else trained.direction and trained.direction.names
            )
            degrees = several(table, names) if names else None
        inputs = fit.records.new_inputs(
            _named_like(x, trained.x), _named_like(degrees, trained.direction)
        )
    except InputError as error:
        raise InputError(
            f"{error} Give the reference as regress had it: a file for each node, and flags such "
            "as --reference, --direction, --u, --v, --covariate, --hourly and --average."
        ) from None
    answer = assessed(fit, inputs, running.prob, site, _power_curve(site), None)
    output.write({None: answer}, {}, running, with_fit=False)


def _named_like(table: pd.DataFrame | None, trained: Any) -> pd.DataFrame | None:
    if table is None or trained is None or table.shape[1] != len(trained.channels):
        return table
    return (
        table if set(table) == set(trained.channels) else table.set_axis(trained.channels, axis=1)
    )


def _power_curve(site: Site) -> pd.Series | None:
    if site.power_curve is None:
        return None
    points = bw.read_series(site.power_curve, time=False).select_dtypes("number")
    speeds, powers = read_power_curve(points.iloc[:, :2].dropna(how="all"))
    return pd.Series(powers, speeds)


def _nodes(files: list[Path], pairing: Pairing, site: Site, reading: Reading) -> list[Node]:
    zones: list[str | None] = [*(pairing.reference_timezone or [])] or [reading.timezone]
    tables = (
        read(path, replace(reading, timezone=zones[k % len(zones)]), _named(pairing))
        for k, path in enumerate(files)
    )
    return [_node(table, pairing, site, [], pairing.reference_stamps) for table in tables]


def _check(pairing: Pairing, files: int) -> None:
    for flag, value in (
        ("--stamps", pairing.stamps),
        ("--reference-stamps", pairing.reference_stamps),
    ):
        check_choice(flag, value, ("start", "end"))
    if pairing.average is not None:
        check_choice("--average", pairing.average, ("hour", "day", "month"))
    if (pairing.u is None) != (pairing.v is None) or (pairing.u and pairing.direction):
        raise InputError("Give both --u and --v, and then no --direction.")
    zones = len(pairing.reference_timezone or [])
    if zones and (not files or zones not in (1, files)):
        raise InputError(
            f"--reference-timezone is given {zones} times for {files} reference files. Give it "
            "once for all of them, or once for each."
        )


def _named(pairing: Pairing) -> list[Any]:
    """The reference's columns, with None if its speed is left to be found."""
    others = pairing.direction, pairing.u, pairing.v, *(pairing.covariate or [])
    to_find = [] if pairing.reference or pairing.u else [None]
    return [*(pairing.reference or []), *to_find, *filter(None, others)]


def _node(table: pd.DataFrame, pairing: Pairing, site: Site, taken: list[Any], stamps: str) -> Node:
    """Speeds are found before they are averaged, as an anemometer's are."""
    direction = several(table, [pairing.direction]) if pairing.direction else None
    inputs = several(table, pairing.reference) if pairing.reference else table[[]]
    if pairing.u:
        parts = one(table, pairing.u), one(table, pairing.v)
        wind = bw.speed_and_direction(*(part.to_numpy() for part in parts)).set_axis(table.index)
        inputs, direction = pd.concat([wind[["speed"]], inputs], axis=1), wind[["direction"]]
    elif not pairing.reference:
        inputs = one(table, None, [*taken, *_named(pairing)], "--reference").to_frame()
    covariates = several(table, pairing.covariate) if pairing.covariate else table[[]]
    return Node(
        _averaged(inputs, pairing, site, stamps),
        None if direction is None else _averaged(direction, pairing, site, stamps, degrees=True),
        _averaged(covariates, pairing, site, stamps) if pairing.covariate else covariates.iloc[:0],
    )


def _averaged(
    table: pd.DataFrame, pairing: Pairing, site: Site, stamps: str, degrees: bool = False
) -> Any:
    step = pairing.average or ("hour" if pairing.hourly else None)
    if step is not None:
        return bw.to_means(
            table,
            step,
            directions=list(table) if degrees else False,
            stamps=stamps,
            keep_suspect=site.keep_suspect,
        )
    return table.set_axis(table.index - step_of(table.index)) if stamps == "end" else table


def _prefixes(files: list[Path]) -> list[str]:
    """What tells the files apart: the words of each name that not all of them have."""
    words = [re.split(r"[\s_]+", file.stem) for file in files]
    names = ["_".join(w for w in own if not all(w in other for other in words)) for own in words]
    distinct = all(names) and len(set(names)) == len(names)
    return [f"{name} " if distinct else f"node{k} " for k, name in enumerate(names, 1)]


def _joined(nodes: list[Node], prefixes: list[str]) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Each node's first column, which its direction belongs to; then the rest, and covariates."""

    def beside(parts: list[pd.DataFrame]) -> list[pd.DataFrame]:
        names = prefixes if len(nodes) > 1 else [""]
        pairs = zip(parts, names, strict=True)
        return [part.add_prefix(name) for part, name in pairs if part.shape[1]]

    def joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
        zone = getattr(parts[0].index, "tz", None)
        if any((getattr(part.index, "tz", None) is None) != (zone is None) for part in parts):
            raise InputError(
                "Only some reference files have a time zone. Give --reference-timezone."
            )
        return pd.concat(
            [part.tz_convert(zone) if zone else part for part in parts], axis=1, sort=False
        )

    columns = beside([node.inputs.iloc[:, :1] for node in nodes])
    columns += beside([node.inputs.iloc[:, 1:] for node in nodes])
    columns += beside([node.covariates for node in nodes])
    directions = [node.direction for node in nodes if node.direction is not None]
    return joined(columns), joined(beside(directions)) if directions else None
