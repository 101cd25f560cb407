"""One self-contained HTML page about a command's results."""

import base64
import io
import warnings
from html import escape
from typing import Any

import pandas as pd

from bayeswave.cli.answers import Answer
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
.warning { background: #fff3e0; border-left: 4px solid #d55e00; padding: .5rem 1rem }
"""


def render(
    answers: dict[Any, Answer], errors: dict[Any, BaseException], table: pd.DataFrame
) -> str:
    """The page. Every piece of users' text is escaped, and the page may load nothing."""
    title = escape(next(iter(answers.values())).fit.summary().title)
    parts = [
        f'<p class="warning">{escape(f"{name} was left out. {error}")}</p>'
        for name, error in errors.items()
    ]
    for i, (name, answer) in enumerate(answers.items()):
        heading = "" if name is None else f"{name}: "
        parts += [f'<p class="warning">{escape(heading + text)}</p>' for text in answer.warnings]
        parts += _section(escape(heading), answer) if i < SHOWN else []
    if len(answers) > SHOWN:
        parts.append(
            f"<p>{SHOWN} of {len(answers):,} series are shown. answer.csv holds them all.</p>"
        )
    parts += [
        "<h2>The answer</h2>",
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


def _section(heading: str, answer: Answer) -> list[str]:
    summary = answer.fit.summary()
    findings = "".join(f"<li>{escape(text)}</li>" for text in (*answer.findings, *summary.findings))
    parts = [f"<h2>{heading}Findings</h2><ul>{findings}</ul>", *map(_image, answer.plots)]
    parts += [
        f"<h2>{heading}Details</h2>",
        Summary("", summary.facts, (), summary.tables)._repr_html_(),
    ]
    if hasattr(answer.fit, "check"):
        table = answer.fit.check()
        verdict = "passes its checks" if table["ok"].all() else "misses its data"
        table["remedy"] = table["remedy"].where(~table["ok"], "")
        parts += [f"<h2>{heading}Checks</h2><p>The model {verdict}.</p>", _table(table)]
    parts.append(f"<h2>{heading}Convergence</h2>")
    checks = answer.fit.diagnostics() if hasattr(answer.fit, "diagnostics") else pd.DataFrame()
    if checks.empty:
        return [
            *parts,
            "<p>This answer rests on no Markov chain, so there is nothing to check.</p>",
        ]
    good = fault_in(checks) is None
    verdict = "The chains agree" if good else "The chains may not have converged: raise --draws"
    rule = f"R-hat should be at most {MAX_R_HAT}, and the effective draws (ess) at least {MIN_ESS}."
    return [*parts, f"<p>{verdict}. {rule}</p>", _table(checks)]


def _table(table: pd.DataFrame) -> str:
    return f'<div class="wide">{table.to_html(border=0, float_format=number, na_rep="")}</div>'


def _image(draw: Any) -> str:
    import matplotlib.pyplot as plt

    figure, image = draw(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the page's own text shows any script
        figure.savefig(image, format="png", dpi=110)
    plt.close(figure)
    label = escape((getattr(draw, "func", draw).__doc__ or "Plot").split(".")[0])
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{label}" src="data:image/png;base64,{data}">'
