"""Choosing the row that names the columns, among the titles, settings and units above the data.

In this module `above` holds the rows above the data, all of one length. `used` lists the columns
that hold data, `key` is the key column, and `value_columns` lists the used columns besides it.
"""

import re

from bayeswave.io.cells import is_number
from bayeswave.io.grid import Grid
from bayeswave.time.parsing.date_parts import TIME_WORDS
from bayeswave.time.parsing.dates import is_date, is_time_of_day

# A unit is in brackets, or holds /, % or a degree sign, or has one or two letters, or is listed.
_UNIT = re.compile(
    r"[(\[].*|.*[/%°].*|deg.*|[a-zA-Z]{1,2}|k?wh?|hpa|mph|kts?|knots|volts|units?|eur|usd|-|sec|nmi|ppm",
    re.IGNORECASE,
)
#: The key cell of a row that gives an attribute of each column, other than its name or unit.
ATTRIBUTE_LABELS = re.compile(r"(?i)ticker|symbol|currency|source|frequency")
# The key cell of a row of units, in English, German, Spanish or French.
_UNIT_LABELS = re.compile(r"(?i)(pre)?units?|einheit(en)?|unidad(es)?|unit[ée]s?")
# The key cell of a row of names.
_NAME_LABELS = re.compile(r"(?i)title|(series )?(name|description):?")
# A row that ends with the table is preferred to longer ones if it fills this share of the columns.
_MIN_FILLED_SHARE = 0.75
# A row in which more than this share of the cells look like units may be a row of units.
_MOSTLY_UNITS = 0.6


def find_header(above: Grid, used: list[int], key: int) -> int | None:
    """Return the position of the row that names the columns, or None if no row does.

    An instrument's settings are set aside first. The candidates are the rows that fill the most
    columns, preferably with words alone. One that names the time is chosen if there is one, and
    otherwise the key cells decide.
    """
    if len(above) > 1 and above[0][0] == "TOA5":  # Campbell's loggers put the names on line 2
        return 1
    value_columns = [j for j in used if j != key] or [key]

    if sum(_is_setting(row, value_columns) for row in above) > 1:
        if _names_every_column(above[-1], value_columns):
            return len(above) - 1
        above = _blank_settings(above, value_columns)

    fullest = _fullest_rows(above, value_columns, width=max(used) + 1)
    if not fullest:
        # The value columns have no names, but the time may have one.
        time_rows = [i for i, row in enumerate(above) if TIME_WORDS.fullmatch(row[key])]
        return max(time_rows, default=None)

    candidates = [i for i in fullest if not any(map(_is_figure, above[i]))] or fullest
    name_rows = _without_descriptions(above, candidates, value_columns, key)
    header = _choose_by_time_word(above, candidates, name_rows, value_columns, key)
    if header is not None:
        return header
    return _choose_by_key_cell(above, name_rows, key)


def _is_setting(row: list[str], value_columns: list[int]) -> bool:
    """Whether a row gives several channels one and the same number, date or time of day."""
    distinct = {row[j] for j in value_columns}
    return len(value_columns) > 1 and len(distinct) == 1 and _is_figure(distinct.pop())


def _names_every_column(row: list[str], value_columns: list[int]) -> bool:
    """Whether a row has a different word for each column, and most of them are not units."""
    words = {row[j] for j in value_columns if row[j] and not _is_figure(row[j])}
    return len(words) == len(value_columns) and _unit_share(row, value_columns) < 1 / 2


def _blank_settings(above: Grid, value_columns: list[int]) -> Grid:
    """Empty the rows of an instrument's settings, so that the other rows keep their positions.

    Among such settings, a row that fills at most half of the columns is taken for another one.
    """
    rows = []
    for row in above:
        is_sparse = 2 * _count_values(row, value_columns) <= len(value_columns)
        rows.append([""] * len(row) if is_sparse or _is_setting(row, value_columns) else row)
    return rows


def _fullest_rows(above: Grid, value_columns: list[int], width: int) -> list[int]:
    """Return the rows that fill the most value columns, or no rows if none fills any.

    A sentence that was split at its spaces runs on past the table's `width`, and a header does not.
    So such rows are ignored, provided that some other row is nearly full.
    """
    counts = [_count_values(row, value_columns) for row in above]
    counts_within = [
        0 if any(row[width:]) else count for row, count in zip(above, counts, strict=True)
    ]
    nearly_full = max(_MIN_FILLED_SHARE * len(value_columns), 2)
    if max(counts_within, default=0) >= nearly_full:
        counts = counts_within
    most = max(counts, default=0)
    if most == 0:
        return []
    return [i for i, count in enumerate(counts) if count == most]


def _without_descriptions(
    above: Grid, candidates: list[int], value_columns: list[int], key: int
) -> list[int]:
    """Drop each candidate that only describes the columns named by a candidate just above it."""
    return [
        i
        for i in candidates
        if i - 1 not in candidates
        or not _is_description(above[i], above[i - 1], value_columns, key)
    ]


def _is_description(row: list[str], upper: list[str], value_columns: list[int], key: int) -> bool:
    """Whether a row gives the units, tickers or kinds of the columns that the `upper` row names."""
    if ATTRIBUTE_LABELS.fullmatch(row[key]) or _UNIT_LABELS.fullmatch(row[key]):
        return True
    if _holds_only_units(row, value_columns):
        return True
    # Units and kinds repeat from column to column more than names do.
    distinct = len({row[j] for j in value_columns})
    distinct_upper = len({upper[j] for j in value_columns})
    if 2 * distinct <= distinct_upper:
        return True
    unit_share = _unit_share(row, value_columns)
    has_more_units = unit_share > _unit_share(upper, value_columns)
    return unit_share > _MOSTLY_UNITS and has_more_units and distinct <= distinct_upper


def _choose_by_time_word(
    above: Grid, candidates: list[int], name_rows: list[int], value_columns: list[int], key: int
) -> int | None:
    """Choose the last candidate whose key cell is a word such as "Date", preferring `name_rows`."""
    time_rows = [i for i in candidates if TIME_WORDS.fullmatch(above[i][key].lstrip("# "))]
    if not time_rows:
        return None
    time_and_name_rows = [i for i in time_rows if i in name_rows]
    if time_and_name_rows:
        return time_and_name_rows[-1]
    # A row of units may be the only one to name the time, but it does not name the other columns.
    if len(value_columns) > 1 and _holds_only_units(above[time_rows[0]], value_columns):
        return None
    return time_rows[-1]


def _choose_by_key_cell(above: Grid, name_rows: list[int], key: int) -> int:
    """Choose the first row labelled like "Title", else the first unlabelled one, else the last."""
    for i in name_rows:
        if _NAME_LABELS.fullmatch(above[i][key]):
            return i
    for i in name_rows:
        if not above[i][key]:
            return i
    return name_rows[-1]


def column_names(above: Grid, header: int, used: list[int], key: int) -> list[str]:
    """Return the cells of the header, completed from the rows around it.

    Names that repeat are joined with the cells of a nearby row that tells them apart. The key
    column takes a name such as "Date" from a lower row if the header does not give it one.
    """
    names = [above[header][0].lstrip("# "), *above[header][1:]]
    value_columns = [j for j in used if j != key]
    if len({names[j] for j in value_columns}) < len(value_columns):
        nearby = [above[i] for i in (header + 1, header - 1, header + 2) if 0 <= i < len(above)]
        for row in map(_fill_merged_cells, nearby):
            if _tells_apart(row, names, value_columns, key):
                for j in value_columns:
                    names[j] = f"{names[j]} {row[j]}"
                break
    if not TIME_WORDS.fullmatch(names[key]):
        time_words = (row[key] for row in above[header + 1 :] if TIME_WORDS.fullmatch(row[key]))
        names[key] = next(time_words, names[key])
    return names


def _fill_merged_cells(row: list[str]) -> list[str]:
    """Copy each cell after the first into the empty cells on its right.

    A spreadsheet saves a cell that spans several columns in the first of them.
    """
    filled = row[:2]
    for cell in row[2:]:
        filled.append(cell or filled[-1])
    return filled


def _tells_apart(row: list[str], names: list[str], value_columns: list[int], key: int) -> bool:
    """Whether a row is full, is not one of units, and would make the names distinct."""
    pairs = {(names[j], row[j]) for j in value_columns}
    if len(pairs) < len(value_columns) or not all(row[j] for j in value_columns):
        return False
    # Short tickers and currencies look like units, but their row's label says what they are.
    return bool(ATTRIBUTE_LABELS.fullmatch(row[key])) or not _holds_only_units(row, value_columns)


def _is_figure(cell: str) -> bool:
    """Whether a cell is a number, a date, or a time with seconds. One without may name a column."""
    return is_number(cell) or is_date(cell) or (cell.count(":") == 2 and is_time_of_day(cell))


def _count_values(row: list[str], value_columns: list[int]) -> int:
    return sum(bool(row[j]) for j in value_columns)


def _unit_share(row: list[str], value_columns: list[int]) -> float:
    """Return the share of a row's filled value cells that look like units, or 0 if it has none."""
    cells = [row[j] for j in value_columns if row[j]]
    return sum(bool(_UNIT.fullmatch(cell)) for cell in cells) / max(len(cells), 1)


def _holds_only_units(row: list[str], value_columns: list[int]) -> bool:
    return _unit_share(row, value_columns) == 1
