"""Saved fits of every kind still open, and give the answers that they gave.

``python -m tests.test_saved_fits`` saves the cases that have no file yet, and never replaces one.
Run it with the code that is to be held to its word, before that code changes.
"""

import json
import re
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayeswave as bw
import bayeswave.loading
from bayeswave.core import storage
from bayeswave.core.stack import as_dataset, pm
from tests.contract import channels, noisy_cycles, wind
from tests.test_promises import log_density

FIXTURES = Path(__file__).parent / "fixtures"
FOLDER = FIXTURES / "format-1-kinds"
RUN = {"seed": 1, "draws": 8, "tune": 20, "chains": 2, "engine": "direct"}
EASTERS = ["2023-04-09", "2024-03-31"]


class Case(NamedTuple):
    """How to make a fit, and the questions that are put to it, by name."""

    make: Callable
    questions: dict[str, Callable]


def noise(rows, seed=0):
    return np.random.default_rng(seed).normal(size=rows)


def dated(values, freq="D", start="2023-01-01", **options):
    index = pd.date_range(start, periods=len(values), freq=freq, **options)
    return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values, index)


def changed(values, rows, new):
    values = np.array(values, dtype=float)
    values[rows] = new
    return values


def fitting(estimator, *data, **named):
    return lambda: estimator.fit(*data, **named, **RUN)


def asking(*names):
    return {name: lambda fit, name=name: getattr(fit, name)() for name in names}


def whole_answer(group):
    return lambda fit: as_dataset(fit.to_arviz(keep_draws=4)[group])


WHOLE = {group: whole_answer(group) for group in ("posterior", "log_likelihood")}


def as_long_series(make):
    """The path of a long series, with its threshold lowered so that the file stays small."""

    def made():
        from bayeswave.additive import chains
        from bayeswave.shrinkage import bayes

        with ExitStack() as stack:
            lowered = partial(bayes.sample_shrinkage, longest=50)
            stack.enter_context(mock.patch.object(bayes, "sample_shrinkage", lowered))
            stack.enter_context(mock.patch.object(chains, "LONG_SERIES_ROWS", 50))
            return make()

    return made


def event_sizes(fit):
    return xr.DataArray(np.r_[1.0, fit.events()["estimate"]])


def forecasts():
    time = np.arange(480)
    level = 100 + noise(80)
    shocked = changed(level + 30 * (time[:80] >= 40), 60, 180)
    peaked = 100 + 200 * (time[:208] % 52 == 50) + 5 * noise(208)
    daylight = np.maximum(0, -np.cos(np.pi * time[:336] / 12)) * (300 + 10 * noise(336))
    days = dated(100 + 3 * noise(450))
    days[EASTERS[0]] -= 40
    x = noise(70, 1)
    sparse = (noise(60) > 0.6) * np.exp(noise(60, 1) + 1)
    uneven_spread = 50 + (noise(96) * np.tile([0.2, 0.2, 3, 3], 24)).cumsum()
    ahead = {"forecast": lambda fit: fit.forecast(12), **WHOLE}
    parts = {"components": lambda fit: fit.components(), "events": event_sizes}
    with_terms = bw.Forecaster(log=True, bounds=(None, 104), terms=bw.terms.Memory(levels=1))
    plans = {
        "outlier-and-shift": (bw.Forecaster(period=1), shocked),
        "doubted-last-row": (bw.Forecaster(period=1), changed(level, -1, 160)),
        "peaks": (bw.Forecaster(period=52, log=False), peaked),
        "nights": (bw.Forecaster(period=24), daylight),
        "spread-by-phase": (bw.Forecaster(period=4, log=False), uneven_spread),
        "holidays": (bw.Forecaster(period=7, log=False, holidays={"Easter": EASTERS}), days),
        "two-histories": (bw.Forecaster(period=12), dated(noisy_cycles(150)["y"], "MS")),
        "counts": (bw.Forecaster(period=4, family="counts"), np.ceil(sparse)),
        "amounts": (bw.Forecaster(period=1), changed(sparse, [7, 8], np.nan)),
    }
    return {
        **{f"forecast-{name}": Case(fitting(*plan), ahead) for name, plan in plans.items()},
        "forecast-terms": Case(
            fitting(with_terms, np.minimum(dated(level[:64] + 4 * x[:64]), 104), dated(x[:64])),
            {"forecast": lambda fit: fit.forecast(x=x[64:]), **parts, **WHOLE},
        ),
        "forecast-learned-power": Case(fitting(bw.Forecaster(period=4), shocked), ahead | parts),
        "forecast-zeros": Case(fitting(bw.Forecaster(period=4), np.ceil(sparse)), ahead | parts),
        "forecast-covariates": Case(
            fitting(bw.Forecaster(period=1), changed(level[:64] + 4 * x[:64], 9, np.nan), x[:64]),
            {"forecast": lambda fit: fit.forecast(x=x[64:]), **WHOLE},
        ),
    }


def shrinkages():
    y = changed(noisy_cycles(64)["y"], [9, 30, 31], np.nan)
    smooth = np.sin(np.arange(64) / 12) + 0.3 * noise(64)
    counts = np.random.default_rng(0).poisson(np.repeat([2.0, 12.0], 32))
    times = np.sort(np.random.default_rng(0).uniform(0, 10, 64).round(1))
    tone = 9 * np.sin(2.2 * np.arange(64)) + noise(64)
    one_basis = partial(bw.Shrinkage, wavelet="db2", shifts=1)
    signal = asking("signal", "noise") | WHOLE
    between = {"between": lambda fit: fit.signal(at=[0.05, 4.44, 9.5])}
    return {
        "shrinkage-poisson": Case(fitting(one_basis(family="poisson"), counts), signal),
        "shrinkage-student": Case(fitting(one_basis(family="student"), y), signal),
        "shrinkage-spline": Case(fitting(bw.Shrinkage(shifts=1), smooth), signal),
        "shrinkage-spline-student": Case(
            fitting(bw.Shrinkage(shifts=1, family="student", noise="correlated"), smooth), signal
        ),
        "shrinkage-uneven": Case(
            fitting(bw.Shrinkage(shifts=1), pd.Series(smooth, times)), signal | between
        ),
        "shrinkage-of-terms": Case(
            fitting(bw.Shrinkage(shifts=1, noise="changing"), pd.Series(smooth, times)),
            signal | between,
        ),
        "shrinkage-of-terms-student": Case(
            fitting(one_basis(family="student", noise="changing"), y), signal
        ),
        "shrinkage-of-terms-with-memory": Case(
            fitting(bw.Shrinkage(family="student", noise="correlated"), smooth), signal
        ),
        "shrinkage-packets": Case(fitting(bw.Shrinkage(shifts=1), tone), signal),
        "shrinkage-causal": Case(fitting(bw.Shrinkage(causal=True), y), asking("signal", "noise")),
        "shrinkage-long": Case(as_long_series(fitting(one_basis(), y)), signal),
    }


def decompositions():
    time = np.arange(96)
    y = 30 + 4 * (time >= 50) + 3 * np.sin(np.pi * time / 6) + (time % 4 == 0) + 0.3 * noise(96)
    parts = asking("components", "seasons", "seasonally_adjusted", "cycles", "scalogram") | WHOLE
    untidy = dated(changed(y, [9, 30, 31, 70], [np.nan, np.nan, np.nan, 50]), "h", tz="Asia/Tokyo")
    return {
        "decomposition-two-periods": Case(fitting(bw.Decomposition(period=(4, 12)), untidy), parts),
        "decomposition-white": Case(
            fitting(bw.Decomposition(period=12, noise="white", trend_degree=1), y), parts
        ),
        "decomposition-of-terms": Case(fitting(bw.Decomposition(period=(4, 12)), untidy), parts),
        "decomposition-long": Case(as_long_series(fitting(bw.Decomposition(period=12), y)), parts),
    }


def additive_models():
    t, x = bw.terms, dated(noise(100, 1)).rename("price")
    y = np.round(np.exp(2 + 0.3 * x[:96] + 0.2 * noise(96)))
    every = t.Trend() + t.Season("week") + t.Wavelet(levels=2) + t.Events() + t.Memory()
    every += t.Linear() + t.Packets(levels=2) + t.Varying(levels=2) + t.Holidays(["2023-02-01"])
    asked = asking("components", "coefficients", "noise")
    scaled = bw.AdditiveModel(
        t.Linear(), family="student", scale=t.Wavelet(), log=True, bounds=(1, None)
    )
    return {
        "additive-every-term": Case(
            fitting(bw.AdditiveModel(every, family="poisson"), y, x), asked
        ),
        "additive-scale": Case(fitting(scaled, y, x), asked),
    }


def panels():
    t, price = bw.terms, dated(noise(40, 1), "MS").rename("price")
    y = dated(np.round(np.exp([2, 4, 0] + 0.3 * noise((36, 3))) - [0, 0, 0.4]), "MS")
    y = y.set_axis(["new", "large", "rare"], axis=1).mask(
        np.outer(np.arange(36) < 20, [1, 0, 0]) > 0
    )
    shocked = dated(100 + noise((36, 3)) - 40 * (np.arange(36)[:, None] >= 20), "MS")
    terms = t.Trend() + t.Season("year", shared=True) + t.Linear() + t.Memory(levels=1)
    asked = asking("components") | {"forecast": lambda fit: fit.forecast(4, price)}
    return {
        "additive-several": Case(fitting(bw.AdditiveModel(terms), y, price), asked),
        "forecast-several": Case(fitting(bw.Forecaster(), y, price), asked),
        "forecast-several-with-a-shock": Case(
            fitting(bw.Forecaster(), shocked, price), asked | {"events": event_sizes}
        ),
    }


def regressions():
    mast = wind(600)
    x, y, direction = (dated(mast[name], "h") for name in ("x", "y", "direction"))
    short, packets = wind(64), bw.nwpt(wind(64)["x"], levels=2, boundary="causal")
    regression = partial(bw.PacketRegression, levels=2)
    predicted = {"predict": lambda fit: fit.predict(short["x"])}
    edited = regression(family="normal", priors={"sigma": pm.HalfNormal.dist(2)})
    return {
        "packets-wind": Case(
            fitting(regression(), x, y[:520], direction),
            {
                "predict": lambda fit: fit.predict(x, direction),
                "long_term_mean": lambda fit: fit.long_term_mean(x, direction),
            },
        ),
        **{
            f"packets-{family}": Case(
                fitting(regression(family=family), short["x"], np.round(short["y"])), predicted
            )
            for family in ("student", "poisson", "negative_binomial")
        },
        "packets-coefficients": Case(
            fitting(bw.PacketRegression(family="normal"), packets, short["y"]),
            {"predict": lambda fit: fit.predict(packets)},
        ),
        "packets-memory": Case(
            fitting(regression(family="normal"), short["x"], short["y"]), predicted
        ),
        "packets-edited": Case(fitting(edited, short["x"], short["y"]), predicted),
    }


def tables():
    table = dated(np.exp(1.5 * noise(240)), "h").to_frame("skewed")
    table["floored"] = np.maximum(noise(240, 1), 0)
    table["direction"] = (40 * noise(240, 2).cumsum()) % 360
    table = table.mask(noise(table.shape, 3) > 1.8)
    labels = np.tile(np.repeat([0, 1], 32), 4)
    with_a_meter = table.assign(meter=changed(np.cumsum(noise(len(table)) ** 2), [9, 10], np.nan))
    signals = channels(256)["x"] * (1 + labels[:, None]) + labels[:, None]
    classified = {
        "predict": lambda fit: fit.predict(signals[:80]),
        "novelty": lambda fit: fit.novelty(signals[:80]),
    }
    streamed = {"update": lambda stream: xr.DataArray(stream.update(signals[:80]))}

    def stream(estimator):
        running = fitting(estimator, signals, labels)().stream(3)
        running.update(signals[:50])
        return running

    return {
        "imputer-links": Case(
            fitting(bw.Imputer(circular=["direction"]), table), asking("imputed")
        ),
        "imputer-baselines": Case(
            fitting(bw.Imputer(circular=["direction"], period=24), with_a_meter), asking("imputed")
        ),
        "classifier-all-evidence": Case(
            fitting(bw.DynamicClassifier(levels=2), signals, labels), classified
        ),
        "classifier-level-and-spectrum": Case(
            fitting(
                bw.DynamicClassifier(levels=2, evidence=("level", "spectrum")), signals, labels
            ),
            classified,
        ),
        "stream-bayes": Case(partial(stream, bw.DynamicClassifier(levels=2)), streamed),
        "stream-coherence": Case(
            partial(stream, bw.DynamicClassifier(method="coherence", window=16)), streamed
        ),
    }


CASES = forecasts() | shrinkages() | decompositions() | additive_models() | regressions() | tables()
CASES |= panels()


def answers(fit, case):
    """Twenty evenly spaced entries of each part of each answer, with None for NaN."""
    found = {}
    for question, ask in case.questions.items():
        with warnings.catch_warnings(action="ignore", category=bw.DataWarning):
            answer = ask(fit)
        parts = answer.data_vars if isinstance(answer, xr.Dataset) else {"values": answer}
        for name, part in parts.items():
            if part.dtype.kind in "bif":
                values = part.to_numpy().astype(float).ravel()
                some = values[np.unique(np.linspace(0, len(values) - 1, 20).astype(int))]
                found[f"{question} {name}"] = [None if np.isnan(v) else v for v in some.tolist()]
    return found


def has_its_model(name):
    """An edited model is not saved, nor are the draws of a long shrinkage's variables."""
    without = "packets-edited", "shrinkage-long", "shrinkage-causal"
    return not name.startswith("stream") and name not in without


@pytest.mark.parametrize("name", CASES)
def test_the_fit_answers_as_it_did(name):
    recorded = json.loads((FOLDER / f"{name}.json").read_text())
    fit = bw.load(FOLDER / f"{name}.nc")
    assert repr(fit)
    if has_its_model(name):
        assert log_density(fit) == pytest.approx(recorded.pop("log density"), abs=0.01)
    found = answers(fit, CASES[name])
    for quantity, values in recorded.items():
        expected = np.array(values, dtype=float)
        rounding = 1e-9 * np.nanmax(np.abs(expected))
        assert_allclose(
            np.array(found[quantity], dtype=float), expected, 1e-5, rounding, err_msg=quantity
        )


def test_a_released_member_without_stored_draws_is_sampled_under_the_present_model():
    fit = bw.load(FOLDER / "shrinkage-student.nc")
    other = {"wavelet": "haar", "shift": 0}
    mixture = replace(fit.mixture, settings=[*fit.mixture.settings, other], thins=[1, 1])
    fit = replace(fit, mixture=replace(mixture, weights=np.array([0.7, 0.3])))
    for member in fit.members:
        assert {v.name for v in member.pymc_model.free_RVs} <= set(member.idata["posterior"])


def test_every_storable_class_is_in_some_fixture():
    saved = set()
    for path in FIXTURES.glob("*/*.nc"):
        with h5netcdf.File(path) as file:
            saved.update(re.findall(r'"class": "(\w+)"', file["manifest"][...].tobytes().decode()))
    saved = {storage._RENAMED_CLASSES.get(name, name) for name in saved}
    assert set(storage._CLASSES) - saved == set()


def record():
    FOLDER.mkdir(exist_ok=True)
    for name, case in CASES.items():
        path = FOLDER / f"{name}.nc"
        if not path.exists():
            with warnings.catch_warnings(action="ignore"):
                case.make().save(path)
            found = answers(bw.load(path), case)
            if has_its_model(name):
                found["log density"] = log_density(bw.load(path))
            path.with_suffix(".json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    record()
