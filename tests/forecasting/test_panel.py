"""A `Forecaster` of several series."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.core.stack import posterior_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayeswave.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::bayeswave.CheckWarning"),
]
SHORT = {"seed": 0, "draws": 50, "tune": 50, "cores": 1}
MONTHS = pd.date_range("2015", periods=60, freq="MS")
SEASON = 1 + np.array([-3, -2, 0, 1, 2, 4, 5, 3, 0, -2, -4, -4])[MONTHS.month - 1] / 15
TRUTH = pd.DataFrame(np.outer(SEASON, [30, 3000, 300, 3]), MONTHS, ["new", "big", "usual", "small"])


@pytest.fixture(scope="module")
def fit():
    """Beside four with one season, there are a constant, counts with zeros, and a deficit."""
    rng = np.random.default_rng(0)
    y = TRUTH[:48] * rng.lognormal(0, 0.02, (48, 4))
    y.iloc[:42, 0] = np.nan
    odd = {"flat": 7.0, "rare": rng.poisson(0.7, 48), "deficit": rng.normal(-5, 1, 48)}
    return bw.Forecaster().fit(y.assign(**odd), **SHORT)


@pytest.mark.long
def test_a_new_series_gets_the_others_season_and_odd_ones_keep_their_own_ways(fit):
    ahead = fit.forecast(12, keep_draws=True)
    assert_allclose(ahead["median"].sel(channel=list(TRUTH)), TRUTH[48:], rtol=0.1)
    assert_allclose(ahead["median"].sel(channel="flat"), 7, rtol=1e-3)
    assert abs(ahead["median"].sel(channel="deficit") + 5).max() < 1
    rare = ahead.draws.sel(channel="rare")
    assert (rare % 1 == 0).all() and 0.3 < (rare == 0).mean() < 0.7


def test_components_add_up_in_each_series_own_units(fit):
    parts = fit.components()
    assert list(parts.component) == ["trend", "events", "memory", "year", "zeros"]
    total = parts.estimate.sum("component").sel(channel=["big", "usual", "small"])
    assert_allclose(total, TRUTH.iloc[:48, 1:], rtol=0.06)
    assert list(fit.events().columns[:2]) == ["channel", "kind"]


def test_a_saved_fit_forecasts_alike_and_has_the_models_variables(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bw.load(tmp_path / "fit.nc").forecast(3), fit.forecast(3))
    assert set(posterior_of(fit.idata)) == {variable.name for variable in fit.pymc_model.free_RVs}
    assert np.isfinite(fit.to_arviz().log_likelihood["y"]).all()
    assert fit.plot().get_suptitle().splitlines() == [
        "The total of 7 series, and the 5 largest",
        "The observed total has a gap wherever a series has",
    ]


def test_fit_many_takes_several_keys_and_pools_within_groups(rng):
    table = pd.concat(
        pd.DataFrame({"geo": geo, "unit": unit, "value": level + rng.normal(size=24)}, MONTHS[:24])
        for geo, level in (("XA", 50), ("XB", 90))
        for unit in ("index", "rate")
    )
    options = {"workers": 1, "draws": 20, "tune": 20, "then": lambda fit: fit.forecast(1)}
    apart = bw.fit_many(bw.Forecaster(), table, by=["geo", "unit"], **options)
    assert len(apart) == 4 and abs(apart.results["XB", "rate"]["median"] - 90) < 3
    pooled = bw.fit_many(bw.Forecaster(), table, by="geo", pool="unit", **options).to_dataset()
    assert pooled.sizes == {"series": 2, "time": 1, "channel": 2}
    assert_allclose(pooled["median"].sel(series="XA"), 50, atol=3)


def test_the_only_series_of_a_pooled_group_keeps_its_name(rng):
    table = pd.concat(
        pd.DataFrame(
            {"area": area, "shop": shop, "sales": level + rng.normal(size=24)}, MONTHS[:24]
        )
        for area, shop, level in (("east", "a", 20), ("west", "b", 50), ("west", "c", 90))
    )
    many = bw.fit_many(bw.Forecaster(), table, by="area", pool="shop", workers=1, draws=20, tune=20)
    alone = many.results["east"]
    assert_allclose(alone.forecast(1)["median"].sel(channel="a"), 20, atol=3)
    later = alone.update(pd.DataFrame({"a": [20.0]}, MONTHS[24:25]))
    assert list(later.forecast(1).channel) == ["a"]


@pytest.mark.long
def test_a_lockdown_that_has_ended_leaves_the_bands_narrow(rng):
    y = TRUTH[:48] * rng.lognormal(0, 0.02, (48, 4))
    y.iloc[26:32] *= [0.3, 0.4, 0.5, 0.2]
    ahead = bw.Forecaster().fit(y, **SHORT | {"draws": 200, "tune": 200}).forecast(3)
    assert_allclose(ahead["median"], TRUTH[48:51], rtol=0.05)
    # Two steps of 1 in the log, taken for normal among 48, would make the bands about 0.7 wide.
    assert ((ahead.upper - ahead.lower) / ahead["median"] < 0.35).all()
