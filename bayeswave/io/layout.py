"""Finding the table in a grid of cells: its header, its units, its first row."""

import re
from dataclasses import dataclass
from itertools import pairwise

from bayeswave.core.errors import InputError
from bayeswave.io.cells import is_missing, is_number
from bayeswave.io.dates import is_date

TIME_WORDS = re.compile(
    r"(date|time|datetime|timestamp|stamp|day|month|quarter|year|period|week|hour|t|ds|ts|index|utc|"
    r"datum|zeit|uhrzeit|zeitstempel|jahr|monat|fecha|hora|mes|a[nñ]o|periodo|heure|ann[ée]e|mois|data)"
    r"([ _/-]*(time|stamp|date|period|utc|local|hora|uhrzeit|zeit))*\s*([(\[].*)?"
    r"|(observation|obs|start|local)[ _]?(date|time)",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*|.*[/%°].*|deg.*|[a-zA-Z]{1,2}|k?wh?|hpa|mph|kts?|knots|volts|units?|eur|usd|-",
    re.IGNORECASE,
)

Grid = list[list[str]]


@dataclass(frozen=True)
class Layout:
    """`start` is the grid's first row of data, and `dates` its first column of dates, if any."""

    names: list[str]
    units: dict[str, str]
    start: int
    dates: int | None


def turned(grid: Grid) -> Grid | None:
    """The grid transposed, if time runs across its columns."""
    for i, row in enumerate(grid[:50]):
        cells = [cell for cell in row[1:] if cell]
        years = all(re.fullmatch(r"(1[5-9]|2[01])\d\d", c) for c in cells) and all(
            abs(int(a) - int(b)) == 1 for a, b in pairwise(cells)
        )
        if len(cells) >= 4 and (years or sum(map(is_date, cells)) >= 0.9 * len(cells)):
            first = next(j for j, cell in enumerate(row) if j and (years or is_date(cell)) and cell)
            below = [r for r in grid[i + 1 :] if any(map(is_number, r[first:]))]
            if below and not any(is_date(r[0]) or is_number(r[0]) for r in below):
                rows = [
                    ["time", *row[first:]],
                    *([" ".join(r[:first]).strip(), *r[first:]] for r in below),
                ]
                return [[r[j] if j < len(r) else "" for r in rows] for j in range(len(rows[0]))]
        if row and is_date(row[0]) and len(cells) > 0:
            return None
    return None


def find_layout(grid: Grid, lines: list[int]) -> Layout:
    """Read the first rows of a file. `lines` holds each row's line number."""
    width = max(
        (max((j + 1 for j, cell in enumerate(row) if cell), default=0) for row in grid), default=0
    )
    grid = [(row + [""] * width)[:width] for row in grid]
    valued = [
        row
        for row in grid
        if any(is_number(c) or is_date(c) for c in row) and not row[0].startswith("#")
    ]
    if not valued:
        raise InputError(
            "The file holds no rows of numbers. Check that it is the right file or sheet."
        )
    dated = [sum(is_date(row[j]) for row in valued) for j in range(width)]
    dates = next(
        (j for j, count in enumerate(dated) if count > max(len(valued) / 3, max(dated) / 2)), None
    )
    body = (
        valued[len(valued) // 3 :]
        if dates is None
        else [row for row in valued if is_date(row[dates])]
    )
    used = [j for j in range(width) if any(row[j] for row in body)]
    numeric = [
        j
        for j in used
        if 2 * sum(is_number(row[j]) for row in body) > sum(not is_missing(row[j]) for row in body)
    ]

    def is_data(row: list[str]) -> bool:
        if dates is not None:
            return is_date(row[dates])
        cells = [row[j] for j in numeric]
        return (
            any(map(is_number, cells))
            and all(is_number(c) or is_missing(c) for c in cells)
            and not row[0].startswith("#")
        )

    starts = [i for i, row in enumerate(grid) if is_data(row)]
    if not starts:
        raise InputError("No row of the file looks like data. Check its separators and its dates.")
    # A lone date in a title is not the table's first row.
    start = next(
        (
            i
            for i in starts[:10]
            if sum(map(bool, grid[i])) > 1 or len(used) == 1 or i + 1 in starts
        ),
        starts[0],
    )
    while (
        dates is None
        and start
        and any(grid[start - 1])
        and all(is_missing(grid[start - 1][j]) for j in numeric)
        and len(numeric) == len(used)
    ):
        start -= 1
    key = used[0] if dates is None else dates
    header = _header(grid[:start], used, key)
    names = (
        [""] * width
        if header is None
        else [cell.lstrip("# ") if j == 0 else cell for j, cell in enumerate(grid[header])]
    )
    below = range(0 if header is None else header + 1, start)
    for i in below if header is not None or dates is None else below[-1:]:
        if any(is_number(grid[i][j]) for j in numeric) and re.match(r"\d", grid[i][key]):
            raise InputError(
                f"Line {lines[i]}: {' '.join(grid[i]).strip()!r} is not "
                "like the rows below it. Correct it."
            )
    if header is not None and not names[used[-1]] and names[0]:
        if (
            TIME_WORDS.fullmatch(names[0])
            or names[: used[-1]].count("")
            or 0 in numeric
            or not all(row[used[-1]] for row in body)
        ):
            row = next(i for i in starts if i >= start and grid[i][used[-1]])
            raise InputError(
                f"Line {lines[row]} has more fields than the header. Quote "
                "decimal commas, or name every column."
            )
        names = ["", *names[:-1]]  # R leaves out the name of its row labels
    names = _distinct(
        [
            " ".join(name.split()) or ("" if j not in used else f"column{j + 1}")
            for j, name in enumerate(names)
        ]
    )
    units = {}
    if len(below) and header is not None and all(len(c) < 20 for c in grid[below[0]]):
        units = {
            names[j]: grid[below[0]][j].strip("[]()")
            for j in numeric
            if grid[below[0]][j] and not is_number(grid[below[0]][j])
        }
    return Layout(names, units, start, dates)


def _header(above: Grid, used: list[int], key: int) -> int | None:
    """The row that names the columns, among titles, preambles and rows of units."""
    if above and above[0][0] == "TOA5":
        return 1
    counts = [
        sum(bool(row[j]) for j in used if j != key) if len(used) > 1 else int(bool(row[key]))
        for row in above
    ]
    full = [i for i, count in enumerate(counts) if count == max(counts) > 0]
    if not full:
        return next(
            (i for i in reversed(range(len(above))) if TIME_WORDS.fullmatch(above[i][key])), None
        )
    wordy = [i for i in full if not any(is_number(c) or is_date(c) for c in above[i])] or full
    named = [i for i in wordy if TIME_WORDS.fullmatch(above[i][key].lstrip("# "))]
    unit_like = [
        i
        for i in wordy
        if all(_UNIT.fullmatch(above[i][j]) for j in used if j != key and above[i][j])
        and (len(used) > 1 or _UNIT.fullmatch(above[i][key]))
        and i - 1 in wordy
    ]
    unnamed = [i for i in wordy if not above[i][key] and i not in unit_like]
    return (
        [i for i in named if i not in unit_like][-1:]
        or named[-1:]
        or unnamed[:1]
        or [i for i in wordy if i not in unit_like][-1:]
    )[0]


def _distinct(names: list[str]) -> list[str]:
    return [
        f"{name}.{names[:j].count(name)}" if name and name in names[:j] else name
        for j, name in enumerate(names)
    ]
