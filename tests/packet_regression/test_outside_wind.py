"""Packet regression of targets that are no wind."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.inference.checks import unchecked
from tests.helpers import short_chains

RUN = {"seed": 0, "draws": 100, "cores": 1}
DAYS = pd.date_range("2010", periods=1500)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


def test_rain_that_matters_more_in_winter(rng):
    rain = pd.Series(rng.gamma(0.5, 4, 1500), DAYS, name="rain")
    effect = 0.8 + 0.4 * np.cos(2 * np.pi * DAYS.day_of_year.to_numpy() / 365.25)
    truth = 2 + effect * rain.rolling(8, min_periods=1).mean()
    flow = truth + 0.16 * lfilter([1], [1, -0.6], rng.normal(size=1500))
    with short_chains():
        fit = bw.PacketRegression(family="normal", causal=True).fit(rain, flow[:1100], **RUN)
    # One effect for all seasons would leave an error of 0.28.
    assert rms((fit.predict(rain).estimate - truth.to_numpy())[1100:]) < 0.1
    assert fit.packets().inclusion.sel(packet="rain*year.cos1[3,0].trailing") > 0.9


def test_the_packets_reach_as_far_as_the_target_remembers(rng):
    rain = rng.normal(size=3000)
    truth = lfilter(np.ones(128) / 128**0.5, [1], rain)
    with short_chains():
        fit = bw.PacketRegression(family="normal", causal=True)
        fit = fit.fit(rain, (truth + 0.2 * rng.normal(size=3000))[:2000], **RUN)
    assert rms((fit.predict(rain).estimate - truth)[2000:]) < 0.1


def test_a_steady_river_is_no_iced_anemometer_and_a_cloudburst_no_fault(rng):
    rain = pd.Series(rng.gamma(0.5, 4, 400), DAYS[:400], name="rain")
    rain.iloc[50] = 200.0
    flow = (5 * np.exp(lfilter([0.01], [1, -0.9], rain) + rng.normal(0, 0.05, 400))).round(2)
    flow[200:230] = 4.41
    with short_chains(), unchecked():
        fit = bw.PacketRegression(causal=True, levels=3).fit(rain, flow, **RUN)
    assert len(fit.records.rows) == 400
    assert not any("family='gamma'" in check.remedy for check in fit._checks)
