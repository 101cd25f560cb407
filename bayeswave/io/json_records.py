"""JSON as a table: the longest list of records, or of columns, that it holds."""

import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.io.cells import as_text
from bayeswave.io.tables import Table, from_grid
from bayeswave.time.parsing.dates import is_date


def read_json(text: str) -> Table:
    """One document, or one record on each line."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        try:
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        except (ValueError, RecursionError):
            raise InputError(f"The file is not valid JSON: {error}.") from None
    found = sorted(_tables(document, "the top"), key=lambda item: -len(item[1]))
    if not found:
        raise InputError("The JSON holds no list of records or of values. Save its series as CSV.")
    place, frame = found[0]
    if rivals := [name for name, other in found[1:] if 2 * len(other) > len(frame)]:
        warn(
            f"The JSON holds several tables. That at {place} is read, and not that at {rivals[0]}."
        )
    named = not isinstance(frame.columns, pd.RangeIndex)
    grid = [
        [as_text(cell) for cell in row]
        for row in frame.astype(object).where(frame.notna(), None).to_numpy()
    ]
    grid = [list(map(str, frame.columns)), *grid] if named else grid
    return from_grid(
        grid, list(range(1, len(grid) + 1)), ".", {"JSON": place}, 1 if named else None
    )


def _is_plain(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _is_time(key: str) -> bool:
    return is_date(key) or key.isdecimal()


def _tables(node: Any, place: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Every part of a document that makes a table of at least two rows, and where it is."""
    if isinstance(node, list) and len(node) > 1:
        if all(isinstance(item, dict) for item in node):
            frame = pd.json_normalize(node)
            yield place, frame.loc[:, frame.map(_is_plain).all()]
        elif all(isinstance(item, list) and all(map(_is_plain, item)) for item in node):
            yield place, pd.DataFrame(node, dtype=object)
            return
    if isinstance(node, dict) and node:
        if {"columns", "data"} <= set(node) and all(map(_is_plain, node["columns"])):
            frame = pd.DataFrame(node["data"], node.get("index"), node["columns"], dtype=object)
            yield place, frame.reset_index(names="time") if "index" in node else frame
            return
        if (frame := _by_time(node)) is not None:
            yield place, frame.reset_index(names="time")
            return
        lists = {k: v for k, v in node.items() if isinstance(v, list) and all(map(_is_plain, v))}
        if (rows := max(map(len, lists.values()), default=0)) > 1:
            yield (
                place,
                pd.DataFrame({k: v for k, v in lists.items() if len(v) == rows}, dtype=object),
            )
    children = (
        node.items()
        if isinstance(node, dict)
        else enumerate(node)
        if isinstance(node, list)
        else ()
    )
    for key, child in children:
        if not _is_plain(child):
            yield from _tables(child, repr(key) if place == "the top" else f"{place}, {key!r}")


def _by_time(node: dict[str, Any]) -> pd.DataFrame | None:
    """Values or records under their stamps; or columns that each hold values under theirs."""
    values = list(node.values())
    if len(node) > 1 and all(map(_is_time, node)):
        records = [value if isinstance(value, dict) else {"value": value} for value in values]
        return pd.json_normalize(records).set_axis(list(node))
    if all(
        isinstance(v, dict)
        and len(v) > 1
        and all(map(_is_time, v))
        and all(map(_is_plain, v.values()))
        for v in values
    ):
        frame = pd.DataFrame(node, dtype=object)
        return frame.rename(columns={"time": "time.1"})
    return None
