"""The methods of `spectrum` that fit no model.

They are the power and the coherence of the continuous wavelet transform, and the wavelet variance
and correlation by level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import bayeswave as bw
from bayeswave.cli.answers import Answer, as_table
from bayeswave.cli.fitting import with_warnings
from bayeswave.cli.options import ReadOptions, RunOptions
from bayeswave.cli.output import check_destination, write_answer
from bayeswave.cli.tables import read_table, select_columns
from bayeswave.core.errors import InputError
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.summary import Summary, format_number

# The variables of `wavelet_power` that go into answer.csv.
_POWER_VARIABLES = [
    "power", "significant", "red_noise", "threshold",
    "rectified_power", "global_power", "global_significant",
]  # fmt: skip
# The findings describe at most this many channels. The table has them all.
_MAX_CHANNELS_DESCRIBED = 6
_POINTWISE_TEST_NOTE = (
    "Each point is tested by itself at 5% against red noise, so a twentieth of the map is outlined "
    "by chance. The pale region, which an end or a gap reaches, is not tested."
)


@dataclass(frozen=True)
class _SummaryOnly:
    """A stand-in for the fit of an `Answer`, which has a summary and nothing else."""

    text: Summary

    def summary(self) -> Summary:
        return self.text


def describe(
    file: Path,
    columns: list[str] | None,
    method: str,
    wavelet: str | None,
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Apply one of `METHODS` to the columns, and write its answer and its report."""
    check_destination(running, with_fit=False)
    if running.by:
        raise InputError(f"--method {method} takes one table, so leave out --by.")
    table = select_columns(read_table(file, reading, columns), columns)
    if method in ("coherence", "correlation") and table.shape[1] != 2:
        raise InputError(f"--method {method} needs two columns. Name each with --column.")
    if method == "coherence" and wavelet not in (None, "morlet"):
        raise InputError("--method coherence uses Morlet's wavelet, so leave out --wavelet.")
    settings = {"wavelet": wavelet} if wavelet else {}  # each method has its own default
    with caught_warnings() as caught:
        answer = METHODS[method](table, settings, running)
    answer = with_warnings(answer, [message for _, message in caught])
    write_answer(answer, running, with_fit=False)


def _answer(
    title: str,
    findings: list[str],
    table: pd.DataFrame,
    plot: Callable[[xr.Dataset], Any],
    result: xr.Dataset,
) -> Answer:
    """An answer that plots `result`, and names the unit of its durations in the table."""
    unit = result["duration"].attrs["units"]
    table = table.rename(columns={"duration": f"duration ({unit})"})
    return Answer(_SummaryOnly(Summary(title, findings=findings)), table, [partial(plot, result)])


def _strongest_period(result: xr.Dataset, strength: xr.DataArray) -> str:
    """The period at which the non-negative `strength` is largest, as text with its unit."""
    strongest = int(strength.fillna(-1).to_numpy().argmax())
    duration = result["duration"][strongest]
    return f"{format_number(float(duration))} {duration.attrs['units']}"


def _power(table: pd.DataFrame, settings: dict[str, Any], running: RunOptions) -> Answer:
    """The wavelet power, and the period at which it most exceeds red noise in each channel."""
    power = bw.wavelet_power(table, **settings)
    findings = []
    for name in power.indexes["channel"][:_MAX_CHANNELS_DESCRIBED]:
        channel = power.sel(channel=name)
        is_tested = ~channel["edge"]
        ratio = (channel["power"] / channel["red_noise"]).where(is_tested).mean("time")
        significant_share = float(channel["significant"].where(is_tested).mean())
        findings.append(
            f"{name} stands out most from red noise at periods of about "
            f"{_strongest_period(channel, ratio)}. {significant_share:.0%} of its map is "
            "significant."
        )
    rows = power[_POWER_VARIABLES].drop_vars("scale").to_dataframe(["time", "period", "channel"])
    return _answer("Wavelet power", [*findings, _POINTWISE_TEST_NOTE], rows, bw.plot_power, power)


def _coherence(table: pd.DataFrame, settings: dict[str, Any], running: RunOptions) -> Answer:
    """The wavelet coherence of two columns, and the period that is most often significant."""
    coherence = bw.wavelet_coherence(table.iloc[:, 0], table.iloc[:, 1], seed=running.seed)
    significant_share = float(coherence["significant"].where(~coherence["edge"]).mean())
    # Few times are tested at the longest periods, so a count is more reliable there than a share.
    period = _strongest_period(coherence, coherence["significant"].sum("time"))
    finding = (
        f"{significant_share:.0%} of the map is significant, most often at periods of about "
        f"{period}. A positive phase or lag means that {table.columns[0]} leads."
    )
    rows = coherence.to_dataframe(["time", "period"])
    findings = [finding, _POINTWISE_TEST_NOTE]
    return _answer("Wavelet coherence", findings, rows, bw.plot_coherence, coherence)


def _variance(table: pd.DataFrame, settings: dict[str, Any], running: RunOptions) -> Answer:
    """The wavelet variance by level, and the period at which it is largest in each channel."""
    variance = bw.wavelet_variance(table, prob=running.prob, **settings)
    findings = []
    for name in variance.indexes["channel"][:_MAX_CHANNELS_DESCRIBED]:
        by_level = variance["estimate"].sel(channel=name)
        finding = f"{name} varies most at periods of about {_strongest_period(variance, by_level)}"
        if by_level[-1] == by_level.max():
            finding += ": the longest measured, so it may be a trend"
        findings.append(f"{finding}.")
    return _answer("Wavelet variance", findings, as_table(variance), bw.plot_by_level, variance)


def _correlation(table: pd.DataFrame, settings: dict[str, Any], running: RunOptions) -> Answer:
    """The wavelet correlation of two columns, and the level whose interval is farthest from 0."""
    correlation = bw.wavelet_correlation(
        table.iloc[:, 0], table.iloc[:, 1], prob=running.prob, **settings
    )
    distance_from_zero = correlation["lower"].clip(0) - correlation["upper"].clip(max=0)
    if distance_from_zero.any():
        period = _strongest_period(correlation, distance_from_zero)
        estimate = float(correlation["estimate"][int(distance_from_zero.to_numpy().argmax())])
        finding = (
            f"The correlation is clearest at periods of about {period}, where it is {estimate:.2f}."
        )
    else:
        finding = "At no level is the correlation clearly other than zero."
    rows = as_table(correlation)
    return _answer("Wavelet correlation", [finding], rows, bw.plot_by_level, correlation)


#: The function for each value of --method. It takes the columns, any wavelet, and the run options.
METHODS: dict[str, Callable[[pd.DataFrame, dict[str, Any], RunOptions], Answer]] = {
    "cwt": _power,
    "coherence": _coherence,
    "variance": _variance,
    "correlation": _correlation,
}
