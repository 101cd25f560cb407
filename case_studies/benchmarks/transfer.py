"""Transfer functions. Parts: accuracy, behaviour, cost. Option: --replicates (100)."""

import warnings

import numpy as np
from harness import cost_cells, in_fresh_process, in_parallel, option, peak_gb, report, run, timed
from scipy.stats import gmean

import bayeswave as bw

EXAMPLES = {1: ("db6", 2), 2: ("db4", 1), 3: ("haar", 1)}
# Each row's name, method, and whether the paper's wavelet is named. The first is the baseline.
METHODS = {
    "`threshold`, the paper's": ("threshold", True),
    "`least_squares`": ("least_squares", True),
    "`bayes`, with the paper's wavelet": ("bayes", True),
    "`bayes`, with no wavelet named": ("bayes", False),
}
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
    """The seven functions of the three examples. Their errors are joined by a geometric mean."""
    baseline = None
    for name, (method, named) in METHODS.items():
        cases = [(method, named, seed) for seed in range(option("replicates", 100))]
        rmse, cover = np.mean(in_parallel(scores, cases), axis=0)
        baseline = rmse if baseline is None else baseline
        has_bands = method == "bayes"  # the others' bootstrap is cut to one replicate here
        cells = {
            "RMSE": f"{gmean(rmse):.3f}",
            "Over the threshold's": f"{gmean(rmse / baseline):.2f}",
            "95% bands cover": f"{cover.mean():.2f}" if has_bands else "",
            "The least of one function": f"{cover.min():.2f}" if has_bands else "",
        }
        report(name, cells, "Method")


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
    for method, rows in (("bayes", 2048), ("bayes", 20480), ("threshold", 2048)):
        cells = cost_cells(*in_fresh_process(measure_cost, method, rows))
        report(f"`{method}`, {rows:,} rows", cells)


if __name__ == "__main__":
    run({"accuracy": accuracy, "behaviour": behaviour, "cost": cost})
