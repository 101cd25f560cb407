"""Classifying standard input row by row."""

import csv
import sys
from collections import deque
from typing import Any

from bayeswave.cli.options import Reading
from bayeswave.cli.tables import inert
from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.io.cells import is_missing, is_number
from bayeswave.time.parsing.dates import is_date


def follow(fit: Any, delay: int, reading: Reading) -> None:
    """Read a row, with or without a header first, and write each row as soon as it is final."""
    stream, names = fit.stream(delay), [name.casefold() for name in fit.training.signals[0].names]
    writer, waiting = csv.writer(sys.stdout, lineterminator="\n"), deque[str]()
    writer.writerow(["time", "label", *(f"p_{label}" for label in fit.labels)])
    sys.stdout.flush()

    def emit(rows: Array) -> None:
        for row in rows:
            writer.writerow(
                [inert(waiting.popleft()), inert(fit.labels[row.argmax()]), *row.round(6)]
            )
        sys.stdout.flush()

    order: list[int] = []
    separator, width = "", 0
    for number, line in enumerate(sys.stdin, 1):
        if not line.strip():
            continue
        separator = separator or next((mark for mark in "\t;," if mark in line), " ")
        parts = (
            line.split()
            if separator == " "
            else next(csv.reader([line.lstrip("\ufeff")], delimiter=separator))
        )
        cells = [cell.strip() for cell in parts]
        if not order:
            width, header = len(cells), [" ".join(cell.split()).casefold() for cell in cells]
            if set(names) <= set(header):
                order = [header.index(name) for name in names]
                continue
            order = list(range(width - len(names), width))
            if width - is_date(cells[0]) != len(names) or not all(
                is_number(cells[j]) or is_missing(cells[j]) for j in order
            ):
                raise InputError(
                    f"Line {number} must be a header with the channels {names}, "
                    f"or {len(names)} numbers."
                )
        try:
            if len(cells) != width:
                raise ValueError(f"it has {len(cells)} fields, not {width}")
            texts = [cells[j] if separator == "," else cells[j].replace(",", ".") for j in order]
            values = [
                float("nan" if is_missing(text) or text in (reading.missing or ()) else text)
                for text in texts
            ]
            waiting.append(str(stream.position + len(waiting)) if 0 in order else cells[0])
            emit(stream.update([values]))
        except ValueError as error:
            emit(stream.flush())
            raise InputError(f"Line {number} of standard input cannot be used: {error}") from None
    emit(stream.flush())
