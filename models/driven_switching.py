"""A machine is calm or rough, and load makes it likelier to turn rough."""

import numpy as np
import pymc as pm
from scipy import special, stats

import bayeswave as bw


def simulate(rows: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The load, the class, the signal, and the causal wavelet coefficients before each row."""
    load, state, x = rng.normal(size=rows), np.zeros(rows, int), np.zeros(rows)
    for t in range(1, rows):
        leaves = rng.random() < special.expit(-4.5 + [1.5, 0][state[t - 1]] * load[t])
        state[t] = state[t - 1] ^ leaves
        x[t] = [0.8, -0.5][state[t]] * x[t - 1] + rng.normal()
    c = bw.modwt(np.r_[0, x[:-1]], levels=2, boundary="causal")
    return load, state, x, np.vstack([c.detail, c.smooth]).T


def fit(draws: int = 500, seed: int = 0) -> tuple[dict, dict]:
    """Return the estimates and the truth."""
    rng = np.random.default_rng(seed)
    load, state, x, past = simulate(12_000, rng)

    with pm.Model():
        slopes, sigma = pm.Normal("slopes", shape=(2, 3)), pm.HalfNormal("sigma", 2, shape=2)
        pm.Normal("x", (past * slopes[state]).sum(axis=1), sigma[state], observed=x)
        base, push = pm.Normal("base", -4, 2, shape=2), pm.Normal("push", shape=2)
        odds = base[state[:-1]] + push[state[:-1]] * load[1:]
        pm.Bernoulli("leaves", logit_p=odds, observed=np.diff(state) != 0)
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, random_seed=seed)

    # Filter a new signal under the posterior mean.
    mean = {name: values.mean(("chain", "draw")).values for name, values in trace.posterior.items()}
    load, state, x, past = simulate(2000, rng)
    density = stats.norm.pdf(x[:, None], past @ mean["slopes"].T, mean["sigma"])
    belief, found = np.full(2, 0.5), []
    for t in range(len(x)):
        leaving = belief * special.expit(mean["base"] + mean["push"] * load[t])
        belief = (belief - leaving + leaving[::-1]) * density[t]
        belief /= belief.sum()
        found.append(belief.argmax())
    estimates = {"push": mean["push"], "share correct": bw.metrics.share_correct(state, found)}
    return estimates, {"push": np.array([1.5, 0]), "share correct": 1.0}


if __name__ == "__main__":
    print(*fit(), sep="\n")
