"""AutoETS with MinT reconciliation, on a panel from standard input. It runs where peer.py does."""

import json
import sys

import numpy as np
from hierarchicalforecast.methods import MinTrace
from statsforecast.models import AutoETS

if __name__ == "__main__":
    values, summing, period, horizon = json.load(sys.stdin)
    summing = np.array(summing, dtype=float)  # over (sum or series, series), with the series last
    every = summing @ np.array(values)
    model = AutoETS(season_length=period)
    found = [model.forecast(y, horizon, level=[68.27], fitted=True) for y in every]
    mean, fitted = (np.array([own[key] for own in found]) for key in ("mean", "fitted"))
    sds = np.array([own["hi-68.27"] - own["mean"] for own in found])
    reconciler = MinTrace("mint_shrink").fit(
        summing, mean, y_insample=every, y_hat_insample=fitted, sigmah=sds,
        intervals_method="normality", num_samples=800, seed=0,
    )  # fmt: skip
    json.dump(reconciler.sample(800).tolist(), sys.stdout)
