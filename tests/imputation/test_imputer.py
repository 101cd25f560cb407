import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less

import bayeswave as bw
from bayeswave.imputation.mvlsw import fill_from_spectrum
from tests.helpers import assert_within, reference

RUN = {"seed": 0, "engine": "direct"}
methods = pytest.mark.parametrize("method", ["bayes", "mvlsw"])


@pytest.mark.parametrize("name", ["forward", "forward_backward"])
def test_the_predictor_matches_mvlswimpute(name):
    data, spectrum = reference("impute"), np.full((8, 256, 3, 3), np.nan)
    spectrum[:, data["spectrum_rows"]] = np.transpose(data["spectrum"], (2, 3, 0, 1))
    found = fill_from_spectrum(np.array(data["x"], float), spectrum, 2, name != "forward", "own")
    assert_allclose(found[data["missing_rows"]], data[name], atol=1e-8)


def test_bayes_finds_the_changes_and_beats_the_thesis_method():
    x, sd = bw.simulate.imputation_process("varma", seed=0)
    hidden = bw.simulate.gaps(x.shape, share=0.2, seed=0)
    fit = bw.Imputer().fit(x.mask(hidden), **RUN)
    ours = fit.imputed()
    paper = bw.Imputer(method="mvlsw", iterations=2).fit(x.mask(hidden)).imputed()
    errors = [np.std(((a.estimate.values - x) / sd).values[hidden]) for a in (ours, paper)]
    assert errors[0] < errors[1]
    coverage = bw.metrics.coverage(x.where(hidden), ours.lower, ours.upper)
    assert_within(coverage, 0.9, np.sqrt(0.9 * 0.1 / np.sum(hidden)), limit=3)
    assert 2.5 < fit.change_probability().sum() < 6


@methods
def test_raw_series_need_no_preparation(rng, method):
    time = np.arange(700)
    level = 1e6 + 30 * time + 2000 * np.sin(2 * np.pi * time / 24) + 100 * rng.normal(size=700)
    x = pd.DataFrame({"big": level, "small": 1e-6 * rng.normal(size=700), "flat": 0.1})
    holed = x.copy()
    holed.iloc[np.r_[:3, 300:340, -5:0]] = np.nan
    found = bw.Imputer(method=method).fit(holed, **RUN).imputed(keep_draws=True)
    assert_array_equal(found.filled, holed.isna())
    assert found.estimate.values[~found.filled].tobytes() == x.values[~found.filled].tobytes()
    assert_array_less(abs(found.estimate - x.values).max("time"), [450, 5e-6, 1e-12])


@methods
def test_bounds_max_gap_and_complete_data(rng, method):
    x = np.maximum(rng.normal(size=151).cumsum() / 5, 0) + rng.exponential(0.1, 151)
    assert_array_equal(bw.Imputer(method=method).fit(x, **RUN).imputed().estimate[:, 0], x)
    x[20:24] = x[60:65] = np.nan
    found = (
        bw.Imputer(method=method, max_gap=4, bounds=(0.2, None))
        .fit(x, **RUN)
        .imputed(keep_draws=True)
    )
    assert found.filled.sum() == 4 and found.estimate[60:65].isnull().all()
    assert found.get("draws", found.estimate).isel(time=slice(20, 24)).min() >= 0.2


@pytest.mark.long
def test_the_self_check_beats_straight_lines_on_real_wind():
    speeds = bw.datasets.nyc_wind().filter(like="speed")[:900].copy()
    speeds.iloc[200:230, 0] = speeds.iloc[500:530, 0] = np.nan
    table = bw.Imputer().fit(speeds, **RUN).self_check().loc["EWR_speed"]
    assert table.hidden >= 55 and table.rmse < table.linear_rmse and table.coverage > 0.75


def test_an_empty_channel_is_named():
    with pytest.raises(bw.InputError, match="'b'.*no observed value"):
        bw.Imputer().fit({"a": np.arange(30.0), "b": np.full(30, np.nan)})


@methods
def test_a_random_walk_is_filled_about_as_well_as_by_lines(rng, method):
    x = pd.DataFrame(rng.normal(size=(1000, 2)).cumsum(axis=0))
    hidden = bw.simulate.gaps(x.shape, seed=0)
    found = bw.Imputer(method=method).fit(x.mask(hidden), **RUN).imputed().estimate
    lines = x.mask(hidden).interpolate(limit_direction="both")
    assert bw.metrics.rmse(x.where(hidden), found) < 1.25 * bw.metrics.rmse(x.where(hidden), lines)


def test_simulated_gaps_in_a_channel_that_does_not_exist_are_refused():
    with pytest.raises(bw.InputError, match="channel must be from 0 to 2"):
        bw.simulate.gaps((512, 3), "chunks", channel=3)
