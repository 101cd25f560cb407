"""The summary of a fit, as text and as HTML."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd


def format_number(value: Any) -> str:
    """Format a value for a summary.

    Floats get three significant digits, except that those from a thousand to a billion are written
    in full. Those and integers get thousands separators.
    """
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 1e3 <= abs(float(value)) < 1e9 else f"{value:.3g}"
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return f"{value:,}"
    return str(value)


class Summary(str):
    """The text of a summary, which also keeps its parts and shows as tables in a notebook.

    Attributes
    ----------
    title : str
        The first line, which names what is summarised.
    facts : dict
        Single values by name.
    findings : list of str
        Conclusions in plain words.
    tables : dict of pandas.DataFrame
        Tables by their headings.
    """

    title: str  # type: ignore[assignment]
    facts: dict[str, Any]
    findings: list[str]
    tables: dict[str, pd.DataFrame]

    def __new__(
        cls,
        title: str,
        facts: Mapping[str, Any] | None = None,
        findings: Sequence[str] = (),
        tables: Mapping[str, pd.DataFrame] | None = None,
    ) -> "Summary":
        facts = dict(facts or {})
        tables = dict(tables or {})
        width = max(map(len, facts), default=0)
        lines = [
            title,
            *(f"  {name:<{width}}  {format_number(value)}" for name, value in facts.items()),
        ]
        if findings:
            lines += ["", *(f"- {finding}" for finding in findings)]
        for name, table in tables.items():
            lines += ["", name, table.to_string(float_format=format_number)]
        self = super().__new__(cls, "\n".join(lines))
        self.title = title
        self.facts = facts
        self.findings = list(findings)
        self.tables = tables
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.title, self.facts, self.findings, self.tables

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left">{escape(name)}</th>'
            f'<td style="text-align:left">{escape(format_number(value))}</td></tr>'
            for name, value in self.facts.items()
        )
        findings = "".join(f"<li>{escape(finding)}</li>" for finding in self.findings)
        tables = "".join(
            f"<p><b>{escape(name)}</b></p>{table.to_html(float_format=format_number, border=0)}"
            for name, table in self.tables.items()
        )
        title = f"<p><b>{escape(self.title)}</b></p>"
        return f"<div>{title}<table>{rows}</table><ul>{findings}</ul>{tables}</div>"
