"""Steps in noise with outliers."""

import numpy as np
import pandas as pd
import pymc as pm

import bayeswave as bw


def fit(draws: int = 500, seed: int = 0) -> tuple[dict, dict]:
    """Return the estimates and the truth."""
    signal = pd.Series(np.repeat([0.0, 2.0, -1.0, 1.0], 128), pd.date_range("2024", periods=512))
    y = signal + 0.2 * np.random.default_rng(seed).standard_t(2, 512)

    with pm.Model():
        curve = bw.blocks.wavelet_function("signal", y.index, wavelet="haar", resolution=6, scale=1)
        pm.StudentT("y", 3, mu=curve, sigma=pm.HalfNormal("scale"), observed=y, dims="time")
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, random_seed=seed)

    return {"signal": trace.posterior["signal"].mean(("chain", "draw")).to_series()}, {
        "signal": signal
    }


if __name__ == "__main__":
    print(*(found["signal"].iloc[32::64].round(2) for found in fit()), sep="\n")
