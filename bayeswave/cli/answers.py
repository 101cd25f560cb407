"""Results as the tables and sentences that commands write."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr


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
    `files` are further files by name, each with the function that writes it. `title` heads the
    report, in place of the summary's.
    """

    fit: Any
    table: pd.DataFrame
    plots: Sequence[Callable[[], Any]]
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    sections: tuple[Sequence[Section], Sequence[Section], Sequence[Section]] | None = None
    files: Mapping[str, Callable[[Path], Any]] = field(default_factory=dict)
    title: str | None = None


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
