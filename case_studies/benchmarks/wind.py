"""Packet regression on the New York airports. Parts: accuracy, cost, mixing."""

import warnings

import numpy as np
import pandas as pd
from harness import cost_cells, in_fresh_process, in_parallel, peak_gb, report, run, timed

import bayeswave as bw

PAIRS = (("JFK", "LGA"), ("EWR", "JFK"), ("LGA", "EWR"))
BLOCK = 2160


def pair(target: str, reference: str) -> tuple[pd.Series, pd.Series, pd.Series]:
    wind = bw.datasets.nyc_wind()
    return wind[f"{reference}_speed"], wind[f"{target}_speed"], wind[f"{reference}_direction"]


def score(target: str, reference: str, block: int) -> dict[str, float]:
    """Train on one block, and score the other hours at which both speeds were measured."""
    x, y, direction = pair(target, reference)
    training = y.iloc[block * BLOCK : (block + 1) * BLOCK]
    test = x.notna() & y.notna() & ~y.index.isin(training.index)
    fit = bw.PacketRegression().fit(x, training, direction, seed=block, engine="direct")
    others = bw.SectorRegression(), bw.PacketRegression(method="stepwise")
    fits = fit, *(other.fit(x, training, direction, seed=0) for other in others)
    answers = [one.predict(x, direction).to_dataframe()[test] for one in fits]
    ours, sectors, stepwise = (((a.estimate - y[test]) ** 2).mean() for a in answers)
    mean = fit.long_term_mean(x.where(test), direction)
    return {
        "ratio": ours / sectors,
        "stepwise": stepwise / sectors,
        "cover": y[test].between(answers[0].lower, answers[0].upper).mean(),
        "mean covered": float(mean.lower <= y[test].mean() <= mean.upper),
        "half-width": float((mean.upper - mean.lower) / 2 / mean.estimate),
        "r_hat": fit.diagnostics().r_hat.max(),
    }


def accuracy() -> None:
    rows = pd.DataFrame(in_parallel(score, [(*p, block) for p in PAIRS for block in range(4)]))
    report("MSE over that of 12-sector least squares", f"{rows.ratio.mean():.3f}")
    for (target, reference), own in zip(PAIRS, rows.ratio.to_numpy().reshape(3, 4), strict=True):
        report(f"The same for {target} from {reference} alone", f"{own.mean():.3f}")
    report("The same for the paper's `stepwise`, as a median", f"{rows.stepwise.median():.2f}")
    report("Hourly 90% intervals cover", f"{rows.cover.mean():.3f}")
    report("Long-term 90% intervals that cover, of 12", f"{rows['mean covered'].sum():.0f}")
    report("Their mean half-width", f"{rows['half-width'].mean():.1%}")
    report("Largest R-hat of the 12 fits", f"{rows.r_hat.max():.3f}")


def measure_cost() -> tuple[float, ...]:
    x, y, direction = pair(*PAIRS[0])
    bw.PacketRegression(levels=2).fit(x, y[:500], direction, seed=0).summary()
    fitting, fit = timed(lambda: bw.PacketRegression().fit(x, y[:BLOCK], direction, seed=0))
    fit_memory = peak_gb()
    hours = pd.date_range("2000", periods=20 * 8766, freq="h", tz="UTC")
    long = [pd.Series(np.resize(series, len(hours)), hours) for series in (x, direction)]
    predicting, averaging = (
        timed(lambda f=f: f(*long))[0] for f in (fit.predict, fit.long_term_mean)
    )
    return fitting, fit_memory, predicting, averaging, peak_gb()


def cost() -> None:
    fitting, fit_memory, predicting, averaging, memory = in_fresh_process(measure_cost)
    report("A default fit to 2,160 hours", cost_cells(fitting, fit_memory))
    report("Predicting 20 years of hours", cost_cells(predicting, memory))
    report("Their long-term mean", cost_cells(averaging, memory))


def mixing() -> None:
    """Effective draws a second of the slowest of: the predictor at 24 rows, shape, model size."""
    from dataclasses import replace

    import pymc as pm

    x, y, _ = pair(*PAIRS[0])
    for weight in (1.0, None):
        estimator = bw.PacketRegression(levels=9, causal=True, likelihood_weight=weight)
        estimator.fit(x[:600], y[:512], seed=1)
        seconds, fit = timed(lambda e=estimator: e.fit(x[:600], y[:512], seed=0))
        ours = fit.diagnostics().ess.min() / seconds
        with fit.pymc_model, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            trace = pm.sample(
                100, tune=50, chains=2, cores=1, random_seed=0, progressbar=False,
                compute_convergence_checks=False,
            )  # fmt: skip
        draws = trace.posterior.to_dataset() if hasattr(trace, "children") else trace.posterior
        # PyMC's time leaves out its compilation, while ours counts the whole fit.
        theirs = replace(fit, posterior=draws).diagnostics().ess.min() / draws.sampling_time
        cells = {
            "Our effective draws a second": f"{ours:.0f}",
            "Those of PyMC's steps": f"{theirs:.3f}",
            "Ratio": f"{ours / theirs:,.0f}",
        }
        report("Untempered" if weight else "Tempered", cells, "1,022 packets")


if __name__ == "__main__":
    run({"accuracy": accuracy, "cost": cost, "mixing": mixing})
