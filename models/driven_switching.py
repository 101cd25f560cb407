"""A machine is calm or rough, and load makes it likelier to turn rough. Few rows have a label."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import bayeswave as bw


def simulate(rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The load, the class and the signal."""
    load, state, x = rng.normal(size=rows), np.zeros(rows, int), np.zeros(rows)
    for t in range(1, rows):
        leaves = rng.random() < special.expit(-3.5 + [1.5, 0][state[t - 1]] * load[t])
        state[t] = state[t - 1] ^ leaves
        x[t] = [0.8, -0.5][state[t]] * x[t - 1] + rng.normal()
    return load, state, x


def fit(draws: int = 500, seed: int = 0) -> tuple[dict, dict]:
    """Return the estimates and the truth."""
    load, state, x = simulate(6000, np.random.default_rng(seed))
    truth = pd.Series(np.array(["calm", "rough"])[state])
    labels = truth.where(truth.index % 10 == 0)

    with pm.Model():
        # Each class predicts a row from the causal wavelet coefficients of the rows before it.
        detail, smooth = bw.blocks.modwt(np.r_[0, x[:-1]], levels=2, boundary="causal")
        mean = pt.concatenate([detail, smooth[None]]).T @ pm.Normal("slopes", shape=(3, 2))
        densities = pm.logp(pm.Normal.dist(mean, pm.HalfNormal("sigma", 2, shape=2)), x[:, None])
        odds = pm.Normal("base", -4, 2, shape=2) + pm.Normal("push", shape=2) * load[:, None]
        leaving = pm.math.sigmoid(odds)[:, :, None]
        transition = pt.where(np.eye(2), 1 - leaving, leaving)
        bw.blocks.markov_classes("state", densities, transition, labels)
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, random_seed=seed)

    found = bw.blocks.class_probabilities(trace, "state").idxmax("label").to_series()
    push = trace.posterior["push"].mean(("chain", "draw"))
    estimates = {"push": push, "share correct": (found == truth).mean()}
    return estimates, {"push": np.array([1.5, 0]), "share correct": 1.0}


if __name__ == "__main__":
    print(*fit(), sep="\n")
