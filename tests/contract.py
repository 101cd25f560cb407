"""Every estimator and method, with data for it and a question to put to its fit."""

from collections.abc import Callable
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import pandas as pd

import bayeswave as bw
from bayeswave.shrinkage import weights as shrinkage_weights
from bayeswave.terms import Events, Memory, Packets, Season, Trend
from tests.helpers import short_chains, with_settings_it_uses

QUICK = {"draws": 40, "tune": 20, "chains": 2, "engine": "direct"}


@contextmanager
def _cut_short():
    """Like `short_chains`. A shrinkage's cross-validation would still run full chains."""
    folds = replace(shrinkage_weights._FOLD_SAMPLING, draws=8, tune=8)
    with short_chains(), mock.patch.object(shrinkage_weights, "_FOLD_SAMPLING", folds):
        yield


@dataclass
class Case:
    estimator: object
    data: Callable  # rows -> fit's arguments, as arrays
    ask: Callable  # (fit, arguments, **options) -> a result over time
    gaps: bool = True

    def arguments(self, rows=160, wrap=lambda values: values):
        return {name: wrap(values) for name, values in self.data(rows).items()}

    def with_settings(self, **settings):
        return replace(self, estimator=replace(self.estimator, **settings))

    def fit(self, arguments, **options):
        """A fit from the QUICK chains, unless `draws` is given: those must pass their checks."""
        with nullcontext() if "draws" in options else _cut_short():
            return self.estimator.fit(**arguments, **{**QUICK, "seed": 1, **options})


def stamped(values):
    index = pd.date_range("2021-03-25", periods=len(values), freq="h", tz="Europe/Madrid")
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index)


def wind(rows):
    rng = np.random.default_rng(rows)
    x = 5 * rng.weibull(2, rows) + 2 + np.sin(np.arange(rows) / 9)
    y = rng.gamma(20, (x + np.roll(x, 1)) / 40)
    return {"x": x, "y": y, "direction": rng.uniform(0, 360, rows)}


def predict(fit, arguments, **options):
    return fit.predict(arguments["x"], arguments["direction"], **options)


def cases(estimator, methods, data, ask, gaps=None, **settings):
    return {
        f"{estimator.__name__}-{method}": Case(
            with_settings_it_uses(estimator, method, **settings),
            data,
            ask,
            gaps is None or method in gaps,
        )
        for method in methods
    }


def noisy_cycles(rows):
    time = np.arange(rows)
    noise = np.random.default_rng(rows).normal(size=rows)
    return {"y": 30 + 6 * np.sin(time / 20) + 3 * np.sin(time / 1.9) + noise}


def asking(question):
    return lambda fit, arguments, **options: getattr(fit, question)(**options)


RULES = ["bayes", "ebayes", "bayesthresh", "universal", "sure", "cv"]


def driven(rows):
    x, y, _ = bw.simulate.transfer(3, rows, seed=rows)
    return {"x": x.to_numpy(), "y": y.to_numpy()}


def channels(rows):
    noise = np.random.default_rng(rows).normal(size=(rows, 2))
    noise[:, 1] += np.where(np.arange(rows) < rows // 2, 1, -1) * noise[:, 0]
    return {"x": noise + np.sin(np.arange(rows) / 5)[:, None]}


def labelled(rows):
    return {"signals": channels(rows)["x"], "labels": 1.0 * (np.arange(rows) < rows // 2)}


def classify(fit, arguments, **_):
    return fit.predict(arguments["signals"])


def holed(rows):
    x = channels(rows)["x"]
    x[5::17, 0] = np.nan
    return {"x": x}


def ahead(fit, arguments, **options):
    return fit.forecast(5, **options)


def driven_cycles(rows):
    x = np.random.default_rng([1, rows]).normal(size=rows)
    return {"x": x, "y": noisy_cycles(rows)["y"] + 2 * np.roll(x, 1)}


TERMS = Trend() + Season(12) + Packets(levels=2) + Events() + Memory(levels=1)
CASES = {
    "AdditiveModel-bayes": Case(bw.AdditiveModel(TERMS), driven_cycles, asking("components")),
    **cases(
        bw.Forecaster, ["bayes", "arima", "lsw"], noisy_cycles, ahead, period=12, order=(1, 1, 0)
    ),
    **cases(
        bw.Forecaster, ["wavelet_ann", "tdnn"], noisy_cycles, ahead, [], max_lags=2, max_units=2
    ),
    **cases(bw.Imputer, ["bayes", "mvlsw"], holed, asking("imputed"), period=1, bounds=(-9, None)),
    **cases(
        bw.LocalSpectrum,
        ["bayes", "periodogram"],
        channels,
        asking("coherence"),
        ["bayes"],
        levels=2,
    ),
    **cases(bw.DynamicClassifier, ["bayes", "coherence"], labelled, classify, ["bayes"], window=32),
    **cases(
        bw.TimeVaryingTransfer,
        ["bayes", "least_squares", "threshold"],
        driven,
        asking("coefficients"),
        shifts=1,
        resolution=3,
        bootstrap=40,
    ),
    **cases(bw.Shrinkage, RULES, noisy_cycles, asking("signal"), ["bayes"], shifts=2),
    **cases(bw.Shrinkage, ["fixed"], noisy_cycles, asking("signal"), [], threshold=2.0),
    **cases(
        bw.Decomposition,
        ["bayes", "threshold"],
        noisy_cycles,
        asking("components"),
        ["bayes"],
        log=True,
        shifts=1,
        period=1,
    ),
    "Decomposition-seasonal-bayes": Case(
        bw.Decomposition(period=12, log=True), noisy_cycles, asking("components")
    ),
    **cases(bw.PacketRegression, ["bayes", "stepwise"], wind, predict, levels=3, wavelet="d4"),
    **cases(bw.SectorRegression, ["ols", "robust", "variance_ratio"], wind, predict, sectors=4),
}
BAYESIAN = [name for name in CASES if name.endswith("-bayes")]
