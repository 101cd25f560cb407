"""Finding the end of a preamble that would fill much of the sample of a text file's first rows."""

import re
from collections import Counter
from typing import NamedTuple

from bayeswave.io.grid import MIN_TABLE_ROWS, SAMPLE_ROWS

# This many of the last lines show what a line of data looks like. A shorter file is not searched.
_TAIL_LINES = SAMPLE_ROWS // 2
# A preamble of up to this many lines leaves enough data in the sample, and is not skipped.
_SHORT_PREAMBLE = SAMPLE_ROWS // 8


class _LineSignature(NamedTuple):
    """A summary of a raw line, which most lines of one table share.

    `opening` is the start of the line, with "0" for each run of digits and "a" for each run of
    letters, so that "2021-06-10" gives "0-0-". `separator_counts` counts its tabs, semicolons,
    commas and bars.
    """

    opening: str
    separator_counts: tuple[int, ...]

    @property
    def starts_with_digit(self) -> bool:
        return self.opening.startswith("0")


def long_preamble_length(lines: list[str]) -> int:
    """Count the lines above the data, or return 0 if they are few or may be data themselves.

    The data begin where several consecutive lines have the commonest signature of the last lines.
    """
    tail = [_signature(line) for line in lines[-_TAIL_LINES:] if _could_be_data(line)]
    if len(lines) <= _TAIL_LINES or not tail:
        return 0
    typical, _ = Counter(tail).most_common(1)[0]

    def begins_data(i: int) -> bool:
        return all(_signature(line) == typical for line in lines[i : i + MIN_TABLE_ROWS])

    length = next(filter(begins_data, range(len(lines))), 0)
    # The lines above may be data that are written differently, and those must not be lost.
    above = [_signature(line) for line in lines[:length] if _could_be_data(line)]
    data_like = sum(_resembles_data(signature, typical) for signature in above)
    if length > _SHORT_PREAMBLE and data_like < length / 2:
        return length
    return 0


def _could_be_data(line: str) -> bool:
    """Whether at least half of a line's words begin with a digit, and it is no setting."""
    if re.match(r"[^\d,;\t]*[:=]", line):  # such as "Height: 80"
        return False
    words = re.findall(r"[\w.]+", line)
    return 2 * sum(word[0].isdigit() for word in words) >= max(len(words), 1)


def _signature(line: str) -> _LineSignature:
    opening = line[:40].lstrip('" -')
    opening = re.sub(r"[^\W\d]+", "a", opening)
    opening = re.sub(r"\d+", "0", opening)
    return _LineSignature(opening[:4], tuple(line.count(mark) for mark in "\t;,|"))


def _resembles_data(line: _LineSignature, typical: _LineSignature) -> bool:
    """Whether a line starts with a digit or, where the data do not, has the data's separators."""
    if line.starts_with_digit:
        return True
    return line.separator_counts == typical.separator_counts and not typical.starts_with_digit
