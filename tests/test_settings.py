"""Every setting either changes the answer or draws a warning."""

import pickle

import numpy as np
import pytest

import bayeswave as bw
from tests.contract import CASES


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("Shrinkage-bayes", {"alpha": 9}, "alpha has no effect with method='bayes'"),
        ("Shrinkage-bayes", {"priors": {"noise_drift": 1}}, r"priors\['noise_drift'\].*white"),
        ("Shrinkage-sure", {"priors": {"mean": 1}}, "priors has no effect"),
        ("Decomposition-threshold", {"noise": "changing"}, "noise has no effect"),
        ("PacketRegression-stepwise", {"harmonics": 2}, "harmonics has no effect"),
        ("PacketRegression-bayes", {"family": "normal", "shift": 1}, "shift.*family='normal'"),
        ("TimeVaryingTransfer-least_squares", {"rule": "soft"}, "it is for threshold"),
        ("LocalSpectrum-bayes", {"smoothing": 3}, "smoothing has no effect"),
        ("DynamicClassifier-bayes", {"proportion": 0.5}, "proportion has no effect"),
        ("Imputer-bayes", {"backcast": False}, "backcast has no effect"),
        ("Forecaster-arima", {"log": True}, "log has no effect"),
    ],
)
def test_an_ignored_setting_warns_in_fit_alone(tmp_path, name, settings, message):
    case = CASES[name].with_settings(**settings)
    with pytest.warns(bw.SettingWarning, match=message):
        fit = case.fit(case.arguments())
    fit.save(tmp_path / "fit.nc")
    assert bw.load(tmp_path / "fit.nc").estimator == pickle.loads(pickle.dumps(case.estimator))


def test_shrink_warns_of_settings_that_belong_to_the_transform():
    with pytest.warns(bw.SettingWarning, match="wavelet has no effect"):
        bw.shrink(bw.dwt(np.arange(16.0)), wavelet="sym8")


def test_the_forecasters_scale_is_in_the_units_of_y_on_either_scale(rng):
    y = 1000 * np.exp(0.02 * np.arange(120) + 0.03 * rng.normal(size=120))
    default, given = (
        bw.Forecaster(log=True, priors=priors).fit(y, seed=0, engine="direct").forecast(3)
        for priors in (None, {"scale": np.abs(np.diff(y)).mean()})
    )
    np.testing.assert_allclose(given.sd, default.sd, rtol=1e-6)
