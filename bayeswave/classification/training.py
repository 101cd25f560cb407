"""Labelled signals, checked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.align import like_training, onto, read_together
from bayeswave.time.series import Series

_MIN_ROWS = 16
_MAX_CLASSES = 100


@storable
@dataclass(frozen=True, eq=False)
class Training:
    """Signals, and each row's class as a position in `labels`, or -1 if it has none."""

    signals: list[Series]
    codes: list[Array]
    labels: list[Any]
    centre: Array
    scale: Array

    def standardised(self) -> list[Array]:
        """Each signal on the common scale."""
        return [(signal.values - self.centre) / self.scale for signal in self.signals]

    def require_rows(self, codes: Array) -> None:
        """Refuse a class with too few of these usable rows."""
        counts = np.bincount(codes[codes >= 0], minlength=len(self.labels))
        if counts.min() < _MIN_ROWS:
            raise InputError(
                f"The class {self.labels[int(np.argmin(counts))]!r} has too few rows: "
                f"{counts.min()} usable, and {_MIN_ROWS} are needed. Label more, or unlabel it."
            )


def read_training(signals: Any, labels: Any) -> Training:
    """One signal with its labels, or a list of each. A lone label covers a whole signal."""
    if not _is_list(signals, labels):
        signals, labels = [signals], [labels]
    if not hasattr(labels, "__len__") or isinstance(labels, str) or len(labels) != len(signals):
        raise InputError(f"There are {len(signals)} signals, so labels must have as many entries.")
    labels = [item.to_pandas() if isinstance(item, xr.DataArray) else item for item in labels]
    given = [np.asarray(item, dtype=object).ravel() for item in labels]
    classes = _classes(np.concatenate(given))
    read: list[Series] = []
    codes = []
    for signal, item, values in zip(signals, labels, given, strict=True):
        text = isinstance(classes[0], str)
        found = pd.Index(classes).get_indexer(
            [str(v) if text and pd.notna(v) else v for v in values]
        )
        marks = (
            pd.Series(found, item.index) if isinstance(item, pd.Series | pd.DataFrame) else found
        )
        series, marked = read_together(
            ("signals", signal), ("labels", None if np.ndim(item) == 0 else marks)
        )
        if series is None:
            raise InputError("signals is None. Give the series to learn from.")
        counted = marked is not None and (
            not marked.stamped or marked.index.equals(pd.RangeIndex(len(marked)))
        )
        if counted and len(values) != len(series):
            raise InputError(
                f"There are {len(values)} labels for {len(series)} rows. Give one per row."
            )
        read.append(like_training(series, read[0]) if read else series)
        column = np.full(len(series), found[0]) if marked is None else onto(marked, series).column
        codes.append(np.nan_to_num(column, nan=-1).astype(np.int64))
    values = np.vstack([series.values for series in read])
    whole = replace(read[0], values=values, index=pd.RangeIndex(len(values)))
    whole.require_rows(2 * _MIN_ROWS, "a classifier")
    whole.require_squarable()
    if len(classes) < 2:
        raise InputError(f"labels holds only the class {classes[0]!r}. Give at least two.")
    scale = np.where(whole.spread > 0, whole.spread, 1.0)
    return Training(read, codes, classes, np.nanmean(values, axis=0), scale)


def codes_at(labels: Any, classes: list[Any], x: Series) -> Array:
    """Each row's position in `classes`, or -1. Labels with time stamps are matched by them."""
    labels = labels.to_pandas() if isinstance(labels, xr.DataArray) else labels
    if isinstance(labels, pd.Series) and not isinstance(labels.index, pd.RangeIndex):
        labels = labels.reindex(x.index)
    values = np.asarray(labels, dtype=object).ravel()
    if len(values) != len(x):
        raise InputError(f"There are {len(values)} labels for {len(x)} rows. Give one per row.")
    text = isinstance(classes[0], str)
    return pd.Index(classes).get_indexer([str(v) if text and pd.notna(v) else v for v in values])


def _is_list(signals: Any, labels: Any) -> bool:
    if isinstance(signals, np.ndarray):
        return signals.ndim == 3
    if not isinstance(signals, list | tuple) or not signals:
        return False
    nested = isinstance(labels, list | tuple) and len(labels) > 0 and np.ndim(labels[0]) > 0
    long = np.ndim(signals[0]) == 1 and len(signals[0]) > len(signals)
    return np.ndim(signals[0]) == 2 or nested or long or isinstance(signals[0], pd.Series)


def _classes(values: Array) -> list[Any]:
    """The distinct labels in order, as plain strings or numbers."""
    found = [
        v.item() if isinstance(v, np.generic) else v for v in pd.unique(values[pd.notna(values)])
    ]
    if not 0 < len(found) <= _MAX_CLASSES:
        raise InputError(f"labels holds {len(found):,} classes. Give between 2 and {_MAX_CLASSES}.")
    if not all(isinstance(v, int | float) for v in found):
        return sorted({str(v) for v in found})
    return sorted(int(v) if isinstance(v, float) and v.is_integer() else v for v in found)
