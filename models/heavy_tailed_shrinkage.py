"""Steps in noise with outliers. A Student-t is a normal whose precision varies from row to row."""

import numpy as np
import pymc as pm

import bayeswave as bw


def fit(draws: int = 500, seed: int = 0) -> tuple[dict, dict]:
    """Return the estimates and the truth."""
    rng = np.random.default_rng(seed)
    signal = np.repeat([0.0, 2.0, -1.0, 1.0], 128)
    y = signal + 0.2 * rng.standard_t(2, 512)

    with pm.Model():
        curve = bw.blocks.wavelet_function("signal", 512, wavelet="haar", resolution=6, scale=1.0)
        sigma = pm.HalfNormal("scale", 1) / pm.math.sqrt(pm.Gamma("precision", 1.5, 1.5, shape=512))
        pm.Normal("y", curve, sigma, observed=y)
        step = bw.blocks.wavelet_function_step("signal", y, sigma=sigma)
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, step=step, random_seed=seed)

    return {"signal": trace.posterior["signal"].mean(("chain", "draw")).values}, {"signal": signal}


if __name__ == "__main__":
    print(*(values["signal"][32::64].round(2) for values in fit()), sep="\n")
