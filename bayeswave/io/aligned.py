"""Headers over columns that are lined up by spaces, where a name may be absent or have spaces."""

import re

import numpy as np

_HEAD_LINES, _ALIGNED_ROWS, _HEADER_LINES = 500, 4, 3

Span = tuple[int, int]


def realigned(text: str) -> str:
    """The text, with the words of its header lines quoted by the column that they stand over."""
    *lines, rest = text.split("\n", _HEAD_LINES)
    spans = [[m.span() for m in re.finditer(r"\S+", line)] for line in lines]
    first = next((i for i in range(len(lines) - _ALIGNED_ROWS) if _lined_up(lines, spans, i)), None)
    if first is None:
        return text
    rows = np.array(spans[first : first + _ALIGNED_ROWS])
    columns = list(zip(rows[..., 0].min(axis=0), rows[..., 1].max(axis=0), strict=True))
    placed: dict[int, list[str]] = {}
    for i in range(first - 1, max(first - 1 - _HEADER_LINES, -1), -1):
        line = re.sub(r"^\s*[#%]", lambda m: " " * len(m[0]), lines[i])
        words = [m.span() for m in re.finditer(r"\S+", line)]
        # A line that begins over the first column is a title, or names every column by itself.
        short = i == first - 1 and len(columns) / 2 <= len(words) < len(columns) - 1
        if not words or (words[0][0] < columns[0][1] and not short) or '"' in line:
            break
        placed[i] = _by_column(line, words, columns)
    if len(placed) > 1 and all(line.lstrip()[:1] in "#%" for line in (lines[i] for i in placed)):
        # Comments wrap one name over several lines.
        names = [" ".join(parts).strip() for parts in zip(*reversed(placed.values()), strict=True)]
        placed = {i: [] for i in placed} | {first - 1: names}
    for i, names in placed.items():
        lines[i] = " ".join(f'"{name}"' for name in names)
    return "\n".join([*lines, rest])


def _lined_up(lines: list[str], spans: list[list[Span]], first: int) -> bool:
    """Whether rows of numbers begin here whose columns keep apart, set off by runs of spaces."""
    rows = spans[first : first + _ALIGNED_ROWS]
    plain = all(
        re.match(r"\s*\d", line) and "  " in line and ":" not in line
        for line in lines[first : first + _ALIGNED_ROWS]
    )
    if not plain or len({len(row) for row in rows}) > 1 or len(rows[0]) < 2:
        return False
    ends = np.array(rows)
    return bool((ends[:, :-1, 1].max(axis=0) <= ends[:, 1:, 0].min(axis=0)).all())


def _by_column(line: str, words: list[Span], columns: list[Span]) -> list[str]:
    names = [""] * len(columns)
    for start, stop in words:
        # The overlap, or less the distance.
        nearest = int(np.argmax([min(stop, right) - max(start, left) for left, right in columns]))
        names[nearest] = f"{names[nearest]} {line[start:stop]}".strip()
    return names
