"""Forecasts of a transfer function, its Student-t noise, and the paper's methods' bands."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.core.stack import posterior_of
from bayeswave.transfer.dynamics import unstable
from bayeswave.transfer.future import FutureCoefficients, root_limit
from tests.helpers import assert_within, interpreted, model_values, short_chains

RUN = {"seed": 0, "draws": 150, "cores": 1}


@pytest.mark.parametrize("method", ["bayes", "threshold"])
def test_a_stable_process_is_not_forecast_to_explode(method, rng):
    x, y = rng.normal(size=612), np.zeros(612)
    for t in range(1, 612):
        y[t] = (0.5 if 200 < t < 300 else 0.95) * y[t - 1] + x[t] + 0.3 * rng.normal()
    shifts = {"shifts": 2} if method == "bayes" else {}
    with short_chains():
        fit = bw.TimeVaryingTransfer(method=method, **shifts).fit(x[:512], y[:512], **RUN)
    ahead = fit.forecast(x=x[512:])
    # The process itself has an sd of 3.3.
    assert np.sqrt(np.mean((ahead.estimate - y[512:]) ** 2)) < 3.3 and (ahead.sd < 2 * 3.3).all()


def test_explosive_data_go_on_growing(rng):
    y = lfilter([1], [1, -1.05], 1 + 0.1 * rng.normal(size=128))
    with short_chains():
        fit = bw.TimeVaryingTransfer(resolution=0, intercept=True).fit(None, y, **RUN)
    assert_allclose(fit.forecast(10)["median"][-1], 1.05**10 * (y[-1] + 20) - 20, rtol=0.02)


def test_future_coefficients_stay_stable_and_a_passing_peak_fades(rng):
    grid = np.stack([rng.normal(0.9, 0.2, (400, 64)), np.tile(np.eye(64)[-1], (400, 1))], axis=1)
    assert root_limit(grid.mean(axis=0), 1) == 1
    future = FutureCoefficients(grid, 640, 1, 1.0, rng)
    paths = np.stack([future.step() for _ in range(300)], axis=-1)
    assert not unstable(paths, 1).any()
    calm = FutureCoefficients(grid[:, 1:], 640, 0, 1.0, rng)
    peak = np.array([calm.step().mean() for _ in range(100)])
    assert peak[0] > 0.8 and peak[-1] < 0.3


def test_student_noise_is_not_bent_by_floods(rng, tmp_path):
    x = rng.normal(size=400)
    y = 2 * x + 0.3 * rng.standard_t(2.5, 400)
    y[[100, 101, 250]] += 40
    estimator = bw.TimeVaryingTransfer(ar=0, family="student", wavelet="haar", shifts=1)
    with short_chains():
        fit = estimator.fit(x, y, **RUN)
    slope, draws = fit.coefficients().isel(term=0), posterior_of(fit.idata)
    assert_within(slope.estimate, 2, slope.sd)
    assert slope.sd.max() < 0.1 and fit.varies() < 0.5
    assert_within(fit.noise().estimate[0], 0.3, fit.noise().sd[0])

    model = fit.pymc_model
    with interpreted():
        density = model.compile_logp([model["y"]], sum=False)
    found = density(model_values(model, draws.isel(chain=0, draw=0)))[0]
    assert_allclose(found, fit.idata["log_likelihood"]["y"][0, 0], rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bw.load(tmp_path / "fit.nc").noise(), fit.noise())
    assert fit.to_arviz(keep_draws=4)["log_likelihood"]["y"].min() > -30


def test_the_papers_estimate_lies_in_its_band_and_an_intercept_is_said(rng):
    x = rng.normal(size=256)
    y = 30 + lfilter([1], [1, -1.3, 0.4], x + rng.normal(size=256))
    with pytest.warns(bw.SettingWarning, match="intercept was added"):
        fit = bw.TimeVaryingTransfer(method="least_squares", ar=2).fit(x, y, seed=0)
    found = fit.coefficients(prob=0.95)
    assert ((found.lower <= found.estimate) & (found.estimate <= found.upper)).all()


def test_a_small_but_clear_intercept_is_fitted(rng):
    x = rng.normal(size=400)
    y = 0.3 + x + 0.1 * rng.normal(size=400)
    with short_chains():
        fit = bw.TimeVaryingTransfer(ar=0, resolution=0).fit(x, y, **RUN)
    assert_allclose(fit.coefficients().estimate.sel(term="intercept"), 0.3, atol=4 * 0.1 / 20)
