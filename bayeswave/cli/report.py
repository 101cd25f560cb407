"""One self-contained HTML page about a command's results."""

import base64
import io
import warnings
from html import escape
from typing import Any

import pandas as pd

from bayeswave.cli.answers import Answer, Section
from bayeswave.core.errors import DataWarning
from bayeswave.core.summary import Summary, number
from bayeswave.inference.diagnostics import MAX_R_HAT, MIN_ESS, fault_in

#: With many series, this many are shown in full.
SHOWN = 5
_ROWS = 24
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
    """The page. Every piece of users' text is escaped, and the page may load nothing."""
    first = next(iter(answers.values()))
    title = escape(first.title or first.fit.summary().title)
    parts = [_warning(f"{name} was left out. {error}") for name, error in errors.items()]
    for i, (name, answer) in enumerate(answers.items()):
        heading = "" if name is None else f"{name}: "
        warned = [_warning(heading + text) for text in answer.warnings]
        parts += _in_full(heading, answer) if i < SHOWN else warned
    if len(answers) > SHOWN:
        parts.append(
            f"<p>{SHOWN} of {len(answers):,} series are shown. answer.csv holds them all.</p>"
        )
    parts += [
        "<h2>The first rows</h2>",
        f"<p>{min(_ROWS, len(table))} of the {len(table):,} rows of answer.csv.</p>",
    ]
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>"
        f"{''.join(parts)}{_table(table.head(_ROWS))}</body></html>\n"
    )


def _in_full(heading: str, answer: Answer) -> list[str]:
    """The answer, then how far it can be trusted, then the detail."""
    summary = answer.fit.summary()
    cautions = [
        text.removeprefix("Caution: ") for text in summary.findings if text.startswith("Caution: ")
    ]
    findings = [text for text in summary.findings if not text.startswith("Caution: ")]
    first, trust, detail = answer.sections or (
        [Section("", [*answer.findings, *findings], plots=answer.plots[:1])],
        [],
        [Section("", plots=answer.plots[1:])],
    )
    unsaid = [text for text in cautions if not any(text in said for said in answer.warnings)]
    doubts = [_warning(text) for text in (*answer.warnings, *unsaid)]
    shown = [*map(_section, first)]
    if doubts:
        count = "a warning" if len(doubts) == 1 else f"{len(doubts)} warnings"
        shown.insert(0, _warning(f"This answer comes with {count}: see how far it can be trusted."))
    return [
        f"<h2>{escape(heading)}The answer</h2>",
        *shown,
        f"<h2>{escape(heading)}How far it can be trusted</h2>",
        *doubts,
        *map(_section, [*trust, *_model_checks(answer.fit), _convergence(answer.fit)]),
        f"<h2>{escape(heading)}Details</h2>",
        *map(_section, detail),
        Summary("", summary.facts, (), summary.tables)._repr_html_(),
    ]


def _model_checks(fit: Any) -> list[Section]:
    if not hasattr(fit, "check"):
        return []
    table = fit.check()
    verdict = "passes its checks" if table["ok"].all() else "misses its data"
    table["remedy"] = table["remedy"].where(~table["ok"], "")
    table = table.drop(columns="remedy") if table["ok"].all() else table
    return [Section("Checks of the model", [f"The model {verdict}."], {"": table})]


def _convergence(fit: Any) -> Section:
    table = fit.diagnostics() if hasattr(fit, "diagnostics") else pd.DataFrame()
    if table.empty:
        return Section(
            "Convergence", ["This answer rests on no Markov chain, so there is nothing to check."]
        )
    good = fault_in(table) is None
    verdict = "The chains agree" if good else "The chains may not have converged: raise --draws"
    rule = f"R-hat should be at most {MAX_R_HAT}, and the effective draws (ess) at least {MIN_ESS}."
    return Section("Convergence", [f"{verdict}. {rule}"], {"": table})


def _section(section: Section) -> str:
    parts = [f"<h3>{escape(section.title)}</h3>"] if section.title else []
    parts += [f"<p>{escape(text)}</p>" for text in section.sentences]
    for caption, table in section.tables.items():
        parts += [f'<p class="caption">{escape(caption)}</p>'] if caption else []
        parts.append(_table(table))
    return "".join([*parts, *map(_image, section.plots)])


def _warning(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def _table(table: pd.DataFrame) -> str:
    kind = "words" if {"finding", "remedy"} & set(table) else "wide"
    with pd.option_context("display.max_colwidth", None):
        html = table.to_html(border=0, float_format=number, na_rep="")
    return f'<div class="{kind}">{html}</div>'


def _image(draw: Any) -> str:
    import matplotlib.pyplot as plt

    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=DataWarning)  # the answer itself gave these
        figure = draw()
        warnings.filterwarnings("ignore", "Glyph")  # the page's own text shows any script
        figure.savefig(image, format="png", dpi=110)
    plt.close(figure)
    label = escape((getattr(draw, "func", draw).__doc__ or "Plot").split(".")[0])
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{label}" src="data:image/png;base64,{data}">'
