"""Data from each estimator's own model. Each function gives the estimator and its data."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, special, stats

import bayeswave as bw
from bayeswave.shrinkage.kernel import ShrinkageKernel
from tests.calibration.simulation import prior_draws

ROWS = 300
HOURS = pd.date_range("2024", periods=ROWS, freq="h")
NOISES = {
    "gamma": lambda eta, rng: rng.gamma(8, np.exp(eta) / 8),
    "normal": lambda eta, rng: eta + 0.5 * ar1(rng, rng.uniform(0, 0.8)),
    "student": lambda eta, rng: eta + 0.3 * rng.standard_t(rng.uniform(2.5, 10), ROWS),
    "poisson": lambda eta, rng: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda eta, rng: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
    "bernoulli": lambda eta, rng: 1.0 * (rng.random(ROWS) < special.expit(2 * eta - 2)),
}


def ar1(rng, rho, shape=ROWS):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=shape), axis=0)


def regression(family, rng):
    x = pd.Series(ar1(rng, 0.6), HOURS)
    packet = bw.nwpt(x, levels=3, boundary="causal")[rng.integers(14)].to_numpy()
    y = NOISES[family](1 + rng.uniform(0.3, 0.6) * stats.zscore(packet), rng)
    return bw.PacketRegression(family=family, levels=3, causal=True), (x, y)


def shrinkage(rng):
    """A draw from the prior, whose signals are often far denser than real ones."""
    priors = {"mean": 0, "mean_sd": 1, "noise_scale": 1, "noise_rows": 75, "slab_scale": 3}
    y = next(prior_draws(ShrinkageKernel(np.zeros(ROWS), "white", priors, "db2", 0), rng))["y"]
    return bw.Shrinkage(wavelet="db2", shifts=1), (pd.Series(y, HOURS),)


def decomposition(rng):
    return bw.Decomposition(shifts=1), (bw.simulate.trend_and_season(ROWS, seed=rng)[0],)


def transfer(rng):
    x, y, _ = bw.simulate.transfer(int(rng.integers(1, 4)), ROWS, seed=rng)
    return bw.TimeVaryingTransfer(ar=2, shifts=1), (x, y)


def spectrum(rng):
    """A locally stationary Haar process whose levels wax and wane."""
    sd = np.exp(rng.normal(size=(3, 1)) + np.cumsum(rng.normal(0, 0.03, (3, ROWS)), axis=1))
    shocks = sd * rng.normal(size=(3, ROWS))
    x = sum(np.convolve(shocks[j], bw.waveform(j + 1), "same") for j in range(3))
    return bw.LocalSpectrum(levels=3), (x,)


def classifier(rng):
    labels = np.arange(2 * ROWS) // 75 % 2
    x, slopes = np.zeros(2 * ROWS), (rng.uniform(0.3, 0.9), rng.uniform(-0.9, -0.3))
    for t, shock in enumerate(rng.standard_t(8, 2 * ROWS)):
        x[t] = slopes[labels[t]] * x[t - 1] + shock
    return bw.DynamicClassifier(), (x, labels)


def imputer(rng):
    x = ar1(rng, rng.uniform(0, 0.95), (ROWS, 2)) @ rng.normal(size=(2, 2))
    x[ROWS // 2 :] *= rng.uniform(0.5, 2)
    return bw.Imputer(), (pd.DataFrame(x, HOURS).mask(rng.random(x.shape) < 0.1),)


def forecaster(rng):
    """Exponential smoothing's own process, with a drift and a daily season."""
    shocks, time = rng.standard_t(6, ROWS), np.arange(ROWS)
    level = rng.uniform(0.1, 1) * (np.cumsum(shocks) - shocks) + rng.normal(0, 0.03) * time
    y = level + rng.normal() * np.sin(2 * np.pi * time / 24) + shocks
    return bw.Forecaster(), (pd.Series(y, HOURS),)


RIGHT_MODELS = {f"regression-{family}": partial(regression, family) for family in NOISES} | {
    one.__name__: one
    for one in (shrinkage, decomposition, transfer, spectrum, classifier, imputer, forecaster)
}
