"""Encoding a pandas index as plain JSON, and decoding it.

Dates, periods, durations and integers are all sequences of integers underneath. Their first
differences are stored run-length encoded: `jumps` holds the value of each run, and `repeats` its
length. So an evenly spaced index takes a few numbers, whatever its length.
"""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from bayeswave.core.typing import Array


def encode_index(index: pd.Index) -> dict[str, Any]:
    """Describe an index as a dict that JSON can hold."""
    if index.dtype == object:  # PyMC holds zoned stamps and periods as objects
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    record: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.RangeIndex):
        return record | {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.DatetimeIndex):
        zone = _encode_zone(index.tz)
        freq = _encode_freq(index)
        record |= {"kind": "datetime", "unit": index.unit, "zone": zone, "freq": freq}
    elif isinstance(index, pd.PeriodIndex):
        record |= {"kind": "period", "freq": index.freqstr}
    elif isinstance(index, pd.TimedeltaIndex):
        record |= {"kind": "timedelta", "unit": index.unit}
    elif index.dtype.kind == "i":
        record |= {"kind": "integer"}
    else:
        return record | {"kind": "values", "values": plain_labels(index.tolist())}
    numbers = index.to_numpy() if record["kind"] == "integer" else index.asi8
    return record | _run_length_encode(numbers)


def _run_length_encode(numbers: Array) -> dict[str, list[int]]:
    """Encode the first differences of integers as runs. The first is the difference from zero."""
    jumps = np.diff(numbers, prepend=0)
    starts_run = np.ones(len(jumps), dtype=bool)
    starts_run[1:] = jumps[1:] != jumps[:-1]
    starts = np.flatnonzero(starts_run)
    repeats = np.diff(starts, append=len(jumps))
    return {"jumps": jumps[starts].tolist(), "repeats": repeats.tolist()}


def plain_labels(labels: list[Any]) -> list[Any]:
    """Convert labels to types that JSON has. Any other, such as an interval, becomes its text."""
    unboxed = (label.item() if isinstance(label, np.number) else label for label in labels)
    return [
        label if isinstance(label, int | float | str | None) else str(label) for label in unboxed
    ]


def decode_index(record: dict[str, Any]) -> pd.Index:
    """Rebuild the index that `encode_index` described."""
    kind, name = record["kind"], record["name"]
    if kind == "range":
        return pd.RangeIndex(*record["range"], name=name)
    if kind == "values":
        return pd.Index(record["values"], name=name)
    numbers = np.cumsum(np.repeat(np.array(record["jumps"], dtype=np.int64), record["repeats"]))
    if kind == "integer":
        return pd.Index(numbers, name=name)
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(numbers, freq=record["freq"], name=name)
    if kind == "timedelta":
        return pd.TimedeltaIndex(numbers.view(f"m8[{record['unit']}]"), name=name)
    return _decode_dates(numbers, record)


def _decode_dates(ticks: Array, record: dict[str, Any]) -> pd.DatetimeIndex:
    """Rebuild dates from their ticks since 1970, with the recorded time zone and frequency."""
    index = pd.DatetimeIndex(ticks.view(f"M8[{record['unit']}]"), name=record["name"])
    zone = record["zone"]
    if zone is not None:
        if not isinstance(zone, str):
            zone = datetime.timezone(datetime.timedelta(seconds=zone))
        index = index.tz_localize("UTC").tz_convert(zone)
    freq = record["freq"]
    if isinstance(freq, dict):
        freq = pd.offsets.CustomBusinessDay(**freq)
    try:
        return pd.DatetimeIndex(index, freq=freq)
    except ValueError:  # the frequency's name means something else in this version of pandas
        return index


def _encode_zone(zone: Any) -> str | float | None:
    """Return a zone's name in the tz database, or else its offset from UTC in seconds."""
    if zone is None:
        return None
    if zone == datetime.UTC:
        return "UTC"
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if path := getattr(zone, "_filename", None):  # a dateutil zone has only its file's name
        return "dateutil/" + str(path).rpartition("zoneinfo/")[2]
    return float(zone.utcoffset(datetime.datetime(2001, 1, 1)).total_seconds())


def _encode_freq(index: pd.DatetimeIndex) -> str | dict[str, Any] | None:
    """Return the name of the frequency, the arguments of a custom business day, or None."""
    freq = index.freq
    if type(freq) is pd.offsets.CustomBusinessDay:
        holidays = [str(day) for day in freq.holidays]
        return {"n": freq.n, "weekmask": freq.weekmask, "holidays": holidays}
    try:
        return index.freqstr if freq is not None and to_offset(index.freqstr) == freq else None
    except ValueError:  # an offset without a name; `step_of` finds it again from the stamps
        return None
