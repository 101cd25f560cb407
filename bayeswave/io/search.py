"""Weighing the readings of a file, and saying what was tried when none holds.

The likeliest table is read first. An error in one of its like rows is a fault of the data, and
stands. Any other may come of reading the wrong block, so each page's runs of like rows are weighed.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from bayeswave.core.errors import InputError, held_warnings
from bayeswave.io.layout import NoTableError
from bayeswave.io.pages import Document, Page, Place
from bayeswave.io.runs import SEARCHED_ROWS, Run, header_line, runs_of_like_rows
from bayeswave.io.tables import Table
from bayeswave.time.parsing.dates import is_date

# Pages come in order of preference. The first is taken that has this share of the most like rows.
_ENOUGH = 0.5
# In a file of so few lines, the lack of like rows explains nothing.
_FEW_LINES = 5


@dataclass(frozen=True, eq=False)
class Attempt:
    """What came of one reading: a table and its warnings, or else an error."""

    table: pd.DataFrame | None
    warnings: list[str]
    error: InputError | None = None

    @classmethod
    def of(cls, read: Callable[[], pd.DataFrame]) -> "Attempt":
        """Read, and hold back the warnings until the reading is chosen."""
        with held_warnings() as said:
            try:
                return cls(read(), said)
            except InputError as error:
                return cls(None, said, error)

    @property
    def is_unsplit(self) -> bool:
        """Whether it gave one column of text, as a wrong separator does."""
        table = self.table
        if table is None or table.shape[1] > 1 or not isinstance(table.index, pd.RangeIndex):
            return False
        cell = table.iloc[len(table) // 2, 0]
        return isinstance(cell, str) and not is_date(cell)

    @property
    def blamed_line(self) -> int | None:
        """The line with which its error begins."""
        named = re.match(r"(?:In the sheet .*?: )?Line (\d+)", str(self.error))
        return int(named[1]) if named else None


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A page's `runs`, and the line of names above the first."""

    page: Page
    runs: list[Run]
    header: int | None

    @property
    def rows(self) -> int:
        return sum(run.rows for run in self.runs)

    def holds(self, line: int) -> bool:
        """Whether a line is among the like rows, or beyond those that were searched."""
        return line > SEARCHED_ROWS or any(run.first <= line <= run.last for run in self.runs)

    def place(self, given: Place) -> Place:
        if self.header is not None and given.header is None:
            return replace(given, header=self.header)
        return replace(given, header=0, skip=self.runs[0].first - 1)


def best_reading(
    document: Document, given: Place, read: Callable[[Table], pd.DataFrame]
) -> Attempt:
    """The reading that makes sense. `read` makes the user's table of one of cells."""

    def attempt(table_at: Callable[[Place], Table], place: Place) -> Attempt:
        return Attempt.of(lambda: read(table_at(place)))

    first = attempt(document.table, given)
    line = first.blamed_line
    is_doubted = first.is_unsplit or line is not None or isinstance(first.error, NoTableError)
    if not is_doubted or given.header or given.skip:
        return first
    pages = list(document.pages())
    if (candidate := _best_candidate(pages, given)) is None:
        return _without_like_rows(first, pages)
    if line is not None and candidate.holds(line):
        return first
    place, start = candidate.place(given), candidate.runs[0].first
    found = attempt(candidate.page.table, place)
    if found.error is None:
        if given.header is None and candidate.header is None and start > 1:
            found.warnings.append(
                f"The table is read from line {start}, without a header, since no line above is "
                f"like its rows or names its columns. To confirm that, set {place}."
            )
        return found
    if first.error is None:
        return first
    if found.blamed_line is not None and candidate.holds(found.blamed_line):
        return found
    return replace(
        first, error=_no_reading(first.error, candidate, partial(attempt, candidate.page.table))
    )


def _best_candidate(pages: Sequence[Page], given: Place) -> _Candidate | None:
    found = []
    for page in pages:
        grid, lines = page.cells()
        count = min(SEARCHED_ROWS, sum(line <= (given.last or line) for line in lines))
        if runs := runs_of_like_rows(grid[:count], lines):
            found.append(_Candidate(page, runs, header_line(grid, lines, runs[0])))
    most = max((candidate.rows for candidate in found), default=0)
    return next((candidate for candidate in found if candidate.rows > _ENOUGH * most), None)


def _without_like_rows(failed: Attempt, pages: Sequence[Page]) -> Attempt:
    """The attempt, whose error now says that there is no table to find."""
    if failed.error is None or not any(len(page.cells()[0]) > _FEW_LINES for page in pages):
        return failed
    tried = ", ".join(page.name for page in pages)
    message = f"No three rows of numbers in the file are alike, with {tried}. The best try: "
    return replace(failed, error=InputError(f"{message}{failed.error}"))


def _no_reading(
    error: InputError, candidate: _Candidate, attempt: Callable[[Place], Attempt]
) -> InputError:
    """Say what was tried; and name the options that read the first run, if they do."""
    runs = candidate.runs
    spans = " and ".join(f"{run.first} to {run.last}" for run in runs[:3])
    message = (
        f"No reading gives one table. With {candidate.page.name}, the rows at lines {spans} are "
        f"alike, but other lines are not. Read as a whole: {error}"
    )
    place = replace(candidate.place(Place()), last=runs[0].last)
    if attempt(place).error is None:
        message += f" To read lines {runs[0].first} to {runs[0].last} alone, set {place}."
    return InputError(message)
