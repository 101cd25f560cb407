"""Fits that the first release saved with settings other than the defaults answer as they did.

``python -m tests.test_saved_settings`` adds the fits that are missing. Run it with the release
that is to be held to its word, before changing how a setting is read.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeswave as bw
from tests.contract import channels, driven, holed, labelled, noisy_cycles, wind
from tests.test_promises import log_density

FOLDER = Path(__file__).parent / "fixtures" / "format-1-settings"
ROWS = 64


def with_gaps(y):
    return np.where(np.isin(np.arange(len(y)), [9, 30, 31]), np.nan, y)


def cases():
    """Each fit's estimator and data, and the question put to it."""
    y, mast = noisy_cycles(ROWS)["y"], wind(ROWS)
    calms = mast | {"y": np.where(mast["y"] < 4, 0, mast["y"])}
    noise_priors = {"mean": 30, "noise_scale": 1.5, "noise_rows": 4}
    return {
        "forecast-log-scale": (
            bw.Forecaster(period=12, log=True, damping=0.99, priors={"scale": 2.0}),
            {"y": y},
            lambda fit: fit.forecast(5),
        ),
        "forecast-both-scales": (
            bw.Forecaster(period=12, damping=0.99, priors={"scale": 0.5, "drift": 0.1}),
            {"y": with_gaps(y), "x": mast["x"]},
            lambda fit: fit.forecast(x=mast["x"][:5]),
        ),
        **{
            f"shrinkage-{noise}": (
                bw.Shrinkage(noise=noise, wavelet="db2", shifts=1, priors=noise_priors),
                {"y": with_gaps(y)},
                lambda fit: fit.signal(),
            )
            for noise in ("white", "correlated", "changing")
        },
        "packets-calms": (
            bw.PacketRegression(levels=2, harmonics=1, likelihood_weight=0.5, priors={"shape": 9}),
            calms,
            lambda fit: fit.predict(mast["x"], mast["direction"]),
        ),
        "packets-normal": (
            bw.PacketRegression(family="normal", levels=2, causal=True, priors={"sigma": 2}),
            {"x": mast["x"], "y": mast["y"]},
            lambda fit: fit.predict(mast["x"]),
        ),
        "packets-bernoulli": (
            bw.PacketRegression(family="bernoulli", levels=2),
            {"x": mast["x"], "y": mast["y"] > 6},
            lambda fit: fit.predict(mast["x"]),
        ),
        "transfer-changing": (
            bw.TimeVaryingTransfer(
                intercept=True, noise="changing", shifts=1, priors={"variation": 0.5}
            ),
            driven(ROWS),
            lambda fit: fit.coefficients(),
        ),
        "spectrum-scale": (
            bw.LocalSpectrum(levels=2, priors={"scale": 1.5, "roughness": 0.3}),
            channels(ROWS),
            lambda fit: fit.spectrum(),
        ),
        "classifier-weight": (
            bw.DynamicClassifier(levels=2, likelihood_weight=0.5, priors={"slope_sd": 0.5}),
            labelled(ROWS),
            lambda fit: fit.predict(labelled(ROWS)["signals"]),
        ),
        "imputer-scale": (
            bw.Imputer(memory=2, priors={"scale": 1.5, "segment_rows": 50}),
            holed(ROWS),
            lambda fit: fit.imputed(),
        ),
    }


def answers(fit, ask):
    found = ask(fit)
    names = [name for name in ("estimate", "sd", "probability") if name in found]
    numbers = {name: found[name].values.ravel()[:20].tolist() for name in names}
    return numbers | {"log density": log_density(fit)}


@pytest.mark.parametrize("name", cases())
def test_the_fit_answers_as_it_did(name):
    recorded = json.loads((FOLDER / f"{name}.json").read_text())
    estimator, _, ask = cases()[name]
    fit = bw.load(FOLDER / f"{name}.nc")
    assert fit.estimator == estimator
    for quantity, values in answers(fit, ask).items():
        assert_allclose(values, recorded[quantity], rtol=1e-5, err_msg=quantity)


def record():
    FOLDER.mkdir(exist_ok=True)
    for name, (estimator, data, ask) in cases().items():
        if not (FOLDER / f"{name}.nc").exists():
            with warnings.catch_warnings(action="ignore"):
                fit = estimator.fit(**data, seed=1, draws=8, tune=20, chains=2, engine="direct")
            fit.save(FOLDER / f"{name}.nc")
            (FOLDER / f"{name}.json").write_text(json.dumps(answers(fit, ask)) + "\n")


if __name__ == "__main__":
    record()
