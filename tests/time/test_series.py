import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bayeswave as bw
from bayeswave.core.index_codec import decode_index, encode_index
from bayeswave.time.align import align_to, conform_to_training, read_together
from bayeswave.time.axis import describe_span, extend
from bayeswave.time.series import as_series

CALENDARS = {
    "hours across a clock change": pd.date_range("2021-10-30", periods=60, freq="h", tz="CET"),
    "ten minutes": pd.date_range("2020-01-01", periods=60, freq="10min"),
    "local days": pd.date_range("2021-03-01", periods=60, freq="D", tz="America/New_York"),
    "UTC days in local time": pd.date_range("2021-03-01", periods=60, tz="UTC").tz_convert("CET"),
    "six local hours": pd.date_range("2021-03-20", periods=60, freq="6h").tz_localize("CET"),
    "business days": pd.bdate_range("2020-01-01", periods=60),
    "weeks": pd.date_range("2020-01-05", periods=60, freq="W"),
    "four weeks": pd.date_range("2020-01-05", periods=60, freq="28D"),
    "month starts": pd.date_range("1990-01-01", periods=60, freq="MS"),
    "month ends": pd.date_range("1990-01-31", periods=60, freq="ME"),
    "last business days": pd.date_range("1990-01-31", periods=60, freq="BME"),
    "mid-months": pd.date_range("1990-01-01", periods=60, freq="MS") + pd.Timedelta(days=14),
    "quarter ends": pd.date_range("1990-03-31", periods=60, freq="QE"),
    "years": pd.date_range("1950-01-01", periods=60, freq="YS"),
    "periods": pd.period_range("1990Q1", periods=60, freq="Q"),
    "durations": pd.timedelta_range(0, periods=60, freq="20ms"),
    "fixed offset": pd.date_range("2020-01-01T00:00+05:30", periods=60, freq="h"),
    "integers": pd.Index(np.arange(1900, 2200, 5)),
    "floats": pd.Index(np.arange(60) / 8),
}


@given(absent=st.sets(st.integers(1, 48), max_size=10), seed=st.integers(0, 9))
@pytest.mark.parametrize("calendar", CALENDARS)
def test_absent_stamps_become_gaps_and_the_calendar_continues(calendar, absent, seed):
    index = CALENDARS[calendar]
    kept = np.random.default_rng(seed).permutation([i for i in range(50) if i not in absent])
    series = as_series(pd.Series(kept, index[kept]), "y")
    assert series.index.equals(index[:50])
    assert_array_equal(series.column, [np.nan if i in absent else i for i in range(50)])
    restored = decode_index(json.loads(json.dumps(encode_index(series.index))))
    assert restored.equals(series.index)
    assert restored.dtype == index.dtype
    assert extend(restored, 10).equals(index[50:])


def test_a_trading_calendar_is_kept():
    days = pd.offsets.CustomBusinessDay(holidays=["2020-01-20", "2020-02-17"])
    index = pd.date_range("2020-01-02", periods=40, freq=days)
    series = as_series(pd.Series(1.0, index[:25]), "y")
    assert extend(decode_index(encode_index(series.index)), 15).equals(index[25:])


def test_containers_agree():
    values = np.array([[1.0, 4], [np.nan, 5], [3, 6]])
    frame = pd.DataFrame(values, columns=["a", "b"])
    for data in (
        [[1, 4], [None, 5], [3, 6]],
        frame.astype("Int64"),
        np.ma.masked_invalid(values),
        xr.DataArray(values.T, dims=("site", "time")),
        frame.to_xarray(),
        frame.set_axis(["2020-01-01", "2020-01-02", "2020-01-03"]),
    ):
        assert_array_equal(as_series(data, "x").values, values)


def hours(start, count, **options):
    return pd.Series(np.arange(count), pd.date_range(start, periods=count, freq="h", **options))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (hours("2020", 5).iloc[[0, 1, 1, 2]], "duplicate time stamp 2020-01-01 01:00"),
        (pd.concat([hours("1970", 1), hours("2020", 50)]), "stray"),
        (pd.concat([hours("2020", 50), hours("2020-01-01 07:13", 1)]), "07:13"),
        (pd.Series([1, 2], pd.to_datetime(["2020", None])), "no time stamp in row 1"),
        (pd.DataFrame({"a": [1, 2], "site": ["p", "q"]}), "'site'.*text"),
        ([1, np.inf], "infinite"),
        ([1j, 2], "real numbers"),
        ([], "empty"),
        (np.zeros((2, 2, 2)), "3 dimensions"),
        ([[1, 2], [3]], "different lengths"),
    ],
)
def test_bad_input_names_the_cause(data, cause):
    with pytest.raises(bw.InputError, match=cause):
        as_series(data, "x")


def test_alignment_is_by_instant_across_zones():
    x = as_series(hours("2020-01-01", 5, tz="UTC"), "x")
    y = as_series(hours("2020-01-01 03:00", 5, tz="CET"), "y")
    assert_array_equal(align_to(y, x).column, [np.nan, np.nan, 0, 1, 2])


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (hours("2021", 5), "no overlap"),
        (hours("2020", 5, tz="UTC"), "time zone"),
        (hours("2020-01-01 00:30", 5), "same step"),
        (np.arange(3), "row numbers"),
    ],
)
def test_inputs_that_cannot_be_aligned(y, cause):
    x, y = read_together(("x", hours("2020", 5)), ("y", y))
    with pytest.raises(bw.InputError, match=cause):
        align_to(y, x)


def test_a_plain_array_follows_the_rows_of_its_stamped_partner():
    _, y = read_together(("x", hours("2020", 4).iloc[[3, 0, 1]]), ("y", [30, 0, 10]))
    assert_array_equal(y.column, [0, 10, np.nan, 30])


def test_channels_are_matched_by_name():
    training = as_series({"a": [1], "b": [2]}, "x")
    new = conform_to_training(as_series({"b": [20], "c": [0], "a": [10]}, "x"), training)
    assert_array_equal(new.values, [[10, 20]])
    with pytest.raises(bw.InputError, match="lacks the channel 'b'"):
        conform_to_training(as_series({"a": [1], "c": [2]}, "x"), training)


def test_spans_are_told_in_the_series_own_units():
    assert describe_span(CALENDARS["month ends"], 12) == "12 months"
    assert describe_span(CALENDARS["ten minutes"], 48) == "8 hours"
    assert describe_span(pd.RangeIndex(9), 1) == "1 step"
