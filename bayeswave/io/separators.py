"""Splitting text into cells, and detecting the separator at which to split it."""

import csv
import io
import re

from bayeswave.io.cells import is_number
from bayeswave.io.grid import SAMPLE_ROWS, Grid, NumberedGrid
from bayeswave.time.parsing.dates import is_date

#: The separators in order of preference, with their names in messages.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# A separator displaces a preferred one only if it gives over this many times as many rows of data.
_DISPLACING_RATIO = 1.5
# A header with separate names for the date and the time is sought in this many first lines.
_HEADER_SEARCH_LINES = 50


def split_cells(
    text: str, separator: str, max_rows: int | None = None, blank_lines: int = 0
) -> NumberedGrid:
    """Split text into rows of stripped cells, by the rules of CSV for quotes.

    The text must begin with `blank_lines` newlines. They give no rows, but they count as lines.
    """
    reader = csv.reader(io.StringIO(text[blank_lines:]), delimiter=separator, skipinitialspace=True)
    grid = []
    lines = []
    line = blank_lines + 1
    for row in reader:
        grid.append([cell.strip() for cell in row])
        lines.append(line)
        line = blank_lines + reader.line_num + 1  # a quoted cell may span several lines
        if len(grid) == max_rows:
            break
    return grid, lines


def split_sample(sample: str, separator: str, max_rows: int | None = None) -> NumberedGrid:
    """Split text at one of `SEPARATORS`, where a space stands for any run of spaces and tabs."""
    if separator == " ":
        return split_cells(spaces_to_tabs(sample), "\t", max_rows)
    return split_cells(sample, separator, max_rows)


def spaces_to_tabs(text: str) -> str:
    """Replace each run of spaces between cells by a tab. Spaces within quotes are kept.

    A time of day is joined to its date by a "T", unless the header names the two separately.
    """
    # Spaces at either end of a line, or after its opening "#", separate nothing.
    text = re.sub(r"(?m)^[ \t]+|[ \t]+$|(?<=^#)[ \t]+", "", text)
    head = text.split("\n", _HEADER_SEARCH_LINES)[:_HEADER_SEARCH_LINES]
    has_time_column = any(
        re.match(r"(?i)#?\s*(date|datum)\s+(time|zeit|hour)\s", line) for line in head
    )
    if not has_time_column:
        text = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", text)
    return re.sub(r'(?P<quoted>"[^"\n]*")|[ \t]+', lambda match: match["quoted"] or "\t", text)


def detect_separator(sample: str) -> str:
    """Choose the separator that gives the most rows of several cells with a number or a date.

    More than a fifth of the rows must be of that kind. If no separator achieves that, the result is
    a tab, which leaves a file of one column unsplit.
    """
    best = "\t"
    best_count = 0
    for separator in SEPARATORS:
        grid, _ = split_sample(sample, separator, SAMPLE_ROWS)
        if only_cuts_numbers(separator, grid, sample):
            continue
        rows = [row for row in grid if any(row) and not row[0].startswith("#")]
        count = sum(map(_is_split_data, rows))
        if count > max(_DISPLACING_RATIO * best_count, len(rows) / 5):
            best = separator
            best_count = count
    return best


def _is_split_data(row: list[str]) -> bool:
    return len(row) > 1 and any(is_number(cell) or is_date(cell) for cell in row)


def only_cuts_numbers(separator: str, grid: Grid, sample: str) -> bool:
    """Whether splitting `sample` into `grid` only cut numbers such as "1,5" or "1 500" in two.

    That is so if the first row has one cell, and most lines are numbers as they stand.
    """
    if separator not in (",", " "):
        return False
    if any(len(row) > 2 or (len(row) == 2 and not is_number(row[0])) for row in grid):
        return False
    filled_rows = [row for row in grid if any(row)]
    if not filled_rows or len(filled_rows[0]) != 1:
        return False
    number_lines = sum(map(is_number, sample.split("\n")[:SAMPLE_ROWS]))
    return number_lines > len(filled_rows) / 2
