"""A text file as a table of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.io.aligned import realigned
from bayeswave.io.cells import is_missing, is_number
from bayeswave.io.layout import Grid
from bayeswave.io.pages import Document, Page, Place
from bayeswave.io.runs import SEARCHED_ROWS
from bayeswave.io.tables import SAMPLE_ROWS, Table, from_grid
from bayeswave.time.parsing.dates import is_date

# The longest preamble, in lines, that is searched for the data below it.
_LONGEST_PREAMBLE = 20_000
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_CODE_PAGES = "cp1251 cp1252 cp1250 cp1253 cp932 gb18030 cp949 big5 cp1256 cp850"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    return text, encoding or "utf-8"


def _code_page(data: bytes) -> str:
    """A few accents among Latin letters tell a detector little, and mostly mean Windows-1252."""
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[^\n,;\t]*[\x80-\xff][^\n,;\t]*", data[:1_000_000])[:500])
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        return "cp1252"
    best = from_bytes(words, cp_isolation=_CODE_PAGES.split()).best()
    return "cp1252" if best is None else best.encoding


def _first_lines(text: str, count: int) -> str:
    """So many lines of the text, without a copy of the rest."""
    end = 0
    for _ in range(count):
        if not (end := text.find("\n", end) + 1):
            return text
    return text[:end]


def _rows(text: str, separator: str, limit: int | None, skipped: int = 0) -> tuple[Grid, list[int]]:
    """The cells and the line of each row, after so many empty lines."""
    reader = csv.reader(io.StringIO(text[skipped:]), delimiter=separator, skipinitialspace=True)
    grid, lines, line = [], [], skipped + 1
    for row in reader:
        grid.append([cell.strip() for cell in row])
        lines.append(line)
        line = skipped + reader.line_num + 1
        if len(grid) == limit:
            break
    return grid, lines


def _spaced(text: str) -> str:
    """Columns set apart by spaces, as tabs. A time stays with its date."""
    text = re.sub(r"(?m)^[ \t]+|[ \t]+$|(?<=^#)[ \t]+", "", text)
    joined = re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", text)
    head = text.split("\n", 50)[:50]
    apart = any(re.match(r"(?i)#?\s*(date|datum)\s+(time|zeit|hour)\s", line) for line in head)
    return re.sub(r'("[^"\n]*")|[ \t]+', lambda m: m[1] or "\t", text if apart else joined)


def _separator(head: str) -> str:
    """The separator under which most rows have the same fields, and those are numbers or dates."""
    best, score = "\t", 0.0
    for separator in _SEPARATORS:
        text = _spaced(head) if separator == " " else head
        grid = _rows(text, separator.replace(" ", "\t"), SAMPLE_ROWS)[0]
        if separator in ", " and _one_column(grid, head):
            continue
        rows = [row for row in grid if any(row) and not row[0].startswith("#")]
        readable = sum(len(r) > 1 and any(is_number(c) or is_date(c) for c in r) for r in rows)
        if readable > max(1.5 * score, len(rows) / 5):
            best, score = separator, readable
    return best


def _one_column(grid: Grid, head: str) -> bool:
    """Whether the split only cut numbers such as "1,5" in two, under a header of one field."""
    if any(len(row) > 2 or (len(row) == 2 and not is_number(row[0])) for row in grid):
        return False
    numbers = sum(map(is_number, head.split("\n")[:SAMPLE_ROWS]))
    return len(next(filter(any, grid), [])) == 1 and numbers > sum(map(any, grid)) / 2


def _first_line_of_data(lines: list[str]) -> int:
    """Where a run of lines that look like the last ones begins, if a long preamble precedes it."""
    tail = [_shape(line) for line in lines[-SAMPLE_ROWS // 2 :] if _is_mostly_figures(line)]
    if len(lines) <= SAMPLE_ROWS // 2 or not tail:
        return 0
    typical = Counter(tail).most_common(1)[0][0]
    first = next(
        (i for i in range(len(lines)) if all(_shape(one) == typical for one in lines[i : i + 3])), 0
    )
    # Lines above that may be data too, in another shape, must not be lost.
    above = [_shape(line) for line in lines[:first] if _is_mostly_figures(line)]
    alike = sum(
        shape[0][0] == "0" or (shape[1] == typical[1] and typical[0][0] != "0") for shape in above
    )
    return first if first > SAMPLE_ROWS // 8 and alike < first / 2 else 0


def _is_mostly_figures(line: str) -> bool:
    """Whether it could be a row of data, as "Height: 80" in a preamble is not."""
    if re.match(r"[^\d,;\t]*[:=]", line):
        return False
    words = re.findall(r"[\w.]+", line)
    return 2 * sum(word[0].isdigit() for word in words) >= max(len(words), 1)


def _shape(line: str) -> tuple[str, tuple[int, ...]]:
    """How a line starts, with each run of digits or of letters as one; and its separators."""
    start = re.sub(r"\d+", "0", re.sub(r"[^\W\d]+", "a", line[:40].lstrip('" -')))
    return start[:4], tuple(line.count(mark) for mark in "\t;,|")


def text_document(text: str, encoding: str, decimal: str | None) -> Document:
    """Its pages are the text split by each separator."""

    def pages() -> Iterator[Page]:
        head = _first_lines(text, SEARCHED_ROWS)
        for separator, name in _SEPARATORS.items():
            split = (_spaced(head), "\t") if separator == " " else (head, separator)
            with suppress(csv.Error):
                cells = cache(partial(_rows, *split, None))
                grid = cells()[0]
                # A decimal comma, or the space in a date, separates no columns.
                if separator in head and not (separator in ", " and _one_column(grid, head)):
                    read = partial(read_text, text, encoding, decimal, separator=separator)
                    yield Page(f"{name} as separators", cells, read)

    return Document(partial(read_text, text, encoding, decimal), pages)


def read_text(
    text: str, encoding: str, decimal: str | None, place: Place, separator: str | None = None
) -> Table:
    """Study the first rows of the table, then let pandas read the rest."""
    header = place.header
    if place.last is not None:
        text = _first_lines(text, place.last)
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = text[declared.end() - 1 :] if declared else text
    head = text[:4_000_000].split("\n", _LONGEST_PREAMBLE)[:_LONGEST_PREAMBLE]
    # A long preamble is emptied down to the lines that could be the header, which keeps the count.
    skipped = header - 1 if header else place.skip or max(_first_line_of_data(head) - 8, 0)
    if skipped:
        text = "\n" * skipped + "".join(text.split("\n", skipped)[skipped:])
    try:
        sample = "\n".join(text[skipped : skipped + 2_000_000].split("\n")[:SAMPLE_ROWS])
        separator = declared[1] if declared else separator or _separator(sample)
        notes = {
            "encoding": encoding,
            "separator": {"\t": "tab", " ": "spaces"}.get(separator, separator),
        }
        if separator == " ":
            text, separator = _spaced(realigned(text)), "\t"
        grid, lines = _rows(
            _first_lines(text, skipped + 4 * SAMPLE_ROWS), separator, SAMPLE_ROWS, skipped
        )
        usual = "," if decimal == "," else None if separator == ";" else "."
        # Quoted "1,234" in a file of commas is the usual way to write thousands; elsewhere, ask.
        if separator != "," and any(
            re.fullmatch(r"-?\d+,\d{3}", cell) for row in grid for cell in row
        ):
            usual = None
        quick = None
        if len(grid) == SAMPLE_ROWS:
            first = from_grid(grid, lines, usual, notes, header)
            quick = _read_long(text, separator, first, decimal) if first.as_it_stands else None
        return quick or from_grid(*_rows(text, separator, None, skipped), usual, notes, header)
    except csv.Error as error:
        raise InputError(
            f"The file cannot be split into cells ({error}). Look for an unclosed quote."
        ) from None


def _read_long(text: str, separator: str, sample: Table, decimal: str | None) -> Table | None:
    """The quick way, which gives None for rows that are ragged, span lines or hold words."""
    first, width = int(sample.cells.index[0]), sample.cells.shape[1]
    plain = (decimal or sample.decimal) == "."
    texts = {
        j: object
        for j in range(width)
        if not plain
        or j == sample.layout.dates
        or not sample.cells[j].fillna("").str.fullmatch(r"[-+\d.eE]*|NaN|NA").all()
    }
    body = text.encode()[len(_first_lines(text, first - 1).encode()) :]
    try:
        cells = pd.read_csv(
            io.BytesIO(body),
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
    if len(cells) != body.count(b"\n") + (not body.endswith(b"\n")):
        return None
    # A word among the numbers may head a second table, which only the slow way tells apart.
    for j in [j for j in sample.layout.numeric if cells[j].dtype.kind not in "fiu"][:1]:
        distinct = pd.Series(cells[j].dropna().unique(), dtype=object)
        words = distinct[~distinct.str.match(r"\s*[-+(]?[\d.,]", na=True)]
        if not all(is_missing(word.strip()) for word in words):
            return None
    # So may a word at the start of a row without values, if rows of figures follow it.
    if sample.layout.numeric and (empty := cells[sample.layout.numeric[-1]].isna()).any():
        figures = cells[0][empty].dropna().astype(str).str.match(r"\s*-?\d")
        if (~figures).any() and figures.loc[figures.idxmin() :].any():
            return None
    return replace(sample, cells=cells.set_axis(range(first, first + len(cells))))
