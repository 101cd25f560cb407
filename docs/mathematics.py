"""A hook of MkDocs: each formula becomes MathML, which a browser shows without any script."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# The extension arithmatex leaves a formula as \(...\) in a span, or as \[...\] in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def as_mathml(match: re.Match[str]) -> str:
    """Convert one formula. A command that the converter does not know fails the build."""
    tag, latex = match[1], html.unescape(match[2])
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    # The converter takes \sim for a letter, which leaves no space about it.
    mathml = mathml.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")
    if unknown := re.search(r"\\[a-zA-Z]+|&(?!#)", mathml):
        raise ValueError(f"{unknown[0]} cannot be shown, in the formula {latex}")
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'


def on_page_content(content: str, **_: Any) -> str:
    """Replace every formula of a page."""
    return FORMULA.sub(as_mathml, content)
