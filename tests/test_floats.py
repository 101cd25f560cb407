"""Gaps are of one kind on the way in, and no NaN stands in for an error on the way out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeswave as bw
from bayeswave.core.sampling import Sampling
from bayeswave.inference.averaging import Average
from bayeswave.inference.engines import sample
from bayeswave.inference.kernel import Kernel
from tests.contract import BAYESIAN, CASES

GAPS = slice(20, 150, 13)
SIGNALLING = {"float64": np.uint64(0x7FF00000000007A2), "float32": np.uint32(0x7F8007A2)}


def with_gaps(values, dtype, from_r):
    values = values.astype(dtype)
    values[GAPS] = np.nan
    if from_r:
        values.view(SIGNALLING[dtype].dtype)[GAPS] = SIGNALLING[dtype]
    return values


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.gaps])
def test_rs_missing_value_is_a_gap_like_any_other(name):
    def answer(dtype, from_r):
        case = CASES[name]
        arguments = case.arguments(wrap=lambda values: with_gaps(values, dtype, from_r))
        return case.ask(case.fit(arguments), arguments)

    for dtype in SIGNALLING:
        xr.testing.assert_identical(answer(dtype, True), answer(dtype, False))


def test_metrics_streams_and_files_take_it_too(rng, tmp_path):
    y = rng.normal(size=160)
    plain, from_r = (with_gaps(y, "float64", kind) for kind in (False, True))
    assert bw.metrics.mase(from_r, 0 * y, from_r) == bw.metrics.mase(plain, 0 * y, plain)
    case = CASES["DynamicClassifier-bayes"]
    fit = case.fit(case.arguments())
    assert (fit.stream().update(np.c_[from_r, y]) == fit.stream().update(np.c_[plain, y])).all()
    times = {"time": pd.date_range("2020", periods=160)}
    xr.DataArray(from_r, times, name="y").to_netcdf(
        tmp_path / "y.nc", engine="h5netcdf", encoding={"y": {"_FillValue": None}}
    )
    assert bw.read_series(tmp_path / "y.nc")["y"].to_numpy().tobytes() == plain.tobytes()


class Doubling(Kernel):
    dims, coords, model = {"size": ()}, {}, None

    def __init__(self, factor):
        self.factor = factor

    def start(self, rng):
        return {"size": 1.0}

    def step(self, state, rng):
        state["size"] *= self.factor

    def monitored_quantities(self, posterior):
        return {}


SAMPLING = Sampling(0, 20, 0, 1, 1, "direct", False)


def test_a_sampler_that_overflows_names_the_variable():
    with pytest.raises(bw.NumericalError, match="draws of size came out infinite"):
        sample(Doubling(1e100), SAMPLING, "")


def test_weights_that_are_not_numbers_are_an_error():
    settings = [{"factor": 1}, {"factor": 2}]
    with pytest.raises(bw.NumericalError, match="weights of the average came out NaN"):
        Average(settings, Doubling, lambda *_: 0, lambda _: np.full(2, np.nan), "").sample(SAMPLING)


def test_a_forecast_that_explodes_is_an_error(rng):
    y = 1.3 ** np.arange(64) * np.exp(0.01 * rng.normal(size=64))
    estimator = bw.TimeVaryingTransfer(method="least_squares", resolution=0, bootstrap=5)
    with np.errstate(all="ignore"), pytest.raises(bw.NumericalError, match="shorter horizon"):
        estimator.fit(None, y, seed=0).forecast(5000)


@pytest.mark.parametrize("name", BAYESIAN)
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_values_whose_squares_leave_the_floats_are_refused(name, unit):
    case = CASES[name]
    plain = ("direction", "labels")
    arguments = {k: v if k in plain else unit * v for k, v in case.arguments().items()}
    with pytest.raises(bw.InputError, match="in size"):
        case.fit(arguments)
