"""Tables whose time is in their columns: pandas, polars and Arrow; one series or many."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.time.parsing.date_forms import Reading
from bayeswave.time.parsing.date_parts import TIME_WORDS
from bayeswave.time.parsing.time_columns import TimeColumns

_USUAL_IDS = ("unique_id", "id", "item_id", "series", "series_id")


class PooledSeries(dict[Hashable, pd.Series]):
    """Series by name for one model. Its answers have `channel`, even if there is only one."""


def as_pandas(data: Any) -> Any:
    """A polars or Arrow table as a pandas one. Anything else stays."""
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    is_table = hasattr(data, "to_pandas") and hasattr(data, "schema")
    return data.to_pandas() if is_table else data


def with_time_index(data: Any, argument: str, single: bool = False) -> Any:
    """A table with the columns that hold its time moved to its index.

    A column of plain numbers, such as years, could be an input. It is taken for the time only if
    the table must be a `single` series.
    """
    table = as_pandas(data)
    if not isinstance(table, pd.DataFrame) or table.shape[1] < 2 or table.empty:
        return table
    reading = _time_in(table, argument, single)
    if reading is None:
        return table
    rest = table.drop(columns=[name for name in table if str(name) in reading.columns])
    rest = rest.set_axis(reading.index.rename("time"))
    labels = [name for name in rest if not _is_numeric(rest[name])]
    if not rest.index.is_unique and (key := id_column(rest)) is not None:
        raise InputError(
            f"{argument} holds several series, told apart by the column {key!r}. Give it to "
            "bw.fit_many, or choose one."
        )
    # A column of one word, such as the series' name or its unit, says nothing of any row.
    return rest.drop(columns=[name for name in labels if rest[name].nunique() == 1])


def name_of(key: Hashable) -> Hashable:
    """The one name of a series that has several keys, such as ``"XA / index"``."""
    return " / ".join(map(str, key)) if isinstance(key, tuple) else key


def series_by_name(
    data: Any, by: Hashable | Sequence[Hashable] | None, is_long: bool = False
) -> dict[Hashable, Any]:
    """The columns of a wide table, or the groups of a long one. Several keys make a tuple.

    If the table `is_long`, or has keys, a column of plain years may be its time.
    """
    table = as_pandas(data)
    if isinstance(table, pd.Series) and isinstance(table.index, pd.MultiIndex):
        table = table.to_frame(table.name or "y")
    if not isinstance(table, pd.DataFrame):
        raise InputError("series must be a dict from names to series, or a table of columns.")
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise InputError(f"series has two columns named {twice!r}. Rename one.")
    if isinstance(table.index, pd.MultiIndex):
        table = table.reset_index()
    keys = _as_keys(by, table, "by")
    long = is_long or bool(keys) or any(name in table for name in _USUAL_IDS[:1])
    reading = _time_in(table.drop(columns=keys), "series", long) if len(table) else None
    if reading is not None:
        table = table.drop(columns=[name for name in table if str(name) in reading.columns])
        table = table.set_axis(reading.index.rename("time"))
    if not keys and (long or not table.index.is_unique):
        keys = _id_columns(table)
    if not keys:
        return dict(table.items())
    for key in keys:
        if table[key].isna().any():
            raise InputError(f"The column {key!r} has empty cells. Name every row's series.")
    counted = reading is None and table.index.is_unique and table.index.dtype.kind == "i"
    groups = {}
    for name, group in table.groupby(keys if len(keys) > 1 else keys[0], sort=False, observed=True):
        values = group.drop(columns=keys)
        values = values.reset_index(drop=True) if counted else values
        groups[name] = values.iloc[:, 0] if values.shape[1] == 1 else values
    return groups


def tables_by_name(data: Any, by: Any, within: Any) -> dict[Hashable, dict[str, Any]]:
    """For each group of a long table: its series by the keys `within`, as the `y` of a fit."""
    table = as_pandas(data)
    if not isinstance(table, pd.DataFrame) or by is None:
        raise InputError(
            "pool needs a long table, and by to name its groups. For one model of all the series, "
            "give the table to the estimator's fit."
        )
    table = table.reset_index() if isinstance(table.index, pd.MultiIndex) else table
    outer, inner = _as_keys(by, table, "by"), _as_keys(within, table, "pool")
    inner, found = [key for key in inner if key not in outer], dict[Hashable, Any]()
    if not inner:
        raise InputError("pool must name a column that by does not. It tells the series apart.")
    for keys, values in series_by_name(table, [*outer, *inner]).items():
        assert isinstance(keys, tuple)
        group = keys[: len(outer)] if len(outer) > 1 else keys[0]
        members = found.setdefault(group, PooledSeries())
        members[name_of(keys[len(outer) :])] = only_numbers(values, "series")
    return {group: {"y": columns} for group, columns in found.items()}


def only_numbers(group: Any, argument: str) -> pd.Series:
    """The one column of numbers in a group of a long table."""
    if not isinstance(group, pd.DataFrame):
        return group
    if (numbers := group.select_dtypes(["number", "bool"])).shape[1] != 1:
        raise InputError(
            f"{argument} is a long table with the columns of numbers {list(numbers)}. Keep one "
            "beside the keys and the dates, and give any covariates as x."
        )
    return numbers.iloc[:, 0]


def _as_keys(given: Any, table: pd.DataFrame, argument: str) -> list[Hashable]:
    """None, one or several of a table's columns, as a list."""
    is_one = not isinstance(given, list | tuple) or (isinstance(given, tuple) and given in table)
    keys = [] if given is None else [given] if is_one else list(dict.fromkeys(given))
    if absent := [key for key in keys if key not in table]:
        raise InputError(
            f"{argument}={absent[0]!r} is not one of the columns, which are {list(table)}."
        )
    return keys


def _id_columns(table: pd.DataFrame) -> list[Hashable]:
    """The `id_column`; or else all columns of varied words, if no stamp repeats within those."""
    if (key := id_column(table)) is not None:
        return [key]
    words = [name for name in table if not _is_numeric(table[name]) and table[name].nunique() > 1]
    is_unique = pd.MultiIndex.from_arrays([table.index, *(table[k] for k in words)]).is_unique
    return words if is_unique and len(words) < table.shape[1] else []


def _is_numeric(column: pd.Series) -> bool:
    return (
        pd.api.types.is_numeric_dtype(column)
        or pd.to_numeric(column.head(50), errors="coerce").notna().any()
    )


def _time_in(table: pd.DataFrame, argument: str, single: bool) -> Reading | None:
    """The best reading of the columns, with the index as one of them if its stamps repeat."""
    own = isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    plain = all(dtype.kind in "fiub" for dtype in table.dtypes)
    named = any(isinstance(name, str) and TIME_WORDS.fullmatch(name) for name in table)
    if (own and table.index.is_unique) or (plain and not named) or not table.columns.is_unique:
        return None
    frame = table.rename(columns=str).reset_index(drop=True)
    if own:
        frame.insert(0, "the index", table.index)
    columns = TimeColumns(frame)
    try:
        readings = columns.readings()
    except InputError as error:
        if plain:  # a column of numbers with gaps, whatever its name, is data
            return None
        fault = str(error).replace("Line", "row", 1).partition(". ")[0]
        raise InputError(
            f"{argument} has a column of dates that cannot be read ({fault}). Convert it with "
            "pandas.to_datetime."
        ) from None
    if not readings or readings[0].columns == ("the index",):
        return None
    best = readings[0]
    numbers = frame[best.columns[0]].dtype.kind in "fiu" and best.form in ("numbers", "YYYY")
    if (numbers or best.guessed) and not (single and table.shape[1] > len(best.columns)):
        if best.form != "numbers" or len(best.columns[0]) > 1:
            warn(
                f"The column {best.columns[0]!r} of {argument} looks like time, but is used as "
                "data. If it is the time, make it the index."
            )
        return None
    if best.remark:
        warn(best.remark)
    return best


def id_column(table: pd.DataFrame) -> Hashable | None:
    """The column within whose values no stamp repeats. Usual names and words come first."""
    names = [name for name in table if table[name].dtype.kind != "f" or name in _USUAL_IDS]
    for name in sorted(names, key=lambda n: (n not in _USUAL_IDS, _is_numeric(table[n]))):
        pairs = pd.MultiIndex.from_arrays([table.index, table[name]])
        if table.shape[1] > 1 and pairs.is_unique and 2 * table[name].nunique() <= len(table):
            return name
    return None
