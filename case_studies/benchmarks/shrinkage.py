"""Shrinkage and decomposition. Parts: accuracy, components, cost. Option: --replicates."""

import warnings

import numpy as np
import pandas as pd
import pywt
from harness import in_fresh_process, in_parallel, option, peak_gb, report, run, timed

import bayeswave as bw

# EbayesThresh 1.4-12, posterior mean with fitted scale, sym8, averaged over all shifts; by signal
# and its standard deviation, on 1,024 points with unit noise.
PEER = {
    ("Blocks", 3): 0.204, ("Blocks", 7): 0.212, ("Bumps", 3): 0.202, ("Bumps", 7): 0.238,
    ("HeaviSine", 3): 0.046, ("HeaviSine", 7): 0.069, ("Doppler", 3): 0.092, ("Doppler", 7): 0.099,
}  # fmt: skip


def noisy(name: str, sd: float, seed: int, rows: int = 1024) -> tuple[np.ndarray, np.ndarray]:
    truth = pywt.data.demo_signal(name, rows)
    truth = truth * sd / truth.std()
    return truth, truth + np.random.default_rng(seed).normal(size=rows)


def score(name: str, sd: float, seed: int) -> tuple[float, ...]:
    truth, y = noisy(name, sd, seed)
    with warnings.catch_warnings(record=True) as caught:
        signal = bw.Shrinkage().fit(y, seed=seed, engine="direct").signal()
    covered = (signal.lower <= truth) & (truth <= signal.upper)
    return float(((signal.estimate - truth) ** 2).mean()), float(covered.mean()), len(caught)


def accuracy() -> None:
    replicates = option("replicates", 20)
    scores = in_parallel(score, [(*case, seed) for case in PEER for seed in range(replicates)])
    mse, cover, warned = np.reshape(scores, (len(PEER), replicates, 3)).mean(axis=1).T
    ratios = mse / list(PEER.values())
    for (name, sd), *row in zip(PEER, mse, ratios, cover, strict=True):
        report(
            f"{name}, sd {sd}: MSE, over the peer's, cover",
            "{:.3f}, {:.2f}, {:.2f}".format(*row),
            "≤ 1.10",
        )
    report("MSE over the peer's, geometric mean", f"{np.exp(np.log(ratios).mean()):.2f}", "≤ 0.80")
    report("90% bands cover", f"{cover.mean():.3f}", "0.86 to 0.96")
    report("Fits with a convergence warning", f"{warned.mean():.0%}")


def seasonal_errors(seed: int) -> dict[tuple[str, str], float]:
    from statsmodels.tsa.seasonal import STL

    y, truth = bw.simulate.trend_and_season(seed=seed)
    stl = STL(y, period=12).fit()
    found = {"STL": pd.DataFrame({"trend": stl.trend, "seasonal": stl.seasonal})}
    for method in ("bayes", "threshold"):
        fit = bw.Decomposition(method=method).fit(y, seed=seed, engine="direct")
        found[method] = fit.components().estimate.to_pandas().T
    return {
        (name, part): float(np.sqrt(np.mean((table[part].to_numpy() - truth[part]) ** 2)))
        for name, table in found.items()
        for part in ("trend", "seasonal")
    }


def components() -> None:
    y, truth = bw.simulate.two_cycles()
    for method in ("bayes", "threshold"):
        parts = bw.Decomposition(method=method).fit(y, seed=0).components().estimate
        r = [np.corrcoef(parts.sel(component=part), truth[part])[0, 1] for part in truth]
        report(f"Two cycles, `{method}`: correlations", "{:.4f}, {:.4f}".format(*r), "≥ 0.99")
    seeds = [(seed,) for seed in range(option("replicates", 20))]
    errors = pd.DataFrame(in_parallel(seasonal_errors, seeds)).mean()
    for name in ("bayes", "threshold", "STL"):
        found = f"{errors[name, 'trend']:.2f}, {errors[name, 'seasonal']:.2f}"
        report(f"Changing season with unit noise, {name}: RMSE of trend, season", found)


def measure_cost(method: str, rows: int) -> tuple[float, float]:
    estimator, y = bw.Shrinkage(method=method), noisy("Doppler", 7, 0, rows)[1]
    estimator.fit(y[:128], seed=0)
    return timed(lambda: estimator.fit(y, seed=0).signal())[0], peak_gb()


def cost() -> None:
    for method, rows, target in (("bayes", 1024, "≤ 10 s"), ("ebayes", 2**20, "≤ 2 s, ≤ 1 GB")):
        seconds, memory = in_fresh_process(measure_cost, method, rows)
        report(f"`{method}`, {rows:,} points", f"{seconds:.2f} s, {memory:.2f} GB", target)


if __name__ == "__main__":
    run({"accuracy": accuracy, "components": components, "cost": cost})
