"""Results as the tables and sentences that commands write."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import bayeswave as bw
from bayeswave.core.summary import number
from bayeswave.core.timeaxis import describe_stamp


@dataclass(frozen=True)
class Section:
    """A part of a report: paragraphs, tables by caption, and the functions that draw its plots."""

    title: str
    sentences: Sequence[str] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    plots: Sequence[Callable[[], Any]] = ()


@dataclass(frozen=True)
class Answer:
    """A fit, its answer as a table, the functions that draw it, and more to say about it.

    `sections` holds a job's own answer, trust and detail, in place of its findings and plots.
    `files` are further files by name, each with the function that writes it.
    """

    fit: Any
    table: pd.DataFrame
    plots: Sequence[Callable[[], Any]]
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    sections: tuple[Sequence[Section], Sequence[Section], Sequence[Section]] | None = None
    files: Mapping[str, Callable[[Path], Any]] = field(default_factory=dict)


def as_table(answer: xr.Dataset, across: str | None = None) -> pd.DataFrame:
    """A row for each time. The labels of `across` become columns: trend, trend_lower, ..."""
    if across is None:
        return answer.to_dataframe()
    columns = [
        values.sel({across: label})
        .to_series()
        .rename(f"{label}{'' if name == 'estimate' else f'_{name}'}")
        for label in answer.indexes[across]
        for name, values in answer.items()
    ]
    return pd.concat(columns, axis=1)


def classified(fit: Any, x: pd.DataFrame | None) -> Answer:
    """The label and the probabilities of each row of `x`."""
    found, segments = fit.predict(x), fit.segments(x)
    table = found["probability"].to_pandas().add_prefix("p_").rename_axis(columns=None)
    table.insert(0, "label", found["estimate"].to_numpy())
    note = (
        f"The rows fall into {len(segments):,} segments, with a mean confidence "
        f"of {segments['confidence'].mean():.0%}."
    )
    return Answer(fit, table, [partial(fit.plot, x)], [note])


def forecasted(fit: Any, horizon: int | None, x: pd.DataFrame | None, prob: float) -> Answer:
    """The forecast of a forecaster or a transfer function."""
    found = fit.forecast(horizon, x, prob=prob)
    table = as_table(found, "channel" if "channel" in found.dims else None)
    plot = (
        partial(fit.plot, horizon, x, prob=prob)
        if isinstance(fit.estimator, bw.Forecaster)
        else fit.plot
    )
    last = found.isel(time=-1, channel=0, missing_dims="ignore")
    note = (
        f"For {describe_stamp(table.index[-1])} the forecast is "
        f"{number(last.estimate.item())}, with a "
        f"{prob:.0%} chance of lying between {number(last.lower.item())} "
        f"and {number(last.upper.item())}."
    )
    return Answer(fit, table, [plot], [note])
