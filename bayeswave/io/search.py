"""Reading a file again from another place when its first reading looks wrong.

The likeliest table is read first. If that fails, or gives one column of text, the wrong lines or
the wrong separator may have been used. Each page is then searched for runs of similar rows, and the
best run is read. An error on a line within those runs is a fault of the data, so it is reported.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from bayeswave.core.errors import InputError, held_warnings
from bayeswave.io.layout import NoTableError
from bayeswave.io.locating.runs import SEARCHED_ROWS, RowRun, find_runs, header_line_above
from bayeswave.io.pages import Document, LineOptions, Page
from bayeswave.io.tables import CellTable
from bayeswave.time.parsing.dates import is_date

# Pages come in order of preference. The first is taken whose runs have more than this share of the
# rows in the best page's runs.
_MIN_SHARE_OF_BEST = 0.5
# In a file of at most this many lines, a lack of similar rows does not explain an error.
_SHORT_FILE_LINES = 5

# A function that turns a table of cells into the result of `read_series`.
_Convert = Callable[[CellTable], pd.DataFrame]


@dataclass(frozen=True, eq=False)
class ReadAttempt:
    """The outcome of one reading: a table or an error, and the warnings that were held back."""

    table: pd.DataFrame | None
    warnings: list[str]
    error: InputError | None = None

    @classmethod
    def run(cls, read: Callable[[], pd.DataFrame]) -> "ReadAttempt":
        """Call `read`, and capture its warnings and any `InputError`."""
        with held_warnings() as warnings:
            try:
                return cls(read(), warnings)
            except InputError as error:
                return cls(None, warnings, error)

    @property
    def is_one_text_column(self) -> bool:
        """Whether the table is one column of text without a time, as a wrong separator gives."""
        table = self.table
        if table is None or table.shape[1] > 1 or not isinstance(table.index, pd.RangeIndex):
            return False
        middle_cell = table.iloc[len(table) // 2, 0]
        return isinstance(middle_cell, str) and not is_date(middle_cell)

    @property
    def error_line(self) -> int | None:
        """The line number with which the error's message begins, if it begins with one."""
        match = re.match(r"(?:In the sheet .*?: )?Line (\d+)", str(self.error))
        return int(match[1]) if match else None


@dataclass(frozen=True, eq=False)
class _PageRuns:
    """A page, its runs of similar rows, and any line of names above the first run."""

    page: Page
    runs: list[RowRun]
    header_line: int | None

    @property
    def row_count(self) -> int:
        return sum(run.row_count for run in self.runs)

    def is_fault_of_data(self, attempt: ReadAttempt) -> bool:
        """Whether an attempt failed on a line of data: one in a run, or past the rows searched."""
        line = attempt.error_line
        if line is None:
            return False
        is_in_run = any(run.first_line <= line <= run.last_line for run in self.runs)
        return is_in_run or line > SEARCHED_ROWS

    def line_options(self, given: LineOptions) -> LineOptions:
        """Extend the user's options so that the reading starts at the first run, or its header."""
        if self.header_line is not None and given.header is None:
            return replace(given, header=self.header_line)
        return replace(given, header=0, skip=self.runs[0].first_line - 1)

    def read(self, options: LineOptions, convert: _Convert) -> ReadAttempt:
        return ReadAttempt.run(lambda: convert(self.page.table(options)))


def best_reading(document: Document, given: LineOptions, convert: _Convert) -> ReadAttempt:
    """Read the document, and try again from its runs of similar rows if the outcome looks wrong.

    There is no second try if the user's options, `given`, say where the table begins.
    """
    first = ReadAttempt.run(lambda: convert(document.likeliest_table(given)))
    looks_misplaced = (
        first.is_one_text_column
        or first.error_line is not None
        or isinstance(first.error, NoTableError)
    )
    if not looks_misplaced or given.header or given.skip:
        return first

    pages = list(document.pages())
    best = _best_page(pages, given)
    if best is None:
        return _note_lack_of_runs(first, pages)
    if best.is_fault_of_data(first):
        return first

    options = best.line_options(given)
    second = best.read(options, convert)
    if second.error is None:
        start = best.runs[0].first_line
        if given.header is None and best.header_line is None and start > 1:
            second.warnings.append(
                f"The table is read from line {start}, without a header, since no line above is "
                f"like its rows or names its columns. To confirm that, set {options}."
            )
        return second
    if first.error is None:
        return first
    if best.is_fault_of_data(second):
        return second
    return replace(first, error=_no_single_table(first.error, best, convert))


def _best_page(pages: Sequence[Page], given: LineOptions) -> _PageRuns | None:
    """Choose the first page that has many rows in runs, or None if no page has a run."""
    candidates = []
    for page in pages:
        grid, lines = page.cells()
        searched = min(SEARCHED_ROWS, sum(map(given.reaches, lines)))
        runs = find_runs(grid[:searched], lines)
        if runs:
            candidates.append(_PageRuns(page, runs, header_line_above(grid, lines, runs[0])))
    if not candidates:
        return None
    threshold = _MIN_SHARE_OF_BEST * max(candidate.row_count for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.row_count > threshold)


def _note_lack_of_runs(attempt: ReadAttempt, pages: Sequence[Page]) -> ReadAttempt:
    """Add to an attempt's error that no page has similar rows, unless the file is very short."""
    if attempt.error is None:
        return attempt
    grids = (page.cells() for page in pages)
    if all(len(grid) <= _SHORT_FILE_LINES for grid, _ in grids):
        return attempt
    tried = ", ".join(page.name for page in pages)
    message = f"No three rows of numbers in the file are alike, with {tried}. The best try: "
    return replace(attempt, error=InputError(f"{message}{attempt.error}"))


def _no_single_table(first_error: InputError, best: _PageRuns, convert: _Convert) -> InputError:
    """Make an error that says what was tried and, if possible, how to read the first run."""
    spans = " and ".join(f"{run.first_line} to {run.last_line}" for run in best.runs[:3])
    message = (
        f"No reading gives one table. With {best.page.name}, the rows at lines {spans} are "
        f"alike, but other lines are not. Read as a whole: {first_error}"
    )
    run = best.runs[0]
    options = best.line_options(LineOptions(last=run.last_line))
    if best.read(options, convert).error is None:
        message += f" To read lines {run.first_line} to {run.last_line} alone, set {options}."
    return InputError(message)
