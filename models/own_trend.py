"""Growth towards a ceiling, with deviations predicted from their causal wavelet coefficients."""

import numpy as np
import pymc as pm
from scipy import signal, special

import bayeswave as bw


def fit(draws: int = 500, seed: int = 0) -> tuple[dict, dict]:
    """Return the estimates and the truth."""
    rng, time = np.random.default_rng(seed), np.arange(240)
    curve = 10 * special.expit((time - 110) / 25)
    y = (curve + signal.lfilter([1], [1, -0.6], rng.normal(0, 0.08, 240)))[:200]

    with pm.Model(coords={"time": time}):
        ceiling, middle = pm.LogNormal("ceiling", 2.3, 0.5), pm.Normal("middle", 100, 30)
        trend = ceiling * pm.math.sigmoid((time - middle) / pm.LogNormal("width", 3, 0.5))
        trend = pm.Deterministic("trend", trend, dims="time")
        # The transform sits inside the model, so gradients reach the trend through it.
        detail, smooth = bw.blocks.modwt(y - trend[:200], levels=2, boundary="causal")
        weights = pm.Normal("weights", 0, 0.5, shape=3)
        pull = weights[:2] @ detail + weights[2] * smooth
        pm.Normal("y", trend[1:200] + pull[:-1], pm.HalfNormal("sigma", 0.5), observed=y[1:])
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, random_seed=seed)

    # One path for each draw, over the 40 rows that the model has not seen.
    trend, weights, sigma = (
        np.concatenate(trace.posterior[name]) for name in ("trend", "weights", "sigma")
    )
    taps = [np.resize(np.r_[bw.waveform(*node), 0, 0], 4) for node in ((1, 1), (2, 1), (2, 0))]
    rest = list((y - trend[:, :200]).T)
    for _ in range(40):
        rest.append(np.sum((weights @ taps).T * rest[:-5:-1], axis=0) + rng.normal(0, sigma))
    paths = trend[:, 200:] + np.transpose(rest[200:])
    return {"forecast": paths.mean(axis=0)}, {"forecast": curve[200:]}


if __name__ == "__main__":
    print(*(found["forecast"][::8].round(2) for found in fit()), sep="\n")
