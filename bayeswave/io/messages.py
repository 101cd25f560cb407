"""Condensing the warnings about a file, of which a wide table could give one for each column."""

import re
from collections.abc import Sequence

from bayeswave.core.errors import warn

# One file gives at most this many warnings, since a longer list would not be read.
_MAX_WARNINGS = 5
_QUOTED_NAME_OR_NUMBER = re.compile(r"'[^']*'|\"[^\"]*\"|\d[\d,]*")


def issue_warnings(messages: Sequence[str], notes: dict[str, str]) -> None:
    """Issue a few warnings, and store any further ones in `notes`, the table's attrs["read"]."""
    messages = _merge_similar(messages)
    if len(messages) > _MAX_WARNINGS:
        shown = messages[: _MAX_WARNINGS - 1]
        further = messages[_MAX_WARNINGS - 1 :]
        notes["further warnings"] = " ".join(further)
        messages = [*shown, f"{len(further)} more warnings are in attrs['read']."]
    for message in messages:
        warn(message)


def _merge_similar(messages: Sequence[str]) -> list[str]:
    """Replace messages that differ only in their names and numbers by the first, with a count."""
    by_wording: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        wording = _QUOTED_NAME_OR_NUMBER.sub("", message)
        by_wording.setdefault(wording, []).append(message)
    return [
        group[0] if len(group) == 1 else f"{group[0]} Columns with the like: {len(group)}."
        for group in by_wording.values()
    ]
