import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.base import clone

import bayeswave as bw
from bayeswave.time.align import read_together
from bayeswave.time.axis import calendar_periods, extend
from bayeswave.time.parsing.dates import is_date
from bayeswave.time.series import as_series
from tests.contract import CASES

MONTHS = pd.date_range("2015", periods=72, freq="MS", unit="us")
RISING = 10.0 + np.arange(72)
TABLE = {"ds": list(MONTHS.date), "y": RISING}


def axis(index):
    return as_series(pd.Series(np.arange(len(index)), index), "y")


@pytest.mark.parametrize(
    "data",
    [
        pl.DataFrame(TABLE),
        pl.DataFrame(TABLE).lazy(),
        pa.table(TABLE),
        pd.DataFrame(TABLE | {"unique_id": "a"})[::-1],
        pd.DataFrame({"y": RISING, "date": MONTHS.strftime("%d/%m/%Y")}),
        pd.DataFrame({"year": MONTHS.year, "month": MONTHS.month, "y": RISING}),
        pd.Series(RISING, MONTHS.strftime("%b %Y"))[::-1],
        pd.Series(RISING, MONTHS.strftime("%Y%m")),
        pd.Series(RISING, MONTHS.year * 100 + MONTHS.month),
        pd.Series(RISING, MONTHS.strftime("%Y%m%d").astype(int)),
        xr.DataArray(
            RISING, {"time": xr.date_range("2015", periods=72, freq="MS", calendar="noleap")}
        ),
    ],
)
def test_dates_in_any_container_make_the_same_axis(data):
    series = as_series(data, "y", single=True)
    assert series.index.equals(MONTHS) and series.column.tolist() == RISING.tolist()
    assert extend(series.index, 1)[0] == pd.Timestamp("2021")


def test_a_column_of_the_same_table_takes_its_dates():
    table = pd.DataFrame(TABLE | {"x": -RISING})[::-1]
    x, y = read_together(("x", table[["ds", "x"]]), ("y", table["y"]))
    assert y.index.equals(MONTHS) and (y.column == -x.column).all()


def test_rows_are_not_counted_in_silence_beside_something_like_time():
    with pytest.warns(bw.DataWarning, match="looks like time"):
        axis([f"Jan {day}" for day in range(10, 30)])
    with pytest.warns(bw.DataWarning, match="'year'.*looks like time"):
        as_series(pd.DataFrame({"year": np.arange(1990, 2020), "a": 1.5, "b": 2.5}), "x")


def test_hours_in_a_column_complete_a_repeated_index():
    hours = pd.date_range("2020", periods=72, freq="h")
    table = pd.DataFrame({"hour": hours.hour, "y": RISING}, hours.normalize())
    assert as_series(table, "y").index.equals(hours)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_a_long_table_goes_to_fit_many(kind):
    long = kind(
        {"shop": ["a"] * 72 + ["b"] * 72, "ds": TABLE["ds"] * 2, "y": np.r_[RISING, -RISING]}
    )
    with pytest.raises(bw.InputError, match="'shop'.*fit_many"):
        bw.dwt(long)
    many = bw.fit_many(
        bw.Shrinkage(method="fixed", threshold=0), long, lambda fit: fit.signal(), workers=1
    )
    found = many.to_dataset().estimate
    assert found.indexes["time"].equals(MONTHS)
    assert_allclose(found.sel(series="b"), -RISING)


@pytest.mark.parametrize(("step", "jitter"), [("2min", 20), ("1min", 1000), ("1D", 600_000)])
def test_jitter_is_put_on_the_grid(rng, step, jitter):
    grid = pd.date_range("2020", periods=200, freq=step, unit="us")
    stamps = grid + pd.to_timedelta(rng.integers(-jitter, jitter, 200), unit="ms")
    with pytest.warns(bw.DataWarning, match="put on that grid"):
        series = axis(stamps.delete([50, 51]))
    assert series.index.equals(grid) and np.flatnonzero(np.isnan(series.column)).tolist() == [
        50,
        51,
    ]


def test_random_times_are_no_grid(rng):
    for _ in range(50):
        with pytest.raises(bw.InputError, match="not regularly spaced"):
            axis(pd.Timestamp("2020") + pd.to_timedelta(rng.exponential(60, 15).cumsum(), unit="s"))


def test_weeks_moved_by_holidays():
    weeks = pd.date_range("2021-10-07", periods=20, freq="7D")
    moved = weeks - pd.to_timedelta(
        [1 if k in (0, 7) else 3 * (k == 12) for k in range(20)], unit="D"
    )
    with pytest.warns(bw.DataWarning, match="3 time stamps"):
        assert axis(moved).index.equals(weeks)


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Berlin"])
def test_local_midnights_kept_in_utc(zone):
    days = pd.bdate_range("2024-02-26", periods=40, tz=zone)
    with pytest.warns(bw.DataWarning, match=zone):
        found = axis(pd.DatetimeIndex(days.tz_convert("UTC").tolist())).index
    assert found.equals(days) and extend(found, 200)[-1].hour == 0


def test_an_event_without_a_value_is_left_out():
    y = pd.concat(
        [pd.Series(RISING, MONTHS), pd.Series([np.nan], [pd.Timestamp("2016-03-07 10:46")])]
    )
    with pytest.warns(bw.DataWarning, match="2016-03-07 10:46"):
        assert as_series(y, "y").index.equals(MONTHS)


def sessions(days):
    return pd.DatetimeIndex([day + pd.Timedelta(hours=9.5 + h) for day in days for h in range(7)])


FOREX = pd.date_range("2024-01-07", periods=24 * 70, freq="h")
TIMETABLES = {
    "trading hours": (sessions(pd.bdate_range("2024-01-08", periods=30)), (7, 35)),
    "business days": (pd.bdate_range("2024-01-08", periods=60), (5,)),
    "six days": (pd.bdate_range("2024-01-08", periods=60, freq="C", weekmask="1111110"), (6,)),
    "Sunday to Thursday": (
        pd.bdate_range("2024-01-07", periods=60, freq="C", weekmask="1111001"),
        (5,),
    ),
    "round the clock on weekdays": (FOREX[(FOREX + pd.Timedelta("2h")).day_of_week < 5], (24, 120)),
    "the 30th": (
        pd.DatetimeIndex([pd.Timestamp("2018-01-30") + pd.DateOffset(months=k) for k in range(35)]),
        (12,),
    ),
}


@pytest.mark.parametrize("name", TIMETABLES)
def test_a_timetable_has_no_gaps_and_goes_on(name):
    stamps, periods = TIMETABLES[name]
    series = axis(pd.DatetimeIndex(stamps[:-9].delete(15).tolist()))
    assert np.flatnonzero(np.isnan(series.column)).tolist() == [15]
    assert series.index.append(extend(series.index, 9)).equals(stamps)
    assert calendar_periods(series.index)[: len(periods)] == periods


@pytest.mark.parametrize(("calendar", "days"), [("noleap", 365), ("360_day", 360)])
def test_a_models_days_have_no_gaps(calendar, days):
    stamps = xr.date_range("2003", periods=3 * days, freq="D", calendar=calendar)
    x = xr.DataArray(np.arange(3.0 * days), {"time": stamps})
    index = bw.modwt(x, levels=1).indexes["time"]
    assert len(index) == 3 * days and calendar_periods(index) == (days,)
    assert extend(index, 1)[0] == pd.Timestamp("2006")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("transform", [bw.dwt, bw.modwt, bw.mra, bw.nwpt])
def test_transforms_keep_further_dimensions(rng, transform, lazy):
    field = xr.DataArray(
        rng.normal(size=(2, 72, 3)), {"lat": [5, 6], "time": MONTHS, "lon": [1, 2, 3]}, name="t"
    )
    found = transform(field.chunk(lat=1) if lazy else field, levels=2, boundary="reflect")
    one = transform(field.sel(lat=6, lon=1, drop=True), levels=2, boundary="reflect")
    xr.testing.assert_allclose(found.sel(lat=6, lon=1, drop=True), one)
    assert_allclose(bw.inverse(found).transpose(*field.dims), field, atol=1e-12)
    land = transform(field.where(field.lon > 1), levels=1)
    land = land["smooth"] if isinstance(land, xr.Dataset) else land
    assert land.sel(lon=1).isnull().all() and land.sel(lon=2).notnull().all()


@pytest.mark.parametrize("name", CASES)
def test_scikit_learn_clones_every_estimator(name):
    estimator = CASES[name].estimator
    assert clone(estimator) == estimator and clone(estimator) is not estimator
    assert type(estimator)(**estimator.get_params()) == estimator


def test_set_params_checks_and_leaves_earlier_fits():
    estimator = bw.Shrinkage(method="sure")
    fit = estimator.fit(RISING)
    assert (
        estimator.set_params(method="universal").method == "universal"
        and fit.estimator.method == "sure"
    )
    with pytest.raises(bw.InputError, match="method"):
        estimator.set_params(method="none")


def test_a_column_of_hours_with_gaps_is_data():
    table = pd.DataFrame({"hour": np.r_[np.nan, np.arange(71) % 24], "y": RISING})
    assert as_series(table, "x").channels == ("hour", "y")


@pytest.mark.parametrize("code", ["0000-W01", "0001-W00", "9999-W53", "9999-366"])
def test_a_code_at_the_ends_of_the_calendar_is_no_date(code):
    assert not is_date(code)
