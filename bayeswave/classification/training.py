"""Reading and checking the labelled signals that a classifier learns from."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.time.align import align_to, conform_to_training, read_together
from bayeswave.time.series import Series

#: The code of a row that has no class. Classes are coded from 0.
UNLABELLED = -1
# A class with fewer usable rows than this is refused.
_MIN_ROWS = 16
# Labels with more distinct values than this are refused.
_MAX_CLASSES = 100


@storable
@dataclass(frozen=True, eq=False)
class Training:
    """The training signals and their classes.

    Attributes
    ----------
    signals
        The series, which all have the same channels.
    codes
        For each signal, each row's class as a position in `labels`, or -1 if it has none.
    labels
        The distinct classes, sorted.
    centre, scale
        Each channel's mean and sd over all signals. A constant channel has the scale 1.
    """

    signals: list[Series]
    codes: list[Array]
    labels: list[Any]
    centre: Array
    scale: Array

    def standardise(self, values: Array) -> Array:
        """Put values over (row, channel) on the scale that the classifier works on."""
        return (values - self.centre) / self.scale

    def standardised(self) -> list[Array]:
        """The standardised values of each training signal."""
        return [self.standardise(signal.values) for signal in self.signals]

    def require_rows(self, codes: Array) -> None:
        """Raise if a class is too rare among `codes`, the classes of the rows that are usable."""
        counts = np.bincount(codes[codes >= 0], minlength=len(self.labels))
        if counts.min() < _MIN_ROWS:
            raise InputError(
                f"The class {self.labels[int(np.argmin(counts))]!r} has too few rows: "
                f"{counts.min()} usable, and {_MIN_ROWS} are needed. Label more, or unlabel it."
            )


def read_training(signals: Any, labels: Any) -> Training:
    """Read one signal with its labels, or a list of each. A lone label covers a whole signal."""
    if not _holds_several_signals(signals, labels):
        signals, labels = [signals], [labels]
    if not hasattr(labels, "__len__") or isinstance(labels, str) or len(labels) != len(signals):
        raise InputError(f"There are {len(signals)} signals, so labels must have as many entries.")
    labels = [item.to_pandas() if isinstance(item, xr.DataArray) else item for item in labels]
    classes = _distinct_classes(np.concatenate([_flattened(item) for item in labels]))

    all_series: list[Series] = []
    codes = []
    for signal, signal_labels in zip(signals, labels, strict=True):
        series, code_series = _read_labelled_signal(signal, signal_labels, classes)
        all_series.append(conform_to_training(series, all_series[0]) if all_series else series)
        if code_series is None:
            row_codes = np.repeat(_encode(signal_labels, classes), len(series))
        else:
            row_codes = align_to(code_series, series).column
        codes.append(np.nan_to_num(row_codes, nan=UNLABELLED).astype(np.int64))

    values = np.vstack([series.values for series in all_series])
    joined = replace(all_series[0], values=values, index=pd.RangeIndex(len(values)))
    joined.require_rows(2 * _MIN_ROWS, "a classifier")
    joined.require_squarable()
    if len(classes) < 2:
        raise InputError(f"labels holds only the class {classes[0]!r}. Give at least two.")
    scale = np.where(joined.spread > 0, joined.spread, 1.0)
    return Training(all_series, codes, classes, np.nanmean(values, axis=0), scale)


def codes_at(labels: Any, classes: list[Any], x: Series) -> Array:
    """The code of each row of x. Labels with time stamps are matched to the rows by them."""
    if isinstance(labels, xr.DataArray):
        labels = labels.to_pandas()
    if isinstance(labels, pd.Series) and not isinstance(labels.index, pd.RangeIndex):
        labels = labels.reindex(x.index)
    codes = _encode(labels, classes)
    _require_one_per_row(codes, x)
    return codes


def bout_classes(codes: Array) -> Array:
    """The class of each bout of one signal. A bout is an unbroken stretch of one class."""
    starts_bout = np.diff(codes, prepend=UNLABELLED) != 0
    return codes[starts_bout & (codes >= 0)]


def _read_labelled_signal(
    signal: Any, labels: Any, classes: list[Any]
) -> tuple[Series, Series | None]:
    """Read a signal, and its labels as a series of codes. That is None for a lone label."""
    codes = _encode(labels, classes)
    if np.ndim(labels) == 0:
        indexed_codes = None
    elif isinstance(labels, pd.Series | pd.DataFrame):
        indexed_codes = pd.Series(codes, labels.index)
    else:
        indexed_codes = codes
    series, code_series = read_together(("signals", signal), ("labels", indexed_codes))
    if series is None:
        raise InputError("signals is None. Give the series to learn from.")
    if code_series is not None:
        is_numbered = code_series.index.equals(pd.RangeIndex(len(code_series)))
        if is_numbered or not code_series.stamped:  # so labels can be matched only by position
            _require_one_per_row(codes, series)
    return series, code_series


def _require_one_per_row(codes: Array, x: Series) -> None:
    if len(codes) != len(x):
        raise InputError(f"There are {len(codes)} labels for {len(x)} rows. Give one per row.")


def _flattened(labels: Any) -> Array:
    return np.asarray(labels, dtype=object).ravel()


def _encode(labels: Any, classes: list[Any]) -> Array:
    """Each label's position in `classes`, or -1 if it is missing or unknown."""
    values = list(_flattened(labels))
    if isinstance(classes[0], str):
        values = [str(value) if pd.notna(value) else value for value in values]
    return pd.Index(classes).get_indexer(values)


def _holds_several_signals(signals: Any, labels: Any) -> bool:
    """Whether `signals` is a collection of signals, rather than the rows of a single one."""
    if isinstance(signals, np.ndarray):
        return signals.ndim == 3
    if not isinstance(signals, list | tuple) or not signals:
        return False
    first = signals[0]
    labels_are_nested = (
        isinstance(labels, list | tuple) and len(labels) > 0 and np.ndim(labels[0]) > 0
    )
    # Read as rows, such items would give a signal more channels than times.
    too_long_for_a_row = np.ndim(first) == 1 and len(first) > len(signals)
    is_table_or_series = np.ndim(first) == 2 or isinstance(first, pd.Series)
    return is_table_or_series or labels_are_nested or too_long_for_a_row


def _distinct_classes(labels: Array) -> list[Any]:
    """The distinct labels, sorted. They are plain numbers if all are numbers, and else strings."""
    distinct = [
        label.item() if isinstance(label, np.generic) else label
        for label in pd.unique(labels[pd.notna(labels)])
    ]
    if not 0 < len(distinct) <= _MAX_CLASSES:
        raise InputError(
            f"labels holds {len(distinct):,} classes. Give between 2 and {_MAX_CLASSES}."
        )
    if not all(isinstance(label, int | float) for label in distinct):
        return sorted({str(label) for label in distinct})
    return sorted(
        int(label) if isinstance(label, float) and label.is_integer() else label
        for label in distinct
    )
