"""Tables of pandas, polars or Arrow that hold their time in columns, with one series or many.

A wide table has a column for each series. A long table stacks the series, and has key columns that
say which series each row belongs to.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.time.parsing.date_forms import PREVIEW_ROWS, TimeReading
from bayeswave.time.parsing.date_parts import TIME_WORDS
from bayeswave.time.parsing.time_columns import TimeColumns

# The usual names of a long table's key column.
_USUAL_IDS = ("unique_id", "id", "item_id", "series", "series_id")
# The name under which a table's index is offered to the parser as one more column.
_INDEX_COLUMN = "the index"


class PooledSeries(dict[Hashable, pd.Series]):
    """Series by name that are to be fitted together, in one model.

    The answers of that fit have the dimension `channel`, even if there is only one series.
    """


def as_pandas(data: Any) -> Any:
    """Convert a polars or Arrow table to pandas. Anything else is returned as it is."""
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    is_table = hasattr(data, "to_pandas") and hasattr(data, "schema")
    return data.to_pandas() if is_table else data


def with_time_index(data: Any, argument: str, single: bool = False) -> Any:
    """Move the columns that hold a table's time to its index. If none do, return it unchanged.

    A column of plain numbers, such as years, could be data. It is taken for the time only if the
    table must be a `single` series.
    """
    table = as_pandas(data)
    if not isinstance(table, pd.DataFrame) or table.shape[1] < 2 or table.empty:
        return table
    reading = _time_in(table, argument, single)
    if reading is None:
        return table
    rest = _indexed_by(table, reading)
    text_columns = [name for name in rest if not _is_numeric(rest[name])]
    key = None if rest.index.is_unique else id_column(rest)
    if key is not None:
        raise InputError(
            f"{argument} holds several series, told apart by the column {key!r}. Give it to "
            "bw.fit_many, or choose one."
        )
    # A column of constant text, such as the series' name or its unit, is not data.
    return rest.drop(columns=[name for name in text_columns if rest[name].nunique() == 1])


def _indexed_by(table: pd.DataFrame, reading: TimeReading) -> pd.DataFrame:
    """Replace the columns of a reading by the time index that it made of them."""
    rest = table.drop(columns=[name for name in table if str(name) in reading.columns])
    return rest.set_axis(reading.index.rename("time"))


def join_keys(key: Hashable) -> Hashable:
    """Join the keys of a series into one name, such as ``"XA / index"``. A single key is kept."""
    return " / ".join(map(str, key)) if isinstance(key, tuple) else key


def series_by_name(
    data: Any, by: Hashable | Sequence[Hashable] | None, is_long: bool = False
) -> dict[Hashable, Any]:
    """Split a table into its series: the columns of a wide table, or the groups of a long one.

    `by` names the key columns. With several, each series' name is a tuple. Without `by`, keys are
    looked for if the table `is_long`, has a column "unique_id", or has stamps that repeat. Only in
    a table known to be long may a column of plain years be the time.
    """
    table = as_pandas(data)
    if isinstance(table, pd.Series) and isinstance(table.index, pd.MultiIndex):
        table = table.to_frame(table.name or "y")
    if not isinstance(table, pd.DataFrame):
        raise InputError("series must be a dict from names to series, or a table of columns.")
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()][0]
        raise InputError(f"series has two columns named {repeated!r}. Rename one.")
    if isinstance(table.index, pd.MultiIndex):
        table = table.reset_index()
    keys = _as_keys(by, table, "by")
    is_long = is_long or bool(keys) or "unique_id" in table
    reading = _time_in(table.drop(columns=keys), "series", is_long) if len(table) else None
    if reading is not None:
        table = _indexed_by(table, reading)
    if not keys and (is_long or not table.index.is_unique):
        keys = _id_columns(table)
    if not keys:
        return dict(table.items())
    for key in keys:
        if table[key].isna().any():
            raise InputError(f"The column {key!r} has empty cells. Name every row's series.")
    # An index that only numbers the rows of the whole table is no time, so each series restarts it.
    has_row_numbers = reading is None and table.index.is_unique and table.index.dtype.kind == "i"
    groups = {}
    for name, group in table.groupby(keys if len(keys) > 1 else keys[0], sort=False, observed=True):
        values = group.drop(columns=keys)
        if has_row_numbers:
            values = values.reset_index(drop=True)
        groups[name] = values.iloc[:, 0] if values.shape[1] == 1 else values
    return groups


def tables_by_name(data: Any, by: Any, within: Any) -> dict[Hashable, dict[str, Any]]:
    """Split a long table into groups by the keys `by`, and each into series by the keys `within`.

    Each group maps to the arguments of one fit, ``{"y": PooledSeries}``.
    """
    table = as_pandas(data)
    if not isinstance(table, pd.DataFrame) or by is None:
        raise InputError(
            "pool needs a long table, and by to name its groups. For one model of all the series, "
            "give the table to the estimator's fit."
        )
    if isinstance(table.index, pd.MultiIndex):
        table = table.reset_index()
    group_keys = _as_keys(by, table, "by")
    series_keys = [key for key in _as_keys(within, table, "pool") if key not in group_keys]
    if not series_keys:
        raise InputError("pool must name a column that by does not. It tells the series apart.")
    groups: dict[Hashable, PooledSeries] = {}
    for labels, values in series_by_name(table, [*group_keys, *series_keys]).items():
        assert isinstance(labels, tuple)
        group = labels[: len(group_keys)] if len(group_keys) > 1 else labels[0]
        name = join_keys(labels[len(group_keys) :])
        groups.setdefault(group, PooledSeries())[name] = numeric_column(values, "series")
    return {group: {"y": series} for group, series in groups.items()}


def numeric_column(group: Any, argument: str) -> pd.Series:
    """Return the one numeric column of a long table's group. Refuse several, or none."""
    if not isinstance(group, pd.DataFrame):
        return group
    numbers = group.select_dtypes(["number", "bool"])
    if numbers.shape[1] != 1:
        raise InputError(
            f"{argument} is a long table with the columns of numbers {list(numbers)}. Keep one "
            "beside the keys and the dates, and give any covariates as x."
        )
    return numbers.iloc[:, 0]


def _as_keys(given: Any, table: pd.DataFrame, argument: str) -> list[Hashable]:
    """Convert None, one column name or several to a list, and check that the table has them."""
    if given is None:
        return []
    # A tuple may be the name of one column, under a MultiIndex.
    is_column_name = isinstance(given, tuple) and given in table
    is_several = isinstance(given, list | tuple) and not is_column_name
    keys = list(dict.fromkeys(given)) if is_several else [given]
    absent = [key for key in keys if key not in table]
    if absent:
        raise InputError(
            f"{argument}={absent[0]!r} is not one of the columns, which are {list(table)}."
        )
    return keys


def _id_columns(table: pd.DataFrame) -> list[Hashable]:
    """Guess the key columns of a long table that is indexed by time.

    They are the `id_column` if there is one. Otherwise they are all columns of text that varies,
    provided that together they tell repeated stamps apart and leave a column for the values.
    """
    key = id_column(table)
    if key is not None:
        return [key]
    keys = [name for name in table if not _is_numeric(table[name]) and table[name].nunique() > 1]
    stamps_and_keys = pd.MultiIndex.from_arrays([table.index, *(table[name] for name in keys)])
    return keys if stamps_and_keys.is_unique and len(keys) < table.shape[1] else []


def _is_numeric(column: pd.Series) -> bool:
    """Whether a column has a numeric type, or any of its first cells reads as a number."""
    return (
        pd.api.types.is_numeric_dtype(column)
        or pd.to_numeric(column.head(PREVIEW_ROWS), errors="coerce").notna().any()
    )


def _time_in(table: pd.DataFrame, argument: str, single: bool) -> TimeReading | None:
    """Find the best reading of the columns as a time, or None if the index should stay.

    An index of times that repeat is offered as a column too, since another, such as the hour, may
    complete it. Plain numbers, or a guess, are accepted only if the table must be a `single`
    series and another column is left for its values.
    """
    has_time_index = isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    if (has_time_index and table.index.is_unique) or not table.columns.is_unique:
        return None
    all_numeric = all(dtype.kind in "fiub" for dtype in table.dtypes)
    has_time_name = any(isinstance(name, str) and TIME_WORDS.fullmatch(name) for name in table)
    if all_numeric and not has_time_name:
        return None
    frame = table.rename(columns=str).reset_index(drop=True)
    if has_time_index:
        frame.insert(0, _INDEX_COLUMN, table.index)
    try:
        readings = TimeColumns(frame).readings()
    except InputError as error:
        if all_numeric:  # a column of numbers with gaps, whatever its name, is data
            return None
        # The parser's message is about a file: keep its first sentence, in terms of rows.
        fault = str(error).replace("Line", "row", 1).partition(". ")[0]
        raise InputError(
            f"{argument} has a column of dates that cannot be read ({fault}). Convert it with "
            "pandas.to_datetime."
        ) from None
    if not readings or readings[0].columns == (_INDEX_COLUMN,):
        return None

    best = readings[0]
    column = best.columns[0]
    is_plain_numbers = frame[column].dtype.kind in "fiu" and best.form in ("numbers", "YYYY")
    must_be_time = single and table.shape[1] > len(best.columns)
    if (is_plain_numbers or best.guessed) and not must_be_time:
        # Plain numbers under a one-letter name, such as T, are data without a warning.
        if best.form != "numbers" or len(column) > 1:
            warn(
                f"The column {column!r} of {argument} looks like time, but is used as "
                "data. If it is the time, make it the index."
            )
        return None
    if best.remark:
        warn(best.remark)
    return best


def id_column(table: pd.DataFrame) -> Hashable | None:
    """Find a column that splits a table, indexed by time, into series with no repeated stamp.

    The series must have two rows each on average. Columns with a usual name are tried first, and
    text before numbers. A column of floats is tried only if it has a usual name.
    """

    def priority(name: Hashable) -> tuple[bool, bool]:
        return name not in _USUAL_IDS, _is_numeric(table[name])

    names = [name for name in table if table[name].dtype.kind != "f" or name in _USUAL_IDS]
    for name in sorted(names, key=priority):
        pairs = pd.MultiIndex.from_arrays([table.index, table[name]])
        if table.shape[1] > 1 and pairs.is_unique and 2 * table[name].nunique() <= len(table):
            return name
    return None
