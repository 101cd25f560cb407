"""Every form of a table of several series reads as the same values on the same calendar."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import bayeswave as bw
from bayeswave.additive.panel.tables import covariates_by_series, read_panel
from bayeswave.time.tables import tables_by_name

DAYS = pd.date_range("2024", periods=90, name="date")
WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)), DAYS, ["a", "b", "c"])


def long(wide):
    return wide.reset_index().melt("date", var_name="shop", value_name="sales").dropna()


FORMS = {
    "wide": lambda wide: wide,
    "dates in a column": lambda wide: wide.reset_index(),
    "long": long,
    "long over dates": lambda wide: long(wide).set_index("date"),
    "two levels of rows": lambda wide: long(wide).set_index(["shop", "date"])["sales"],
    "dict": lambda wide: {name: own.dropna() for name, own in wide.items()},
    "xarray": lambda wide: wide.rename_axis("time").to_xarray(),
}


@settings(max_examples=25)
@given(st.sampled_from(list(FORMS)), st.integers(0, 80), st.integers(5, 90), st.integers(0, 9))
def test_series_that_start_and_end_anywhere_come_back_in_any_form(form, start, end, seed):
    wide = WIDE.mask(np.random.default_rng(seed).random(WIDE.shape) < [0, 0.1, 0.1])
    wide.iloc[:start, 1] = wide.iloc[end:, 2] = np.nan
    found = read_panel(FORMS[form](wide))
    assert found.channels == ("a", "b", "c") and found.index.equals(DAYS)
    assert_array_equal(found.values, wide)


def test_one_series_in_a_table_is_no_panel():
    for one in WIDE["a"], WIDE[["a"]], WIDE[["a"]].reset_index(), long(WIDE[["a"]]), np.ones(9):
        assert read_panel(one) is None


@pytest.mark.parametrize("names", [["a", "b", "c"], [1, 3, 4]])
def test_plain_years_are_the_time_of_a_long_table(names):
    wide = WIDE[:12].set_axis(pd.Index(range(2000, 2012), name="year")).set_axis(names, axis=1)
    found = read_panel(wide.reset_index().melt("year", var_name="state"))
    assert list(found.channels) == names and list(found.index.year) == list(wide.index)
    assert_array_equal(found.values, wide)


def test_several_keys_make_one_name():
    table = pd.concat([long(WIDE).assign(unit="kg"), long(WIDE + 1).assign(unit="l")])
    found = read_panel(table)
    assert found.channels == tuple(f"{shop} / {unit}" for unit in ("kg", "l") for shop in "abc")
    assert_array_equal(found.values, np.hstack([WIDE, WIDE + 1]))
    pooled = tables_by_name(table, "unit", "shop")
    assert_array_equal(read_panel(pooled["l"]["y"]).values, WIDE + 1)


@pytest.mark.parametrize("form", ["wide", "long", "dict"])
@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        (WIDE["b"].resample("W").sum()[:-1], "'b' has a step of"),
        (WIDE["b"][:40].shift(7, freq="h"), "'b' has stamps that are not on the calendar"),
    ],
)
def test_a_calendar_that_disagrees_is_named(form, odd, cause):
    wide = pd.concat([WIDE["a"], odd, WIDE["c"]], axis=1, sort=True).rename_axis("date")
    with pytest.raises(bw.InputError, match=cause):
        read_panel(FORMS[form](wide))


def test_an_empty_series_and_a_second_column_of_values_are_named():
    for form in "wide", "dict":
        with pytest.raises(bw.InputError, match=r"'b'.* has no observed value"):
            bw.Forecaster().fit(FORMS[form](WIDE.assign(b=np.nan)))
    with pytest.raises(bw.InputError, match=r"\['sales', 'price'\]"):
        read_panel(long(WIDE).assign(price=1.5))


@pytest.mark.parametrize(
    "x",
    [
        WIDE[["c", "b", "a"]],
        long(WIDE),
        dict(WIDE.items()),
        pd.concat({"price": WIDE}, axis=1),
        WIDE.rename_axis(index="time", columns="channel").stack().to_xarray(),
    ],
)
def test_each_series_gets_its_own_covariates(x):
    y = read_panel(WIDE)
    assert_array_equal(np.column_stack(covariates_by_series(x, y)), WIDE)
    assert covariates_by_series(WIDE.add_prefix("rain_"), y) is None
