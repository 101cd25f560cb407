"""A text file as a table of cells."""

import codecs
import csv
import io
import re
from dataclasses import dataclass

import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.io.cells import is_number, shown_marks
from bayeswave.io.dates import is_date
from bayeswave.io.layout import Grid, Layout, find_layout, turned

_SAMPLE_ROWS = 400
_CODE_PAGES = "cp1251 cp1252 cp1250 cp1253 cp932 gb18030 cp949 big5 cp1256 cp850"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Table:
    """The cells below the header, indexed by line. Columns that were plain numbers already are.

    `decimal` is the mark to assume where a column does not tell. `notes` says how it was read.
    """

    cells: pd.DataFrame
    layout: Layout
    decimal: str | None
    notes: dict[str, str]


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the encoding it was in."""
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2000].count(0) > len(data[:2000]) / 4:
        encoding = "utf-16-le" if data[1:2000:2].count(0) > data[:2000:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"encoding={encoding!r} is unknown. Give a name such as 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(
                f"The file is not valid {encoding} at byte {error.start}. Set encoding=."
            ) from None
        lossy = data.decode("utf-8", "replace")
        mostly_utf8 = len(re.findall(r"[^\x00-\x7f\ufffd]", lossy)) >= lossy.count("\ufffd")
        encoding = "utf-8" if mostly_utf8 else _code_page(data)
        if encoding != "cp1252":
            line = data.count(b"\n", 0, error.start) + 1
            warn(
                f"Line {line} is not valid UTF-8. The file is read as {encoding}; "
                "set encoding= if that is wrong."
            )
        text = data.decode(encoding, "replace")
    text = text.rstrip("\0\x1a").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(
            "The file is not text, a workbook, Parquet or netCDF. Save it as CSV or xlsx."
        )
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text, encoding or "utf-8"


def _code_page(data: bytes) -> str:
    """A few accents among Latin letters tell a detector little, and mostly mean Windows-1252."""
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[^\n,;\t]*[\x80-\xff][^\n,;\t]*", data[:1_000_000])[:500])
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        return "cp1252"
    best = from_bytes(words, cp_isolation=_CODE_PAGES.split()).best()
    return "cp1252" if best is None else best.encoding


def _rows(text: str, separator: str, limit: int | None) -> tuple[Grid, list[int]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    grid, lines, line = [], [], 1
    for row in reader:
        grid.append([cell.strip() for cell in row])
        lines.append(line)
        line = reader.line_num + 1
        if len(grid) == limit:
            break
    return grid, lines


def _spaced(text: str) -> str:
    """Columns set apart by spaces, as tabs. A time stays with its date."""
    text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text)
    joined = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", text)
    head = text.split("\n", 50)[:50]
    apart = any(re.match(r"(?i)#?\s*(date|datum)\s+(time|zeit|hour)\s", line) for line in head)
    return re.sub(r'("[^"\n]*")|[ \t]+', lambda m: m[1] or "\t", text if apart else joined)


def _separator(head: str) -> str:
    """The separator under which most rows have the same fields, and those are numbers or dates."""
    best, score = "\t", 0.0
    for separator in "\t;|, ":
        text = _spaced(head) if separator == " " else head
        grid = _rows(text, separator.replace(" ", "\t"), _SAMPLE_ROWS)[0]
        if separator in ", " and _one_column(grid, head):
            continue
        readable = sum(len(r) > 1 and any(is_number(c) or is_date(c) for c in r) for r in grid)
        if readable > max(1.5 * score, sum(map(any, grid)) / 5):
            best, score = separator, readable
    return best


def _one_column(grid: Grid, head: str) -> bool:
    """Whether the split only cut numbers such as "1,5" in two, under a header of one field."""
    if any(len(row) > 2 or (len(row) == 2 and not is_number(row[0])) for row in grid):
        return False
    numbers = sum(map(is_number, head.split("\n")[:_SAMPLE_ROWS]))
    return len(next(filter(any, grid), [])) == 1 and numbers > sum(map(any, grid)) / 2


def from_grid(grid: Grid, lines: list[int], decimal: str | None, notes: dict[str, str]) -> Table:
    """A whole grid as a table."""
    if (across := turned(grid)) is not None:
        grid = across
        lines = list(range(1, len(across) + 1))
        notes = notes | {"time runs": "across the columns"}
    layout = find_layout(grid[:_SAMPLE_ROWS], lines)
    width = max(map(len, grid[layout.start :]))
    cells = pd.DataFrame(
        [row + [""] * (width - len(row)) for row in grid[layout.start :]],
        lines[layout.start :],
        dtype=object,
    )
    marks = shown_marks(cell for row in grid[layout.start : _SAMPLE_ROWS] for cell in row)
    return Table(cells, layout, marks.pop() if len(marks) == 1 else decimal, notes)


def read_text(data: bytes, encoding: str | None, decimal: str | None) -> Table:
    """Study the first rows, then let pandas read the rest."""
    text, encoding = decode(data, encoding)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    try:
        separator = (
            declared[1]
            if declared
            else _separator("\n".join(text[:2_000_000].split("\n")[:_SAMPLE_ROWS]))
        )
        notes = {
            "encoding": encoding,
            "separator": {"\t": "tab", " ": "spaces"}.get(separator, separator),
        }
        if separator == " ":
            text, separator = _spaced(text), "\t"
        grid, lines = _rows(text[:20_000_000], separator, _SAMPLE_ROWS)
        usual = "," if decimal == "," else None if separator == ";" else "."
        # Quoted "1,234" in a file of commas is the usual way to write thousands; elsewhere, ask.
        if separator != "," and any(
            re.fullmatch(r"-?\d+,\d{3}", cell) for row in grid for cell in row
        ):
            usual = None
        if len(grid) < _SAMPLE_ROWS or turned(grid) is not None:
            return from_grid(*_rows(text, separator, None), usual, notes)
        sample = from_grid(grid, lines, usual, notes)
        return _read_long(text, separator, sample, decimal) or from_grid(
            *_rows(text, separator, None), usual, notes
        )
    except csv.Error as error:
        raise InputError(
            f"The file cannot be split into cells ({error}). Look for an unclosed quote."
        ) from None


def _read_long(text: str, separator: str, sample: Table, decimal: str | None) -> Table | None:
    """The quick way, which gives None for rows that are ragged or span lines."""
    first, width = int(sample.cells.index[0]), sample.cells.shape[1]
    plain = (decimal or sample.decimal) == "."
    texts = {
        j: object
        for j in range(width)
        if not plain
        or j == sample.layout.dates
        or not sample.cells[j].fillna("").str.fullmatch(r"[-+\d.eE]*|NaN|NA").all()
    }
    body = text.split("\n", first - 1)[-1]
    try:
        cells = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=separator,
            header=None,
            names=range(width),
            dtype=texts,
            keep_default_na=False,
            na_values=["", "NaN", "NA"],
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError:
        return None
    if len(cells) != body.count("\n") + (not body.endswith("\n")):
        return None
    return Table(
        cells.set_axis(range(first, first + len(cells))),
        sample.layout,
        sample.decimal,
        sample.notes,
    )
