"""The methods of `spectrum` that fit no model: the continuous transform, and wavelet variance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import bayeswave as bw
from bayeswave.cli import output
from bayeswave.cli.answers import Answer, as_table
from bayeswave.cli.options import Reading, Running
from bayeswave.cli.tables import read, several
from bayeswave.core.errors import InputError
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.summary import Summary, number

_OF_POWER = [
    "power", "significant", "red_noise", "threshold",
    "rectified_power", "global_power", "global_significant",
]  # fmt: skip
_BY_CHANCE = (
    "Each point is tested by itself at 5% against red noise, so a twentieth of the map is outlined "
    "by chance. The pale region, which an end or a gap reaches, is not tested."
)


@dataclass(frozen=True)
class _Described:
    """Stands in for a fit where there is only something to say."""

    text: Summary

    def summary(self) -> Summary:
        return self.text


def describe(
    file: Path,
    columns: list[str] | None,
    method: str,
    wavelet: str | None,
    reading: Reading,
    running: Running,
) -> None:
    """Write the answer and the report of one of `METHODS`."""
    output.check_destination(running, with_fit=False)
    if running.by:
        raise InputError(f"--method {method} takes one table, so leave out --by.")
    table = several(read(file, reading, columns), columns)
    if method in ("coherence", "correlation") and table.shape[1] != 2:
        raise InputError(f"--method {method} needs two columns. Name each with --column.")
    if method == "coherence" and wavelet not in (None, "morlet"):
        raise InputError("--method coherence uses Morlet's wavelet, so leave out --wavelet.")
    with caught_warnings() as said:
        answer = METHODS[method](table, {"wavelet": wavelet} if wavelet else {}, running)
    output.write(
        {None: output.with_warnings(answer, [text for _, text in said])},
        {},
        running,
        with_fit=False,
    )


def _answer(title: str, findings: list[str], table: pd.DataFrame, plot: "partial[Any]") -> Answer:
    unit = plot.args[0]["duration"].attrs["units"]
    table = table.rename(columns={"duration": f"duration ({unit})"})
    return Answer(_Described(Summary(title, findings=findings)), table, [plot])


def _period(found: xr.Dataset, strength: xr.DataArray) -> str:
    duration = found["duration"][int(strength.fillna(-1).to_numpy().argmax())]
    return f"{number(float(duration))} {duration.attrs['units']}"


def _power(table: pd.DataFrame, wavelet: dict[str, Any], running: Running) -> Answer:
    found, findings = bw.wavelet_power(table, **wavelet), []
    for name in found.indexes["channel"][:6]:
        one = found.sel(channel=name)
        excess = (one["power"] / one["red_noise"]).where(~one["edge"]).mean("time")
        findings.append(
            f"{name} stands out most from red noise at periods of about {_period(one, excess)}. "
            f"{float(one['significant'].where(~one['edge']).mean()):.0%} of its map is significant."
        )
    rows = found[_OF_POWER].drop_vars("scale").to_dataframe(["time", "period", "channel"])
    return _answer("Wavelet power", [*findings, _BY_CHANCE], rows, partial(bw.plot_power, found))


def _coherence(table: pd.DataFrame, wavelet: dict[str, Any], running: Running) -> Answer:
    found = bw.wavelet_coherence(table.iloc[:, 0], table.iloc[:, 1], seed=running.seed)
    tested = found["significant"].where(~found["edge"])
    # Few times are tested at the longest periods, so each period counts by its significant times.
    finding = (
        f"{float(tested.mean()):.0%} of the map is significant, most often at periods of about "
        f"{_period(found, found['significant'].sum('time'))}. A positive phase or lag means that "
        f"{table.columns[0]} leads."
    )
    rows = found.to_dataframe(["time", "period"])
    return _answer(
        "Wavelet coherence", [finding, _BY_CHANCE], rows, partial(bw.plot_coherence, found)
    )


def _variance(table: pd.DataFrame, wavelet: dict[str, Any], running: Running) -> Answer:
    found = bw.wavelet_variance(table, prob=running.prob, **wavelet)
    findings = []
    for name in found.indexes["channel"][:6]:
        variance = found["estimate"].sel(channel=name)
        rising = ": the longest measured, so it may be a trend" * bool(
            variance[-1] == variance.max()
        )
        findings.append(
            f"{name} varies most at periods of about {_period(found, variance)}{rising}."
        )
    return _answer("Wavelet variance", findings, as_table(found), partial(bw.plot_by_level, found))


def _correlation(table: pd.DataFrame, wavelet: dict[str, Any], running: Running) -> Answer:
    found = bw.wavelet_correlation(table.iloc[:, 0], table.iloc[:, 1], prob=running.prob, **wavelet)
    sure = found["lower"].clip(0) - found["upper"].clip(max=0)
    finding = (
        f"The correlation is clearest at periods of about {_period(found, sure)}, "
        f"where it is {float(found['estimate'][int(sure.to_numpy().argmax())]):.2f}."
        if sure.any()
        else "At no level is the correlation clearly other than zero."
    )
    return _answer(
        "Wavelet correlation", [finding], as_table(found), partial(bw.plot_by_level, found)
    )


METHODS: dict[str, Callable[[pd.DataFrame, Any, Running], Answer]] = {
    "cwt": _power,
    "coherence": _coherence,
    "variance": _variance,
    "correlation": _correlation,
}
