"""Matching a header to columns that are lined up with spaces.

Splitting such a header at its spaces goes wrong if a name has several words, or a column has no
name. So each word is assigned to the column that it stands over.
"""

import re

import numpy as np

# Aligned rows are sought in this many first lines.
_SEARCHED_LINES = 500
# This many consecutive rows must line up. They fix the columns' positions.
_ALIGNED_ROWS = 4
# At most this many lines above those rows are treated as the header.
_MAX_HEADER_LINES = 3

# The position of a word's or a column's first character in its line, and that after its last.
_Span = tuple[int, int]


def quote_aligned_header(text: str) -> str:
    """Rewrite the header's lines with one quoted name for each column, if the columns line up."""
    *lines, rest = text.split("\n", _SEARCHED_LINES)
    for first in range(len(lines) - _ALIGNED_ROWS):
        columns = _aligned_columns(lines[first : first + _ALIGNED_ROWS])
        if columns is not None:
            break
    else:
        return text

    names_by_line = _header_names(lines, first, columns)
    are_comments = all(lines[i].lstrip().startswith(("#", "%")) for i in names_by_line)
    if len(names_by_line) > 1 and are_comments:
        # In comments, one name may wrap over several lines. The parts are joined on the last.
        top_down = [names_by_line[i] for i in sorted(names_by_line)]
        joined = [" ".join(parts).strip() for parts in zip(*top_down, strict=True)]
        names_by_line = {i: [] for i in names_by_line}
        names_by_line[first - 1] = joined
    for i, names in names_by_line.items():
        lines[i] = " ".join(f'"{name}"' for name in names)
    return "\n".join([*lines, rest])


def _word_spans(line: str) -> list[_Span]:
    return [word.span() for word in re.finditer(r"\S+", line)]


def _aligned_columns(lines: list[str]) -> list[_Span] | None:
    """Return the span of each column, or None unless the lines are aligned rows of numbers.

    Each line must begin with a digit, be padded with spaces, and hold no time of day. All must have
    the same number of words, in columns that do not overlap.
    """
    if not all(re.match(r"\s*\d", line) and "  " in line and ":" not in line for line in lines):
        return None
    rows = [_word_spans(line) for line in lines]
    if len({len(row) for row in rows}) > 1 or len(rows[0]) < 2:
        return None
    spans = np.array(rows)  # (row, column, start or stop)
    starts = spans[..., 0].min(axis=0)
    stops = spans[..., 1].max(axis=0)
    if (stops[:-1] > starts[1:]).any():
        return None
    return list(zip(starts, stops, strict=True))


def _header_names(lines: list[str], first: int, columns: list[_Span]) -> dict[int, list[str]]:
    """Return the names, by column, on each line of the header just above ``lines[first]``."""
    _, first_column_stop = columns[0]
    names_by_line = {}
    for i in reversed(range(max(first - _MAX_HEADER_LINES, 0), first)):
        line = re.sub(r"^\s*[#%]", lambda comment_mark: " " * len(comment_mark[0]), lines[i])
        words = _word_spans(line)
        if not words or '"' in line:
            break
        # A line that begins over the first column is a title, or names every column by itself. The
        # exception is a line just above the data that has a few names too few.
        line_start, _ = words[0]
        lacks_names = i == first - 1 and len(columns) / 2 <= len(words) < len(columns) - 1
        if line_start < first_column_stop and not lacks_names:
            break
        names_by_line[i] = _assign_words(line, words, columns)
    return names_by_line


def _assign_words(line: str, words: list[_Span], columns: list[_Span]) -> list[str]:
    """Give each word to the column that it overlaps most, or else to the nearest."""
    names = [""] * len(columns)
    for start, stop in words:
        # Where the spans do not meet, this is minus the distance between them.
        overlaps = [min(stop, right) - max(start, left) for left, right in columns]
        nearest = int(np.argmax(overlaps))
        names[nearest] = f"{names[nearest]} {line[start:stop]}".strip()
    return names
