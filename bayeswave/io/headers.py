"""Which of the rows above the data names the columns."""

import re

from bayeswave.io.cells import is_number
from bayeswave.time.parsing.date_parts import TIME_WORDS
from bayeswave.time.parsing.dates import is_clock, is_date

_UNIT = re.compile(
    r"[(\[].*|.*[/%°].*|deg.*|[a-zA-Z]{1,2}|k?wh?|hpa|mph|kts?|knots|volts|units?|eur|usd|-|sec|nmi|ppm",
    re.IGNORECASE,
)
#: The first cells of rows that say something of each column, but do not name it.
LABEL_ROWS = re.compile(r"(?i)ticker|symbol|currency|source|frequency")
_UNIT_ROWS = re.compile(r"(?i)(pre)?units?|einheit(en)?|unidad(es)?|unit[ée]s?")
_NAME_ROWS = re.compile(r"(?i)title|(series )?(name|description):?")

Rows = list[list[str]]


def find_header(above: Rows, used: list[int], key: int) -> int | None:
    """The row that names the columns, among titles, preambles and rows of units."""
    if above and above[0][0] == "TOA5":
        return 1
    values = [j for j in used if j != key] or [key]
    if len(settings := [i for i, row in enumerate(above) if _is_setting(row, values)]) > 1:
        if _are_names(above[-1], values):
            return len(above) - 1
        # Beside an instrument's settings, a line with few cells is another setting.
        is_full = [2 * sum(bool(row[j]) for j in values) > len(values) for row in above]
        kept = [full and i not in settings for i, full in enumerate(is_full)]
        above = [row if keep else [""] * len(row) for row, keep in zip(above, kept, strict=True)]
    counts = [sum(bool(row[j]) for j in values) for row in above]
    # A sentence that was split at its spaces runs on past the table, as a header does not.
    fitting = [
        0 if any(row[max(used) + 1 :]) else count for row, count in zip(above, counts, strict=True)
    ]
    counts = fitting if max(fitting, default=0) >= max(0.75 * len(values), 2) else counts
    fullest = [i for i, count in enumerate(counts) if count == max(counts) > 0]
    if not fullest:
        return max(
            (i for i, row in enumerate(above) if TIME_WORDS.fullmatch(row[key])), default=None
        )
    wordy = [i for i in fullest if not any(map(_is_figure, above[i]))] or fullest
    plain = [
        i for i in wordy if not (i - 1 in wordy and _describes(above[i], above[i - 1], values, key))
    ]
    timed = [i for i in wordy if TIME_WORDS.fullmatch(above[i][key].lstrip("# "))]
    if timed:
        # A row of units may be the only one to name the time, but then it names no other column.
        named = [i for i in timed if i in plain]
        if named or not _holds_units(above[timed[0]], values) or len(values) < 2:
            return (named or timed)[-1]
    titled = [i for i in plain if _NAME_ROWS.fullmatch(above[i][key])]
    return next((i for i in [*titled, *plain] if i in titled or not above[i][key]), plain[-1])


def _are_names(row: list[str], values: list[int]) -> bool:
    """Whether a row has a word of its own for each column, and those are not units."""
    words = {row[j] for j in values if row[j] and not _is_figure(row[j])}
    return len(words) == len(values) and _unit_share(row, values) < 1 / 2


def _is_figure(cell: str) -> bool:
    """Whether a cell is a number, a date or a moment. A clock without seconds may name a column."""
    return is_number(cell) or is_date(cell) or (cell.count(":") == 2 and is_clock(cell))


def _is_setting(row: list[str], values: list[int]) -> bool:
    """Whether a row gives several channels one and the same number, date or time of day."""
    cells = {row[j] for j in values}
    return len(values) > 1 and len(cells) == 1 and _is_figure(cells.pop())


def column_names(above: Rows, header: int, used: list[int], key: int) -> list[str]:
    """The header's cells. Names that repeat are completed from the row above or below."""
    names = [above[header][0].lstrip("# "), *above[header][1:]]
    values = [j for j in used if j != key]
    near = [above[i] for i in (header + 1, header - 1, header + 2) if 0 <= i < len(above)]
    if len({names[j] for j in values}) < len(values):
        for row in near:
            row = _merged_cells_filled(row)
            pairs = {(names[j], row[j]) for j in values}
            if (
                len(pairs) == len(values)
                and all(row[j] for j in values)
                and (LABEL_ROWS.fullmatch(row[key]) or not _holds_units(row, values))
            ):
                names = [
                    f"{name} {row[j]}" if j in values else name for j, name in enumerate(names)
                ]
                break
    if not TIME_WORDS.fullmatch(names[key]):
        below = (row[key] for row in above[header + 1 :] if TIME_WORDS.fullmatch(row[key]))
        names[key] = next(below, names[key])
    return names


def _merged_cells_filled(row: list[str]) -> list[str]:
    """A cell that spans columns is saved in the first of them."""
    filled = row[:2]
    for cell in row[2:]:
        filled.append(cell or filled[-1])
    return filled


def _unit_share(row: list[str], values: list[int]) -> float:
    cells = [row[j] for j in values if row[j]]
    return sum(bool(_UNIT.fullmatch(cell)) for cell in cells) / max(len(cells), 1)


def _holds_units(row: list[str], values: list[int]) -> bool:
    return _unit_share(row, values) == 1


def _describes(row: list[str], upper: list[str], values: list[int], key: int) -> bool:
    """Whether a row gives the units, tickers or kinds of the columns that `upper` names."""
    if (
        LABEL_ROWS.fullmatch(row[key])
        or _UNIT_ROWS.fullmatch(row[key])
        or _holds_units(row, values)
    ):
        return True
    own, theirs = (len({cells[j] for j in values}) for cells in (row, upper))
    share = _unit_share(row, values)
    return 2 * own <= theirs or (
        share > 0.6 and share > _unit_share(upper, values) and own <= theirs
    )
