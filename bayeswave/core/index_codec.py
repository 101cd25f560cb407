"""A time index as plain JSON, and back."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset


def encode_index(index: pd.Index) -> dict[str, Any]:
    """Describe an index. An evenly spaced one takes a few numbers, whatever its length."""
    if index.dtype == object:  # PyMC holds zoned stamps and periods as objects
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    record: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.RangeIndex):
        return record | {"kind": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.DatetimeIndex):
        zone, freq = _zone_name(index.tz), _freq_name(index)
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
    jumps = np.diff(numbers, prepend=0)
    starts = np.flatnonzero(np.concatenate([[True], jumps[1:] != jumps[:-1]])[: len(jumps)])
    repeats = np.diff(starts, append=len(jumps))
    return record | {"jumps": jumps[starts].tolist(), "repeats": repeats.tolist()}


def plain_labels(labels: list[Any]) -> list[Any]:
    """Labels that JSON can hold. Any other, such as an interval, becomes its text."""
    unboxed = (label.item() if isinstance(label, np.number) else label for label in labels)
    return [x if isinstance(x, int | float | str | None) else str(x) for x in unboxed]


def decode_index(record: dict[str, Any]) -> pd.Index:
    """The index that `encode_index` described."""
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
    index = pd.DatetimeIndex(numbers.view(f"M8[{record['unit']}]"), name=name)
    if (zone := record["zone"]) is not None:
        if not isinstance(zone, str):
            zone = datetime.timezone(datetime.timedelta(seconds=zone))
        index = index.tz_localize("UTC").tz_convert(zone)
    freq = record["freq"]
    if isinstance(freq, dict):
        freq = pd.offsets.CustomBusinessDay(**freq)
    try:
        return pd.DatetimeIndex(index, freq=freq)
    except ValueError:  # the name means something else in this version of pandas
        return index


def _zone_name(zone: Any) -> str | float | None:
    """The zone's name in the tz database, or else its offset from UTC in seconds."""
    if zone is None:
        return None
    if zone == datetime.UTC:
        return "UTC"
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if path := getattr(zone, "_filename", None):  # dateutil tells its zone in no other way
        return "dateutil/" + str(path).rpartition("zoneinfo/")[2]
    return float(zone.utcoffset(datetime.datetime(2001, 1, 1)).total_seconds())


def _freq_name(index: pd.DatetimeIndex) -> str | dict[str, Any] | None:
    freq = index.freq
    if type(freq) is pd.offsets.CustomBusinessDay:
        holidays = [str(day) for day in freq.holidays]
        return {"n": freq.n, "weekmask": freq.weekmask, "holidays": holidays}
    try:
        return index.freqstr if freq is not None and to_offset(index.freqstr) == freq else None
    except ValueError:  # an offset without a name; `step_of` finds it again from the stamps
        return None
