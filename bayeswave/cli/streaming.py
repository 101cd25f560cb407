"""Classifying the rows of standard input as they arrive."""

import csv
import sys
from collections import deque
from collections.abc import Iterator
from typing import Any

from bayeswave.cli.options import ReadOptions
from bayeswave.cli.tables import escape_formula
from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.io.cells import is_missing, is_number
from bayeswave.time.parsing.dates import is_date

# Probabilities are written with this many decimals.
_DECIMALS = 6
# Spreadsheets put this at the start of a file that they save as UTF-8.
_BYTE_ORDER_MARK = "\ufeff"


def classify_standard_input(fit: Any, delay: int, reading: ReadOptions) -> None:
    """Read rows from standard input, and write their class probabilities as CSV.

    A row is written once `delay` later rows have been read, or the input has ended. The first line
    may be a header. The first field of a row is taken for its time, unless it is a channel, in
    which case rows are numbered.
    """
    stream = fit.stream(delay)
    channels = [name.casefold() for name in fit.training.signals[0].names]
    pending_times: deque[str] = deque()  # of the rows that have been read but not yet written
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["time", "label", *(f"p_{label}" for label in fit.labels)])
    sys.stdout.flush()

    def write_rows(probabilities: Array) -> None:
        for row in probabilities:
            time = escape_formula(pending_times.popleft())
            label = escape_formula(fit.labels[row.argmax()])
            writer.writerow([time, label, *row.round(_DECIMALS)])
        sys.stdout.flush()

    positions: list[int] = []  # of each channel among a line's fields
    field_count = 0
    for line_number, fields, separator in _split_lines():
        if not positions:
            field_count = len(fields)
            positions = _positions_in_header(fields, channels)
            if positions:
                continue
            positions = _positions_without_header(fields, channels, line_number)
        try:
            if len(fields) != field_count:
                raise ValueError(f"it has {len(fields)} fields, not {field_count}")
            values = [_parse_value(fields[position], separator, reading) for position in positions]
            row_number = stream.position + len(pending_times)
            pending_times.append(str(row_number) if 0 in positions else fields[0])
            write_rows(stream.update([values]))
        except ValueError as error:
            write_rows(stream.flush())
            raise InputError(
                f"Line {line_number} of standard input cannot be used: {error}"
            ) from None
    write_rows(stream.flush())


def _split_lines() -> Iterator[tuple[int, list[str], str]]:
    """Yield the number, the fields and the separator of each non-blank line of standard input.

    The first such line decides the separator: a tab, a semicolon, a comma, or else white space.
    """
    separator = ""
    for line_number, text in enumerate(sys.stdin, 1):
        line = text.removeprefix(_BYTE_ORDER_MARK)
        if not line.strip():
            continue
        if not separator:
            separator = next((mark for mark in "\t;," if mark in line), " ")
        fields = line.split() if separator == " " else next(csv.reader([line], delimiter=separator))
        yield line_number, [field.strip() for field in fields], separator


def _positions_in_header(fields: list[str], channels: list[str]) -> list[int]:
    """The position of each channel's name among the fields. It is empty unless all are there."""
    header = [" ".join(field.split()).casefold() for field in fields]
    if set(channels) <= set(header):
        return [header.index(name) for name in channels]
    return []


def _positions_without_header(
    fields: list[str], channels: list[str], line_number: int
) -> list[int]:
    """The channels' positions in a line of data: an optional date, then one value for each."""
    first = 1 if is_date(fields[0]) else 0
    values = fields[first:]
    if len(values) != len(channels) or not all(
        is_number(text) or is_missing(text) for text in values
    ):
        raise InputError(
            f"Line {line_number} must be a header with the channels {channels}, "
            f"or {len(channels)} numbers."
        )
    return list(range(first, len(fields)))


def _parse_value(text: str, separator: str, reading: ReadOptions) -> float:
    """A field's number, or NaN if it is missing. A comma that is no separator is a decimal mark."""
    if separator != ",":
        text = text.replace(",", ".")
    if is_missing(text) or text in (reading.missing or ()):
        return float("nan")
    return float(text)
