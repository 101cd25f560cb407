"""The report: one self-contained HTML page about a command's results.

For each series it gives the answer, then how far that can be trusted, and then the details. All
text that may come from a user's file is escaped, and the page may load nothing from elsewhere.
"""

import base64
import io
import warnings
from html import escape
from typing import Any

import pandas as pd

from bayeswave.cli.answers import (
    Answer,
    Plot,
    ReportBody,
    Section,
    cautions_in,
    findings_without_cautions,
)
from bayeswave.core.errors import DataWarning
from bayeswave.core.summary import Summary, format_number
from bayeswave.inference.diagnostics import MAX_R_HAT, MIN_ESS, convergence_failure

#: The report and the terminal show this many series in full.
MAX_SERIES_SHOWN = 5
# The report ends with this many rows of answer.csv.
_PREVIEW_ROWS = 24
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 56rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ccd3db }
img { max-width: 100% } .wide { overflow-x: auto } .wide table { white-space: nowrap }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e6eaee }
.words th, .words td { text-align: left; vertical-align: top; overflow-wrap: break-word }
.words { overflow-x: auto } .caption { font-weight: 600; margin-bottom: .2rem }
.warning { background: #fff3e0; border-left: 4px solid #d55e00; padding: .5rem 1rem }
"""


def render(
    answers: dict[Any, Answer], errors: dict[Any, BaseException], table: pd.DataFrame
) -> str:
    """The HTML of the report.

    `answers` and `errors` are by series, and a single answer has the key None. `table` is the
    content of answer.csv. Series after the first few show only their warnings.
    """
    first = next(iter(answers.values()))
    title = escape(first.title or first.fit.summary().title)
    parts = [_warning_html(f"{name} was left out. {error}") for name, error in errors.items()]
    for position, (name, answer) in enumerate(answers.items()):
        prefix = "" if name is None else f"{name}: "
        if position < MAX_SERIES_SHOWN:
            parts += _answer_html(prefix, answer)
        else:
            parts += [_warning_html(prefix + text) for text in answer.warnings]
    if len(answers) > MAX_SERIES_SHOWN:
        parts.append(
            f"<p>{MAX_SERIES_SHOWN} of {len(answers):,} series are shown. "
            "answer.csv holds them all.</p>"
        )
    parts += [
        "<h2>The first rows</h2>",
        f"<p>{min(_PREVIEW_ROWS, len(table))} of the {len(table):,} rows of answer.csv.</p>",
        _table_html(table.head(_PREVIEW_ROWS)),
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        f"{''.join(parts)}</body></html>\n"
    )


def _answer_html(prefix: str, answer: Answer) -> list[str]:
    """The three parts of the report on one series. Each part's heading begins with `prefix`."""
    summary = answer.fit.summary()
    body = answer.body or _default_body(answer, summary)
    caveats = _caveats(answer, summary)

    parts = [f"<h2>{escape(prefix)}The answer</h2>"]
    if caveats:
        count = "a warning" if len(caveats) == 1 else f"{len(caveats)} warnings"
        notice = f"This answer comes with {count}: see how far it can be trusted."
        parts.append(_warning_html(notice))
    parts += map(_section_html, body.answer)

    parts.append(f"<h2>{escape(prefix)}How far it can be trusted</h2>")
    parts += map(_warning_html, caveats)
    parts += map(_section_html, [*body.trust, *_model_checks(answer.fit), _convergence(answer.fit)])

    parts.append(f"<h2>{escape(prefix)}Details</h2>")
    parts += map(_section_html, body.details)
    parts.append(Summary("", summary.facts, (), summary.tables)._repr_html_())
    return parts


def _default_body(answer: Answer, summary: Summary) -> ReportBody:
    """Put the findings and the first plot under the answer, and other plots under the details."""
    findings = [*answer.findings, *findings_without_cautions(summary)]
    return ReportBody(
        answer=[Section(sentences=findings, plots=answer.plots[:1])],
        details=[Section(plots=answer.plots[1:])],
    )


def _caveats(answer: Answer, summary: Summary) -> list[str]:
    """The answer's warnings, and those cautions of the summary that no warning already contains."""
    caveats = list(answer.warnings)
    for caution in cautions_in(summary):
        if not any(caution in warning for warning in answer.warnings):
            caveats.append(caution)
    return caveats


def _model_checks(fit: Any) -> list[Section]:
    """The table of the fit's checks, if it has any, with a remedy for each one that fails."""
    if not hasattr(fit, "check"):
        return []
    table = fit.check()
    table["remedy"] = table["remedy"].where(~table["ok"], "")
    if table["ok"].all():
        verdict = "The model passes its checks."
        table = table.drop(columns="remedy")
    else:
        verdict = "The model misses its data."
    return [Section("Checks of the model", [verdict], {"": table})]


def _convergence(fit: Any) -> Section:
    """The fit's R-hat and effective sample sizes, with a verdict on them."""
    table = fit.diagnostics() if hasattr(fit, "diagnostics") else pd.DataFrame()
    if table.empty:
        return Section(
            "Convergence", ["This answer rests on no Markov chain, so there is nothing to check."]
        )
    converged = convergence_failure(table) is None
    verdict = (
        "The chains agree" if converged else "The chains may not have converged: raise --draws"
    )
    rule = f"R-hat should be at most {MAX_R_HAT}, and the effective draws (ess) at least {MIN_ESS}."
    return Section("Convergence", [f"{verdict}. {rule}"], {"": table})


def _section_html(section: Section) -> str:
    parts = [f"<h3>{escape(section.title)}</h3>"] if section.title else []
    parts += [f"<p>{escape(text)}</p>" for text in section.sentences]
    for caption, table in section.tables.items():
        if caption:
            parts.append(f'<p class="caption">{escape(caption)}</p>')
        parts.append(_table_html(table))
    parts += map(_plot_html, section.plots)
    return "".join(parts)


def _warning_html(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def _table_html(table: pd.DataFrame) -> str:
    """A table's HTML. One of sentences wraps its lines, and one of numbers scrolls sideways."""
    css_class = "words" if {"finding", "remedy"} & set(table) else "wide"
    with pd.option_context("display.max_colwidth", None):
        html = table.to_html(border=0, float_format=format_number, na_rep="")
    return f'<div class="{css_class}">{html}</div>'


def _plot_html(plot: Plot) -> str:
    """Draw a plot and embed it as a PNG. Its docstring's first sentence is the alternative text."""
    import matplotlib.pyplot as plt

    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=DataWarning)  # the answer itself gave these
        figure = plot()
        # The font may lack the characters of a column's name, which the page's text still shows.
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(image, format="png", dpi=110)
    plt.close(figure)
    function = getattr(plot, "func", plot)  # a partial has no docstring of its own
    description = escape((function.__doc__ or "Plot").split(".")[0])
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'
