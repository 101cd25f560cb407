"""What a command has to say about a fit, in the form that `output` and `report` write."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayeswave.core.summary import Summary

#: A function that draws a figure and returns it. Plots are drawn only if the report shows them.
Plot = Callable[[], Any]
#: A function that writes one file at the path it is given.
FileWriter = Callable[[Path], Any]

# A summary marks the findings that cast doubt on the fit with this prefix.
_CAUTION = "Caution: "


@dataclass(frozen=True)
class Section:
    """A part of a report: an optional title, then paragraphs, tables by caption, and plots."""

    title: str = ""
    sentences: Sequence[str] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    plots: Sequence[Plot] = ()


@dataclass(frozen=True)
class ReportBody:
    """The sections under the headings "The answer", "How far it can be trusted" and "Details"."""

    answer: Sequence[Section]
    trust: Sequence[Section] = ()
    details: Sequence[Section] = ()


@dataclass(frozen=True)
class Answer:
    """The result of a command for one series.

    Attributes
    ----------
    fit
        The fit, which supplies the summary and the checks, and is saved as fit.nc.
    table
        The content of answer.csv.
    plots
        The report shows the first with the answer, and the others among the details.
    findings
        Sentences that add to the fit's summary, on the terminal and in the report.
    warnings
        The messages of the warnings that fitting and answering gave.
    body
        If given, the report shows these sections in place of `plots` and of all findings.
    files
        Any further files to write, by name.
    title
        The report's title. By default it is the summary's.
    """

    fit: Any
    table: pd.DataFrame
    plots: Sequence[Plot]
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    body: ReportBody | None = None
    files: Mapping[str, FileWriter] = field(default_factory=dict)
    title: str | None = None


def cautions_in(summary: Summary) -> list[str]:
    """The findings of a summary that are marked as cautions, without the mark."""
    return [text.removeprefix(_CAUTION) for text in summary.findings if text.startswith(_CAUTION)]


def findings_without_cautions(summary: Summary) -> list[str]:
    """The other findings of a summary. A report shows the cautions apart, with the warnings."""
    return [text for text in summary.findings if not text.startswith(_CAUTION)]


def as_table(result: xr.Dataset, across: str | None = None) -> pd.DataFrame:
    """Flatten a result into a table, with each label of the dimension `across` in its own columns.

    For the label "trend", the estimate's column is named trend, and the others trend_lower,
    trend_upper and so on.
    """
    if across is None:
        return result.to_dataframe()
    columns = []
    for label in result.indexes[across]:
        for statistic, values in result.items():
            name = f"{label}" if statistic == "estimate" else f"{label}_{statistic}"
            columns.append(values.sel({across: label}).to_series().rename(name))
    return pd.concat(columns, axis=1)


def classification_answer(fit: Any, x: pd.DataFrame | None) -> Answer:
    """Classify each row of `x`. The table has its label, and the probability of each class."""
    predicted = fit.predict(x)
    segments = fit.segments(x)
    table = predicted["probability"].to_pandas().add_prefix("p_").rename_axis(columns=None)
    table.insert(0, "label", predicted["estimate"].to_numpy())
    finding = (
        f"The rows fall into {len(segments):,} segments, with a mean confidence "
        f"of {segments['confidence'].mean():.0%}."
    )
    return Answer(fit, table, [partial(fit.plot, x)], [finding])
