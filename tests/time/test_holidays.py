import holidays
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.time.holidays import as_holidays, holiday_columns
from tests.helpers import short_chains


@pytest.mark.parametrize(
    "calendar",
    [
        holidays.country_holidays("IN"),
        holidays.country_holidays("NG"),
        holidays.country_holidays("CN", language="zh_CN"),
        holidays.country_holidays("SA", language="ar"),
        holidays.country_holidays("MY", language="ms_MY"),
        holidays.country_holidays("US", years=2020, expand=False),
        holidays.country_holidays("DE", language="de") + holidays.country_holidays("TR"),
        dict(holidays.country_holidays("NG", years=range(2010, 2034))),
    ],
    ids=["IN", "NG", "CN", "SA", "MY", "fixed years", "a sum", "a plain dict"],
)
def test_every_future_holiday_has_a_name_from_the_past(calendar):
    found = as_holidays(calendar)
    future = {name for name, days in found.items() if any("2027" < day < "2034" for day in days)}
    past = {name for name, days in found.items() if any("2010" < day < "2025" for day in days)}
    assert len(future) >= 4 and future <= past
    assert as_holidays(found) == found


def test_days_off_in_place_of_a_weekend_share_one_name():
    names = as_holidays(holidays.country_holidays("CN", language="en_US"))
    assert [name for name in names if "Day off" in name] == [
        "Day off (substituted from another day)"
    ]


def test_holidays_on_one_day_share_it():
    calendar = {"a": ("2020-01-02", "2020-01-03"), "b": ("2020-01-03",)}
    columns = holiday_columns(calendar, pd.date_range("2020", periods=3))
    assert_allclose(columns, [[0, 0], [1, 0], [0.5, 0.5]])


def forecaster(calendar, days, rng):
    y = pd.Series(100 - 50.0 * np.array([day in calendar for day in days]), days)
    with short_chains():
        estimator = bw.Forecaster(holidays=calendar, period=7, log=False)
        return estimator.fit(y + rng.normal(0, 2, len(y)), seed=0, draws=100)


def test_ascension_on_the_first_of_may_is_one_holiday(rng):
    fit = forecaster(holidays.country_holidays("DE"), pd.date_range("2005-08", "2008-03-15"), rng)
    # Each effect is the mean of two or three days, with noise of sd 2.
    assert fit.forecast(60).estimate.sel(time="2008-05-01") == pytest.approx(50, abs=6)


def test_a_holiday_that_the_history_lacks_is_named(rng):
    fit = forecaster(holidays.country_holidays("US"), pd.date_range("2020", "2021-06-01"), rng)
    with pytest.warns(bw.DataWarning, match="Juneteenth.*2021-06-18"):
        fit.forecast(30)
