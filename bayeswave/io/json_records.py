"""Reading the longest table in a JSON document, at whatever depth it lies.

A table may be a list of records, a list of rows, an object of columns, an object keyed by time
stamps, or the "split" form of pandas.
"""

import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.io.cells import as_text
from bayeswave.io.grid import numbered
from bayeswave.io.tables import CellTable, table_from_grid
from bayeswave.time.parsing.dates import is_date

# How messages refer to the document's outermost value.
_ROOT = "the top"


class _JsonTable(NamedTuple):
    """A table, and the keys that lead to it as messages give them."""

    path: str
    frame: pd.DataFrame


def read_json(text: str) -> CellTable:
    """Read the longest table, with a warning if another is more than half as long."""
    tables = sorted(_find_tables(_parse(text), _ROOT), key=lambda table: -len(table.frame))
    if not tables:
        raise InputError("The JSON holds no list of records or of values. Save its series as CSV.")
    (path, frame), *others = tables
    if others and 2 * len(others[0].frame) > len(frame):
        warn(
            f"The JSON holds several tables. That at {path} is read, and not that at "
            f"{others[0].path}."
        )

    rows = frame.astype(object).where(frame.notna(), None).to_numpy()
    grid = [[as_text(cell) for cell in row] for row in rows]
    header = None
    if not isinstance(frame.columns, pd.RangeIndex):
        grid.insert(0, [str(name) for name in frame.columns])
        header = 1
    return table_from_grid(*numbered(grid), decimal=".", notes={"JSON": path}, header=header)


def _parse(text: str) -> Any:
    """Parse one JSON document, or else one record on each line."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        try:
            return [json.loads(line) for line in text.splitlines() if line.strip()]
        except (ValueError, RecursionError):
            raise InputError(f"The file is not valid JSON: {error}.") from None


def _find_tables(node: Any, path: str) -> Iterator[_JsonTable]:
    """Yield each table at or within a node, which lies at `path` in the document."""
    children: Iterable[tuple[Any, Any]] = ()
    if isinstance(node, list):
        if len(node) > 1 and all(isinstance(item, dict) for item in node):
            records = pd.json_normalize(node)
            yield _JsonTable(path, records.loc[:, records.map(_is_scalar).all()])
        elif len(node) > 1 and all(map(_is_list_of_scalars, node)):
            yield _JsonTable(path, pd.DataFrame(node, dtype=object))
            return
        children = enumerate(node)
    elif isinstance(node, dict) and node:
        for read_form in (_from_split_form, _from_time_keys):
            frame = read_form(node)
            if frame is not None:
                yield _JsonTable(path, frame)
                return
        frame = _from_column_lists(node)
        if frame is not None:
            yield _JsonTable(path, frame)
        children = node.items()

    for key, child in children:
        if not _is_scalar(child):
            child_path = repr(key) if path == _ROOT else f"{path}, {key!r}"
            yield from _find_tables(child, child_path)


def _from_split_form(node: dict[str, Any]) -> pd.DataFrame | None:
    """Read ``{"columns": [...], "data": [...]}``, which may also have an "index"."""
    if not (isinstance(node.get("columns"), list) and "data" in node):
        return None
    if not all(map(_is_scalar, node["columns"])):
        return None
    frame = pd.DataFrame(node["data"], node.get("index"), node["columns"], dtype=object)
    return frame.reset_index(names="time") if "index" in node else frame


def _from_time_keys(node: dict[str, Any]) -> pd.DataFrame | None:
    """Read ``{stamp: value}``, ``{stamp: record}`` or ``{column: {stamp: value}}``."""
    if _has_time_keys(node):
        records = [item if isinstance(item, dict) else {"value": item} for item in node.values()]
        frame = pd.json_normalize(records).set_axis(list(node))
    elif all(
        _has_time_keys(item) and all(map(_is_scalar, item.values())) for item in node.values()
    ):
        frame = pd.DataFrame(node, dtype=object).rename(columns={"time": "time.1"})
    else:
        return None
    return frame.reset_index(names="time")


def _from_column_lists(node: dict[str, Any]) -> pd.DataFrame | None:
    """Read the longest lists of ``{column: [values]}``, if they have at least two values."""
    lists = {name: item for name, item in node.items() if _is_list_of_scalars(item)}
    length = max(map(len, lists.values()), default=0)
    if length < 2:
        return None
    longest = {name: values for name, values in lists.items() if len(values) == length}
    return pd.DataFrame(longest, dtype=object)


def _is_scalar(node: Any) -> bool:
    return not isinstance(node, dict | list)


def _is_list_of_scalars(node: Any) -> bool:
    return isinstance(node, list) and all(map(_is_scalar, node))


def _has_time_keys(node: Any) -> bool:
    """Whether a node is an object with several keys, all of them dates or whole numbers."""
    if not isinstance(node, dict) or len(node) < 2:
        return False
    return all(is_date(key) or key.isdecimal() for key in node)
