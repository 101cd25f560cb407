"""A first run on real data."""

import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayeswave.core.atomic import replacing
from bayeswave.core.process_settings import caught_warnings
from bayeswave.datasets import nyc_wind
from bayeswave.packet_regression.estimator import PacketRegression
from bayeswave.wind.sector_regression import SectorRegression

_TRAINING_HOURS = 90 * 24


def run_demo(out: Path, seed: int) -> None:
    """Train on 90 days, score the rest of the year, and save a figure and the fit in `out`."""
    matplotlib.use("Agg")
    out.mkdir(parents=True, exist_ok=True)
    wind = nyc_wind()
    x, direction, y = wind["LGA_speed"], wind["LGA_direction"], wind["JFK_speed"].rename("JFK")
    x, y.attrs["units"] = x.rename("LGA"), "m/s"
    training = y.iloc[:_TRAINING_HOURS]
    test = x.notna() & y.notna() & (y.index > training.index[-1])
    print("Fitting JFK's wind to LaGuardia's. The first run also compiles.", file=sys.stderr)
    fit = PacketRegression().fit(x, training, direction, seed=seed)
    sectors = SectorRegression().fit(x, training, direction, seed=seed)
    print(fit.summary())

    scores = {}
    for name, one in (("Bayesian packets", fit), ("12-sector regression", sectors)):
        answer = one.predict(x, direction).to_dataframe()[test]
        with caught_warnings():  # the mean of just these hours is meant, and not that of a year
            mean = one.long_term_mean(x.where(test), direction)
        inside = y[test].between(answer["lower"], answer["upper"])
        scores[name] = {
            "MSE": f"{np.mean((answer['estimate'] - y[test]) ** 2):.3f}",
            "90% intervals cover": f"{inside.mean():.1%}",
            "mean (90% interval)": f"{mean.estimate:.2f} ({mean.lower:.2f} to {mean.upper:.2f})",
        }
    print(f"\nThe other {test.sum():,} hours, whose true mean speed is {y[test].mean():.2f} m/s:")
    print(pd.DataFrame(scores).T.to_string())

    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplot_mosaic("aaa;bcd")
    fortnight = slice(_TRAINING_HOURS, _TRAINING_HOURS + 14 * 24)
    fit.plot(x.iloc[fortnight], direction, y, ax=axes["a"])
    axes["a"].set_title("JFK from LaGuardia: the two weeks after training", loc="left")
    fit.plot_inclusion(ax=axes["b"])
    fit.plot_waveforms(ax=axes["c"])
    fit.plot_distribution(x.iloc[_TRAINING_HOURS:], direction, y, ax=axes["d"])
    with replacing(out / "demo.png") as scratch:
        figure.savefig(scratch, dpi=110, format="png")
    fit.save(out / "fit.nc")
    print(f"\nSaved {out / 'demo.png'} and {out / 'fit.nc'}, which bayeswave.load opens.")
