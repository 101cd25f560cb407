"""A check is quiet on a right model, and on a wrong one gives a remedy that works."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.inference.checks import season
from tests.helpers import FALSE_ALARM, short_chains
from tests.right_models import HOURS, RIGHT_MODELS, ROWS, ar1

RUN = {"seed": 0, "draws": 60, "tune": 40, "chains": 1, "engine": "direct"}
rng = np.random.default_rng(0)
X, NOISE = (pd.Series(values, HOURS) for values in rng.normal(size=(2, ROWS)))
MEMORY, TIME = ar1(rng, 0.9), np.arange(ROWS)
DAY, SPIKE = np.sin(2 * np.pi * TIME / 24), 25.0 * (TIME == 100)
WITH_DAY = pd.DataFrame({"x": X, "sin": DAY, "cos": np.cos(2 * np.pi * TIME / 24)})
GROWING, SAW = NOISE * np.exp(3 * TIME / ROWS), 3.0 * (TIME % 7)
CALMS = np.maximum(NOISE, 0).mask(TIME % 9 == 4)
COUNTS = rng.negative_binomial(1, 1 / (1 + np.exp(2.5 + X / 2)))
REGRESSION = bw.PacketRegression(family="normal", levels=2)
TRANSFER = bw.TimeVaryingTransfer(ar=0, shifts=1, resolution=2)
SHRINKAGE = bw.Shrinkage(wavelet="sym4", shifts=1, noise="white")
# The check; an estimator and data that fail it; words of the remedy; settings or data that pass.
WRONG = [
    (
        "memory",
        replace(REGRESSION, likelihood_weight=1),
        (X, X + MEMORY),
        "likelihood_weight",
        {"likelihood_weight": None},
    ),
    ("season", REGRESSION, (X, X + NOISE + DAY), "24", (WITH_DAY, X + NOISE + DAY)),
    ("outliers", REGRESSION, (X, X + NOISE + SPIKE), "student", {"family": "student"}),
    (
        "coverage",
        replace(REGRESSION, family="poisson"),
        (X, COUNTS),
        "negative_binomial",
        {"family": "negative_binomial"},
    ),
    ("variance by level", REGRESSION, (X, np.exp(X + NOISE / 3)), "gamma", {"family": "gamma"}),
    ("skill", REGRESSION, (X, NOISE), "another x", (X, X + NOISE)),
    ("memory", TRANSFER, (X, X + 3 * MEMORY), "ar to 1", {"ar": 1, "lags": 1}),
    ("missed lag", TRANSFER, (X, 2 * X.shift(5) + NOISE), r"lags=\[0, 5\]", {"lags": [0, 5]}),
    ("changing variance", TRANSFER, (X, X + GROWING), "changing", {"noise": "changing"}),
    ("correlated noise", SHRINKAGE, (MEMORY,), "correlated", {"noise": "correlated"}),
    ("changing variance", SHRINKAGE, (GROWING,), "changing", {"noise": "changing"}),
    (
        "changing variance",
        bw.Decomposition(shifts=1, period=1, noise="white"),
        (GROWING,),
        "changing",
        {"noise": "changing"},
    ),
    (
        "season",
        bw.Decomposition(period=24),
        (5 * DAY + SAW + NOISE,),
        r"24, 7",
        {"period": [24, 7]},
    ),
    (
        "power by level",
        bw.LocalSpectrum(wavelet="haar", levels=4),
        (20 * np.sin(TIME / 3) + NOISE,),
        "sym8",
        {"wavelet": "sym8"},
    ),
    (
        "skill",
        bw.DynamicClassifier(),
        (X, TIME // 10 % 2),
        "labels line up",
        (X * (1 + 4 * (TIME // 30 % 2)), TIME // 30 % 2),
    ),
    ("negative values", bw.Imputer(bounds=(None, None)), (CALMS,), "bounds", {"bounds": (0, None)}),
    (
        "season",
        bw.Imputer(period=1, memory=1),
        ((SAW + NOISE).mask(TIME % 9 == 4),),
        "period=7",
        {"period": 7},
    ),
    ("season", bw.Forecaster(period=1), (SAW + NOISE.to_numpy(),), "period=7", {"period": 7}),
    (
        "last row",
        bw.Forecaster(),
        (NOISE + 25 * (TIME == ROWS - 1),),
        "NaN",
        (NOISE.mask(TIME == ROWS - 1),),
    ),
]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayeswave.ConvergenceWarning")
@pytest.mark.parametrize(
    ("check", "estimator", "data", "words", "remedy"),
    WRONG,
    ids=[f"{type(w[1]).__name__}-{w[0]}" for w in WRONG],
)
def test_a_wrong_model_warns_once_and_its_remedy_works(check, estimator, data, words, remedy):
    with pytest.warns(bw.DataWarning, match=words) as caught:
        fit = estimator.fit(*data, **RUN)
    assert sum(issubclass(w.category, bw.DataWarning) for w in caught) == 1
    row = fit.check().loc[check]
    assert not row["ok"]
    assert any(row["remedy"] in finding for finding in fit.summary().findings)
    estimator, data = (
        (replace(estimator, **remedy), data) if isinstance(remedy, dict) else (estimator, remedy)
    )
    assert estimator.fit(*data, **RUN).check()["ok"].all()


@pytest.mark.long
def test_right_models_seldom_fail():
    """`python checks.py` among the benchmarks measures each estimator's own rate."""
    failed = []
    for seed, simulate in enumerate(2 * list(RIGHT_MODELS.values())):
        estimator, data = simulate(np.random.default_rng(seed))
        with short_chains():
            failed.append(not estimator.fit(*data, **RUN).check()["ok"].all())
    assert sum(failed) <= stats.binom.isf(FALSE_ALARM, len(failed), 0.05)


def test_refits_that_are_scored_anyway_do_not_warn():
    with warnings.catch_warnings(action="ignore", category=bw.ConvergenceWarning):
        table = TRANSFER.compare(X, X + 3 * MEMORY, [(0, 0), (1, 1)], **RUN)
    assert table.index[0][0] == 1


def test_memory_neither_hides_a_weekly_cycle_nor_passes_for_one():
    memory = lfilter([0.44], [1, -0.9], np.random.default_rng(0).normal(size=(100, 270)))
    weekend = 1.5 * (np.arange(270) % 7 >= 5)
    assert not any(season(row + weekend, [7], "").ok for row in memory[:10])
    # A false alarm is meant to come once in 500 fits, so three in 100 have a chance of 0.001.
    assert sum(not season(row, [7], "").ok for row in memory) < 3
