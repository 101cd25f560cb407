"""The `demo` command: the wind at JFK airport, predicted from that at LaGuardia.

It compares a Bayesian packet regression with the customary regression by direction sector.
"""

import sys
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayeswave.core.atomic import replacing
from bayeswave.core.process_settings import caught_warnings
from bayeswave.datasets import nyc_wind
from bayeswave.packet_regression.estimator import PacketRegression
from bayeswave.wind.sector_regression import SectorRegression

# The models are fitted to the first 90 days.
_TRAINING_HOURS = 90 * 24
# The figure shows the predictions for the two weeks that follow.
_PLOTTED_HOURS = 14 * 24


def run_demo(out: Path, seed: int) -> None:
    """Train on 90 days, score the rest of the year, and save a figure and the fit in `out`."""
    matplotlib.use("Agg")
    out.mkdir(parents=True, exist_ok=True)
    wind = nyc_wind()
    x = wind["LGA_speed"].rename("LGA")
    direction = wind["LGA_direction"]
    y = wind["JFK_speed"].rename("JFK")
    y.attrs["units"] = "m/s"
    training = y.iloc[:_TRAINING_HOURS]
    is_test = x.notna() & y.notna() & (y.index > training.index[-1])

    print("Fitting JFK's wind to LaGuardia's. The first run also compiles.", file=sys.stderr)
    packet_fit = PacketRegression().fit(x, training, direction, seed=seed)
    sector_fit = SectorRegression().fit(x, training, direction, seed=seed)
    print(packet_fit.summary())

    scores = {
        "Bayesian packets": _scores(packet_fit, x, direction, y, is_test),
        "12-sector regression": _scores(sector_fit, x, direction, y, is_test),
    }
    true_mean = y[is_test].mean()
    print(f"\nThe other {is_test.sum():,} hours, whose true mean speed is {true_mean:.2f} m/s:")
    print(pd.DataFrame(scores).T.to_string())

    figure = _figure(packet_fit, x, direction, y)
    with replacing(out / "demo.png") as scratch:
        figure.savefig(scratch, dpi=110, format="png")
    packet_fit.save(out / "fit.nc")
    print(f"\nSaved {out / 'demo.png'} and {out / 'fit.nc'}, which bayeswave.load opens.")


def _scores(
    fit: Any, x: pd.Series, direction: pd.Series, y: pd.Series, is_test: pd.Series
) -> dict[str, str]:
    """A fit's mean squared error, coverage and predicted mean over the test hours, as text."""
    predicted = fit.predict(x, direction).to_dataframe()[is_test]
    with caught_warnings():  # the mean of just these hours is wanted, though they are no full year
        mean = fit.long_term_mean(x.where(is_test), direction)
    is_covered = y[is_test].between(predicted["lower"], predicted["upper"])
    return {
        "MSE": f"{np.mean((predicted['estimate'] - y[is_test]) ** 2):.3f}",
        "90% intervals cover": f"{is_covered.mean():.1%}",
        "mean (90% interval)": f"{mean.estimate:.2f} ({mean.lower:.2f} to {mean.upper:.2f})",
    }


def _figure(fit: Any, x: pd.Series, direction: pd.Series, y: pd.Series) -> Figure:
    """Plot the predictions after training, the packets selected, and the distribution of speeds."""
    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplot_mosaic("aaa;bcd")
    fortnight = slice(_TRAINING_HOURS, _TRAINING_HOURS + _PLOTTED_HOURS)
    fit.plot(x.iloc[fortnight], direction, y, ax=axes["a"])
    axes["a"].set_title("JFK from LaGuardia: the two weeks after training", loc="left")
    fit.plot_inclusion(ax=axes["b"])
    fit.plot_waveforms(ax=axes["c"])
    fit.plot_distribution(x.iloc[_TRAINING_HOURS:], direction, y, ax=axes["d"])
    return figure
