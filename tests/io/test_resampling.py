import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeswave as bw

TENS = pd.date_range("2020", periods=60, freq="10min")


def test_hours_need_coverage_and_average_directions_as_vectors():
    index = pd.date_range("2020", periods=12, freq="10min")
    mast = pd.DataFrame({"speed": [3.0, 1.0] * 6, "direction": [0, 270] * 6}, index).drop(
        index[7:9]
    )
    hours = bw.to_hourly(mast, directions={"direction": "speed"})
    assert_allclose(hours, [[2, 360 - np.degrees(np.arctan(1 / 3))], [np.nan, np.nan]])
    assert hours.attrs["dropped"] == {"speed": 1, "direction": 1}


@pytest.mark.parametrize("on_a_full_grid", [False, True])
@pytest.mark.parametrize("rates", [("h", "10min"), ("10min", "h"), ("15min", "10min")])
def test_a_logger_that_changed_its_rate_loses_no_hour(rates, on_a_full_grid):
    first, second = (
        pd.date_range(day, pd.Timestamp(day) + pd.Timedelta("3D"), freq=rate, inclusive="left")
        for day, rate in zip(("2020-01-01", "2020-01-04"), rates, strict=True)
    )
    stamps = first.append(second)
    values = pd.Series(stamps.hour * 1.0, stamps)
    hours = bw.to_hourly(values.asfreq("5min") if on_a_full_grid else values)
    assert_allclose(hours, np.arange(144) % 24)


def test_stamps_at_the_end_of_their_interval():
    values = pd.Series(np.arange(60.0), TENS)
    ends = values.set_axis(TENS + pd.Timedelta("10min"))
    pd.testing.assert_series_equal(bw.to_hourly(ends, stamps="end"), bw.to_hourly(values))


@pytest.mark.parametrize("name", ["Dir78mS", "WD50m_deg", "wind direction", "channel 7"])
def test_an_undeclared_direction_is_averaged_as_one(name):
    table = pd.DataFrame({name: [350.0, 10.0] * 30, "Dir78mSStd": [3.0, 99.0] * 30}, TENS)
    with pytest.warns(bw.DataWarning, match="look like directions"):
        assert_allclose(bw.to_hourly(table), [[0, 51]] * 10, atol=1e-9)
    assert_allclose(bw.to_hourly(table, directions=False)[name], 180)


def test_a_day_on_which_the_clocks_change_is_whole():
    hours = pd.date_range("2021-03-27", "2021-03-29 23:00", freq="h", tz="Europe/Madrid")
    assert bw.to_means(pd.Series(1.0, hours), "day", coverage=1).tolist() == [1, 1, 1]


@pytest.mark.parametrize("code", [99.99, -999])
def test_codes_are_not_averaged_away(rng, code):
    speeds = pd.Series(8 * rng.weibull(2, 60), TENS, name="speed")
    with pytest.warns(bw.DataWarning, match=f"speed reads {code}"):
        hours = bw.to_hourly(speeds.mask(TENS.minute == 10, code))
    assert_allclose(hours, speeds[TENS.minute != 10].resample("h").mean())
