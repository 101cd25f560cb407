"""What ArviZ computes from `to_arviz()` is right, and can be saved."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayeswave as bw
from bayeswave.core.stack import NEW_STACK, as_dataset, az, pm
from tests.contract import CASES
from tests.helpers import FALSE_ALARM, interpreted, short_chains

HOURS = pd.date_range("2024", periods=64, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize("index", [HOURS, pd.period_range("2020", periods=64, freq="M")])
def test_zoned_and_period_time_is_saved_as_text(rng, tmp_path, index):
    with short_chains():
        estimator = bw.Shrinkage(wavelet="haar", shifts=1)
        whole = estimator.fit(pd.Series(rng.normal(size=64), index), seed=0, draws=10).to_arviz()
    assert list(as_dataset(whole["posterior"]).indexes["time"]) == list(index)
    whole.to_netcdf(str(tmp_path / "whole.nc"), engine="h5netcdf")
    with xr.open_dataset(tmp_path / "whole.nc", group="posterior") as saved:
        assert list(saved["time"].values) == [str(stamp) for stamp in index]


@pytest.mark.long
def test_an_edit_with_a_zoned_coordinate_is_saved(rng, tmp_path):
    x, noise = rng.normal(size=(2, 64))
    estimator = bw.PacketRegression(family="normal", levels=1, likelihood_weight=1)
    with estimator.build(x, x + noise) as model:
        model.add_coord("hour", HOURS[:3])
        pm.Deterministic("scaled", model["sigma"] * np.arange(3), dims="hour")
    with interpreted(), short_chains():
        fit = estimator.fit(x, x + noise, model=model, seed=0, draws=5, chains=1)
    fit.save(tmp_path / "fit.nc")
    again = bw.load(tmp_path / "fit.nc")
    assert list(as_dataset(again.idata["posterior"]).indexes["hour"]) == list(HOURS[:3])
    again.idata.to_netcdf(str(tmp_path / "trace.nc"), engine="h5netcdf")


@pytest.mark.parametrize("weight", [1, 0.15])
def test_p_loo_counts_the_parameters_of_a_tempered_fit(rng, weight):
    """The closed form is the trace of the hat matrix, plus one for the noise."""
    x = rng.normal(size=(600, 3))
    y = x @ [1.0, -1, 2] + rng.normal(size=600)
    estimator = bw.PacketRegression(
        family="normal", levels=1, likelihood_weight=weight, expected_model_size=0.001
    )
    with short_chains(), warnings.catch_warnings(action="ignore", category=FutureWarning):
        fit = estimator.fit(x, y, seed=0, draws=1000)
        loo = az.loo(fit.to_arviz())
    p_loo, elpd = (loo.p, loo.elpd) if NEW_STACK else (loo.p_loo, loo.elpd_loo)
    # A variance from 1,000 effective draws errs by 4.5%, and the noise's share rests on a kurtosis.
    assert p_loo == pytest.approx(5, rel=0.2)
    whole = fit._log_likelihood(np.arange(2000)[None])[0]
    ratios = np.exp(-weight * whole)
    assert elpd == pytest.approx(np.log(np.average(np.exp(whole), 0, ratios)).sum(), abs=0.2)


@pytest.mark.parametrize(
    "name", ["Imputer-bayes", "LocalSpectrum-bayes", "DynamicClassifier-bayes"]
)
def test_loo_pit_of_several_channels_is_uniform(name):
    with short_chains():
        whole = CASES[name].fit(CASES[name].arguments(96), draws=100).to_arviz()
    with warnings.catch_warnings(action="ignore"):  # of Pareto's k, at a few rows
        found = az.loo_pit(whole)["y"] if NEW_STACK else az.loo_pit(whole, y="y")
    assert np.shape(found) == whole["observed_data"]["y"].shape
    assert stats.kstest(np.asarray(found)[:, 1], "uniform").pvalue > FALSE_ALARM


def test_a_classifiers_cells_add_up_to_the_density_of_their_row():
    case = CASES["DynamicClassifier-bayes"]
    fit = case.fit(case.arguments(96))
    rows = fit.idata["log_likelihood"]["x"] - np.log(fit.training.scale).sum()
    assert_allclose(fit.to_arviz()["log_likelihood"]["y"].sum("channel"), rows)
