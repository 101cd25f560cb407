"""Transfer functions. Parts: accuracy, behaviour, cost. Option: --replicates (100)."""

import warnings

import numpy as np
from harness import in_fresh_process, in_parallel, option, peak_gb, report, run, timed

import bayeswave as bw

EXAMPLES = {1: ("db6", 2), 2: ("db4", 1), 3: ("haar", 1)}
# RMSE of the paper's hard threshold on the seven functions, from an independent program.
BASELINE = np.array([0.057, 0.060, 0.053, 0.099, 0.065, 0.038, 0.045])
# The posterior means that are scored need fewer draws than the default.
RUN = {"engine": "direct", "draws": 200, "tune": 100, "chains": 1}


def scores(method: str, named: bool, seed: int) -> np.ndarray:
    warnings.simplefilter("ignore", bw.ConvergenceWarning)
    found = []
    for example, (wavelet, ar) in EXAMPLES.items():
        x, y, truth = bw.simulate.transfer(example, seed=seed)
        estimator = bw.TimeVaryingTransfer(
            method=method,
            ar=ar,
            wavelet=wavelet if named else None,
            **({} if method == "bayes" else {"bootstrap": 1}),
        )
        answer = estimator.fit(x, y, seed=seed, **RUN).coefficients(prob=0.95)
        true = truth.to_numpy().T
        rmse = np.sqrt(((answer.estimate - true) ** 2).mean("time"))
        found.append([rmse, ((answer.lower <= true) & (true <= answer.upper)).mean("time")])
    return np.hstack(found)


def accuracy() -> None:
    methods = ("least_squares", True), ("threshold", True), ("bayes", True), ("bayes", False)
    for method, named in methods:
        cases = [(method, named, seed) for seed in range(option("replicates", 100))]
        rmse, cover = np.mean(in_parallel(scores, cases), axis=0)
        what = f"`{method}`, " + ("the paper's wavelet" if named else "no wavelet named")
        ratio, each = np.exp(np.mean(np.log(rmse / BASELINE))), ", ".join(f"{r:.3f}" for r in rmse)
        report(f"{what}: RMSE over the baseline's", f"{ratio:.2f} ({each})")
        if method == "bayes":
            spread = f"{cover.mean():.3f} ({cover.min():.2f} to {cover.max():.2f})"
            report(f"{what}: 95% bands cover", spread)


def ramp_and_constant(seed: int) -> list[float]:
    warnings.simplefilter("ignore", bw.ConvergenceWarning)
    x, noise = np.random.default_rng(seed).normal(size=(2, 2048))
    ramp, y = np.linspace(-1, 1, 2048), np.zeros(2048)
    for t in range(1, 2048):
        y[t] = 0.5 * y[t - 1] + ramp[t] * x[t] + noise[t]
    fit = bw.TimeVaryingTransfer().fit(x, y, seed=seed, **RUN)
    squares = (fit.coefficients().estimate.sel(term="x.lag0").to_numpy() - ramp) ** 2
    return [
        squares[np.r_[:102, -102:0]].mean(),
        squares[102:-102].mean(),
        float(fit.varies()[0] > 0.5),
    ]


def behaviour() -> None:
    seeds = [(seed,) for seed in range(option("replicates", 100))]
    outer, middle, called = np.mean(in_parallel(ramp_and_constant, seeds), axis=0)
    report("A ramp: RMSE in the outer 5% over the middle", f"{np.sqrt(outer / middle):.2f}")
    report("Constant coefficients called varying", f"{called:.0%}")


def measure_cost(method: str, rows: int) -> tuple[float, float]:
    x, y, _ = bw.simulate.transfer(1, rows, seed=0)
    bw.TimeVaryingTransfer(method=method, resolution=2).fit(x[:200], y[:200], seed=0)
    estimator = bw.TimeVaryingTransfer(method=method, ar=2)
    return timed(lambda: estimator.fit(x, y, seed=0).coefficients())[0], peak_gb()


def cost() -> None:
    usual, long = (in_fresh_process(measure_cost, "bayes", rows) for rows in (2048, 20480))
    report("Default fit, 2,048 rows", f"{usual[0]:.1f} s")
    report("20,480 rows", f"{long[0] / usual[0]:.1f} times, {long[1]:.2f} GB")
    report("Bootstrap, 2,048 rows", f"{in_fresh_process(measure_cost, 'threshold', 2048)[0]:.1f} s")


if __name__ == "__main__":
    run({"accuracy": accuracy, "behaviour": behaviour, "cost": cost})
