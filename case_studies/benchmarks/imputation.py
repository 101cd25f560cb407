"""Imputation. Parts: cells, harder, tables, cost, kalman. Options: --replicates, --rows."""

import warnings

import numpy as np
import real_tables
from harness import (
    cost_cells,
    in_fresh_process,
    in_parallel,
    option,
    peak_gb,
    report,
    run,
    timed,
    under,
)

import bayeswave as bw
from bayeswave import metrics

# Published figures: the scaled RMSE in Wilson's thesis (tables 4.4.2 to 4.4.4 and 4.8.2 to 4.8.4).
TEN_PERCENT = {"varma": (1.45, 1.39), "var": (1.04, 1.03), "vma": (1.63, 1.62)}
HARDER = {
    "varma": (1.54, 1.60, 1.70, 2.00, 1.62),
    "var": (1.07, 1.08, 1.11, 1.13, 1.09),
    "vma": (1.71, 1.77, 1.83, 2.13, 1.81),
}
PATTERNS = (("random", 0.2), ("random", 0.3), ("random", 0.4), ("chunks", 0), ("bursts", 0))
RUN = {"engine": "direct", "draws": 150, "tune": 50, "chains": 1}


def score(
    method: str, process: str, pattern: str, share: float, channel: int | None, seed: int
) -> tuple[float, float]:
    warnings.simplefilter("ignore", bw.ConvergenceWarning)
    x, sd = bw.simulate.imputation_process(process, seed=seed)
    hidden = bw.simulate.gaps(x.shape, pattern, share, channel=channel, seed=seed + 10**6)
    found = bw.Imputer(method=method).fit(x.mask(hidden), seed=seed, **RUN).imputed()
    truth = x.where(hidden)
    cover = metrics.coverage(truth, found.lower, found.upper) if "lower" in found else np.nan
    return metrics.rmse(truth / sd, found.estimate.to_numpy() / sd), cover


def averages(cells: list[tuple]) -> np.ndarray:
    replicates = option("replicates", 100)
    scores = in_parallel(score, [(*cell, seed) for cell in cells for seed in range(replicates)])
    return np.reshape(scores, (len(cells), replicates, 2)).mean(axis=1).T


def cells() -> None:
    """A tenth of the rows are missing at random, from all channels or from the first."""
    cases = [(process, channel) for process in TEN_PERCENT for channel in (None, 0)]
    paper = averages([("mvlsw", p, "random", 0.1, c) for p, c in cases])[0]
    bayes, cover = averages([("bayes", p, "random", 0.1, c) for p, c in cases])
    columns = "The thesis (published)", "`mvlsw`", "`bayes`", "Its 90% intervals cover"
    rows = zip(np.ravel(list(TEN_PERCENT.values())), paper, bayes, cover, strict=True)
    for (process, channel), row in zip(cases, rows, strict=True):
        where = {"Gaps in": "all channels" if channel is None else "one channel"}
        report(process, where | under(columns, row), "Process")


def harder() -> None:
    for process, thesis in HARDER.items():
        bayes, cover = averages([("bayes", process, *own, None) for own in PATTERNS])
        columns = "The thesis (published)", "`bayes`", "Its 90% intervals cover"
        for (pattern, share), *row in zip(PATTERNS, thesis, bayes, cover, strict=True):
            gaps = {"Gaps": f"{share:.0%} at random" if share else pattern}
            report(process, gaps | under(columns, row), "Process")


def table_scores(name: str, pattern: str, seed: int) -> list[float]:
    """The MSEs of the fit, of straight lines and of the smoother, in sds; and the coverage."""
    x = real_tables.TABLES[name]()
    hidden = real_tables.hide(x.shape, pattern, seed) & x.notna().to_numpy()
    holed, truth = x.mask(hidden), x.where(hidden)
    with warnings.catch_warnings(action="ignore"):
        found = bw.Imputer().fit(holed, seed=0, cores=1, progress=False).imputed()
    fills = found.estimate, holed.interpolate(limit_direction="both"), real_tables.smoother(holed)
    errors = [metrics.rmse(truth / x.std(), np.asarray(v) / x.std().to_numpy()) for v in fills]
    return [*np.square(errors), metrics.coverage(truth, found.lower, found.upper)]


def tables() -> None:
    """Each pattern of gaps is drawn `--patterns` times, and the errors are pooled."""
    patterns, seeds = ("scattered", "blocks", "outages"), range(option("patterns", 3))
    cases = [(name, p, seed) for name in real_tables.TABLES for p in patterns for seed in seeds]
    scores = np.reshape(in_parallel(table_scores, cases), (-1, len(patterns), len(seeds), 4))
    ours, lines, smoothed, cover = scores.mean(axis=2).transpose(2, 0, 1)
    ratios = np.sqrt(ours / np.minimum(lines, smoothed))
    for name, own, share in zip(real_tables.TABLES, ratios, cover.mean(axis=1), strict=True):
        columns = *map(str.title, patterns), "90% intervals cover"
        report(name, under(columns, [*own, share]), "Table")
    report("RMSE over the better rival's, as a mean", f"{ratios.mean():.2f}")


def measure_cost(method: str, channels: int, rows: int) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    x = np.vstack([bw.simulate.imputation_process(seed=s)[0] for s in range(1 + rows // 512)])[
        :rows
    ]
    x = (
        x
        if channels == 3
        else x @ rng.normal(size=(3, channels)) + rng.normal(size=(rows, channels))
    )
    x[rng.random(x.shape) < 0.1] = np.nan
    bw.Imputer(method=method).fit(x[:100, :2], seed=0).imputed()
    return timed(lambda: bw.Imputer(method=method).fit(x, seed=0).imputed())[0], peak_gb()


def cost() -> None:
    rows = option("rows", 50_000)
    for case in (
        ("mvlsw", 3, 512),
        ("bayes", 3, 512),
        ("bayes", 10, rows // 10),
        ("bayes", 10, rows),
    ):
        cells = cost_cells(*in_fresh_process(measure_cost, *case))
        report("`{}`, {} channels of {:,} rows".format(*case), cells)


def kalman() -> None:
    """Twelve real channels: four measurements at each of New York's three airports."""
    x = real_tables.wide()
    holed = x.mask(real_tables.hide(x.shape, "scattered", 0))
    with warnings.catch_warnings(action="ignore"):
        ours, fit = timed(lambda: bw.Imputer().fit(holed, seed=0), 2)
    theirs, smoothed = timed(lambda: real_tables.smoother(holed), 2)
    truth, sd = x.where(holed.isna()) / x.std(), x.std().to_numpy()
    errors = [metrics.rmse(truth, np.asarray(v) / sd) for v in (fit.imputed().estimate, smoothed)]
    report("Seconds for 12 channels of 1,500 rows", f"{ours:.1f}")
    report("That over the Kalman smoother's time", f"{ours / theirs:.1f}")
    report("RMSE over the smoother's", f"{errors[0] / errors[1]:.2f}")


if __name__ == "__main__":
    run(
        {
            "cells": cells,
            "harder": harder,
            "tables": tables,
            "cost": cost,
            "kalman": kalman,
        }
    )
