"""Reading a table from text whose cells lie between separators, such as CSV.

The separator and the layout are inferred from a sample of the first rows. The rest of a long file
is parsed by pandas if it is regular, and is otherwise split cell by cell, which is slower.
"""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.io.aligned import quote_aligned_header
from bayeswave.io.cells import is_missing
from bayeswave.io.grid import SAMPLE_ROWS, Grid
from bayeswave.io.locating.preamble import long_preamble_length
from bayeswave.io.locating.runs import SEARCHED_ROWS
from bayeswave.io.pages import Document, LineOptions, Page
from bayeswave.io.separators import (
    SEPARATORS,
    detect_separator,
    only_cuts_numbers,
    spaces_to_tabs,
    split_cells,
    split_sample,
)
from bayeswave.io.tables import CellTable, table_from_grid

# The end of a preamble is sought within this many lines.
_PREAMBLE_SEARCH_LINES = 20_000
# That search is also limited to this many characters, in case the lines are very long.
_PREAMBLE_SEARCH_CHARACTERS = 4_000_000
# This many lines at the end of a long preamble are kept, because the header may be among them.
_KEPT_PREAMBLE_LINES = 8
# The separator is detected from at most this many characters.
_SAMPLE_CHARACTERS = 2_000_000
# The sample of rows is taken from this many lines, since a quoted cell may span several.
_SAMPLE_LINES = 4 * SAMPLE_ROWS


def text_document(text: str, encoding: str, decimal: str | None) -> Document:
    """Make a document with one page for each separator at which the text could be split."""
    read_table = partial(_read_table, text, encoding, decimal)

    def pages() -> Iterator[Page]:
        head = _first_lines(text, SEARCHED_ROWS)
        for separator, name in SEPARATORS.items():
            cells = cache(partial(split_sample, head, separator))
            try:
                grid, _ = cells()
            except csv.Error:
                continue
            if separator in head and not only_cuts_numbers(separator, grid, head):
                yield Page(f"{name} as separators", cells, partial(read_table, separator=separator))

    return Document(read_table, pages)


def _read_table(
    text: str,
    encoding: str,
    decimal: str | None,
    options: LineOptions,
    separator: str | None = None,
) -> CellTable:
    """Find the table in the text. The separator is detected unless it is given or declared."""
    if options.last is not None:
        text = _first_lines(text, options.last)
    # Excel's first line "sep=;" declares the separator. Lines that are dropped leave their newline
    # behind, so that messages give the file's own line numbers.
    declaration = re.match(r'"?sep=(.)"?\n', text)
    if declaration:
        separator = declaration[1]
        text = "\n" + text[declaration.end() :]
    skipped = _lines_to_skip(text, options)
    if skipped:
        text = "\n" * skipped + "".join(text.split("\n", skipped)[skipped:])

    try:
        if separator is None:
            sample_lines = text[skipped : skipped + _SAMPLE_CHARACTERS].split("\n")[:SAMPLE_ROWS]
            separator = detect_separator("\n".join(sample_lines))
        separator_note = {"\t": "tab", " ": "spaces"}.get(separator, separator)
        notes = {"encoding": encoding, "separator": separator_note}
        if separator == " ":
            text = spaces_to_tabs(quote_aligned_header(text))
            separator = "\t"

        head = _first_lines(text, skipped + _SAMPLE_LINES)
        grid, lines = split_cells(head, separator, SAMPLE_ROWS, skipped)
        default_decimal = _default_decimal_mark(grid, separator, decimal)
        if len(grid) == SAMPLE_ROWS:
            sample = table_from_grid(grid, lines, default_decimal, notes, options.header)
            table = _extend_with_pandas(sample, text, separator, decimal)
            if table is not None:
                return table
        grid, lines = split_cells(text, separator, blank_lines=skipped)
        return table_from_grid(grid, lines, default_decimal, notes, options.header)
    except csv.Error as error:
        raise InputError(
            f"The file cannot be split into cells ({error}). Look for an unclosed quote."
        ) from None


def _first_lines(text: str, count: int) -> str:
    """Return the first `count` lines, without copying the rest as `str.split` would."""
    end = 0
    for _ in range(count):
        newline = text.find("\n", end)
        if newline == -1:
            return text
        end = newline + 1
    return text[:end]


def _lines_to_skip(text: str, options: LineOptions) -> int:
    """Count the lines to ignore at the top: those the user says, or most of a long preamble."""
    if options.header:
        return options.header - 1
    if options.skip:
        return options.skip
    head = text[:_PREAMBLE_SEARCH_CHARACTERS]
    lines = head.split("\n", _PREAMBLE_SEARCH_LINES)[:_PREAMBLE_SEARCH_LINES]
    return max(long_preamble_length(lines) - _KEPT_PREAMBLE_LINES, 0)


def _default_decimal_mark(grid: Grid, separator: str, decimal: str | None) -> str | None:
    """Return the decimal mark to assume if the numbers imply none, or None if that is unsafe."""
    # In a file of commas, a quoted "1,234" is the usual way to write thousands. In any other file
    # it is ambiguous.
    if separator != ",":
        cells = (cell for row in grid for cell in row)
        if any(re.fullmatch(r"-?\d+,\d{3}", cell) for cell in cells):
            return None
    if decimal == ",":
        return ","
    # Semicolons are usual where the decimal mark is a comma, so a point cannot be assumed.
    return None if separator == ";" else "."


def _extend_with_pandas(
    sample: CellTable, text: str, separator: str, decimal: str | None
) -> CellTable | None:
    """Extend the table of the first rows to the whole text, with the fast parser of pandas.

    The result is None if that cannot be trusted: when rows are longer than the sample's or span
    several lines, or when the text may hold a second table.
    """
    if not sample.runs_to_end:
        return None
    first_line = int(sample.cells.index[0])
    body = text.encode()[len(_first_lines(text, first_line - 1).encode()) :]
    try:
        cells = pd.read_csv(
            io.BytesIO(body),
            sep=separator,
            header=None,
            names=range(sample.cells.shape[1]),
            dtype=dict.fromkeys(_columns_kept_as_text(sample, decimal), object),
            keep_default_na=False,
            na_values=["", "NaN", "NA"],
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError:
        return None
    line_count = body.count(b"\n")
    if not body.endswith(b"\n"):
        line_count += 1
    if len(cells) != line_count:
        return None
    numeric = sample.layout.numeric
    if _has_words_among_numbers(cells, numeric) or _has_title_among_rows(cells, numeric):
        return None
    return replace(sample, cells=cells.set_axis(range(first_line, first_line + len(cells))))


def _columns_kept_as_text(sample: CellTable, decimal: str | None) -> list[int]:
    """List the columns that pandas must not parse: all but plain numbers with a decimal point."""
    columns = range(sample.cells.shape[1])
    if (decimal or sample.decimal) != ".":
        return list(columns)

    def is_plain(j: int) -> bool:
        return sample.cells[j].fillna("").str.fullmatch(r"[-+\d.eE]*|NaN|NA").all()

    return [j for j in columns if j == sample.layout.date_column or not is_plain(j)]


def _has_words_among_numbers(cells: pd.DataFrame, numeric: list[int]) -> bool:
    """Whether the first numeric column that stayed text has a word, as a second header would."""
    unparsed = [j for j in numeric if cells[j].dtype.kind not in "fiu"]
    if not unparsed:
        return False
    distinct = pd.Series(cells[unparsed[0]].dropna().unique(), dtype=object)
    words = distinct[~distinct.str.match(r"\s*[-+(]?[\d.,]", na=True)]
    return not all(is_missing(word.strip()) for word in words)


def _has_title_among_rows(cells: pd.DataFrame, numeric: list[int]) -> bool:
    """Whether the rows that lack the last numeric column look like a second, narrower table.

    They do if one of them begins with a word, and a later one with a number.
    """
    if not numeric:
        return False
    is_short = cells[numeric[-1]].isna()
    if not is_short.any():
        return False
    begins_with_number = cells[0][is_short].dropna().astype(str).str.match(r"\s*-?\d")
    if begins_with_number.all():
        return False
    first_word = begins_with_number.idxmin()
    return bool(begins_with_number.loc[first_word:].any())
