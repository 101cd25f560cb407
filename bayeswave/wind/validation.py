"""Blocked cross-validation of a regression over its campaign, beside two baselines."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.typing import Array
from bayeswave.packet_regression.records import Records
from bayeswave.wind.sector_lines import classes_of, fit_lines, predict_from_lines

# The number of sectors of the baseline, which is the default of `SectorRegression`.
_BASELINE_SECTORS = 12
# Each refit must have at least this many training rows.
_MIN_TRAINING_ROWS = 6


def held_out_errors(
    records: Records, name: str, refit_and_predict: Callable[[Records], xr.Dataset], blocks: int
) -> pd.DataFrame:
    """Hide each of the campaign's `blocks` in turn, and predict it from the others.

    `refit_and_predict` fits the method, whose `name` labels its errors, to some records. It returns
    the prediction at all their rows. `RegressionFit.held_out` describes the result.
    """
    records = records.cut_to_campaign()
    rows, y = records.rows, records.y.column
    if blocks > len(rows) or len(rows) * (1 - 1 / blocks) < _MIN_TRAINING_ROWS:
        raise InputError(f"The campaign's {len(rows)} rows are too few for blocks={blocks}.")

    estimate, lower, upper, by_sectors, by_mean = np.full((5, len(y)), np.nan)
    for hidden in np.array_split(rows, blocks):
        training = records.with_target_hidden(hidden)
        # The full fit has already given any warnings about these data.
        with caught_warnings():
            prediction = refit_and_predict(training)
        estimate[hidden] = prediction["estimate"].to_numpy()[hidden]
        lower[hidden] = prediction["lower"].to_numpy()[hidden]
        upper[hidden] = prediction["upper"].to_numpy()[hidden]
        by_sectors[hidden] = _sector_baseline(training, hidden)
        by_mean[hidden] = np.nanmean(training.y.column)
    if np.nanmin(y) >= 0:
        by_sectors = np.maximum(by_sectors, 0)

    if records.inputs.direction is None:
        baseline_name = "one line"
    else:
        baseline_name = f"{_BASELINE_SECTORS}-sector least squares"
    predictions = {name: estimate, baseline_name: by_sectors, "the campaign's mean": by_mean}
    errors = pd.DataFrame(predictions).sub(y, axis=0).iloc[rows]
    covered = (lower[rows] <= y[rows]) & (y[rows] <= upper[rows])
    scores = {"rmse": (errors**2).mean() ** 0.5, "bias": errors.mean()}
    return pd.DataFrame(scores).assign(coverage=pd.Series({name: covered.mean()}))


def _sector_baseline(training: Records, rows: Array) -> Array:
    """Predict these `rows` by a least-squares line on the first input, for each sector."""
    lines = fit_lines(training, "ols", _BASELINE_SECTORS, first_edge=0.0)
    classes = classes_of(training.inputs, _BASELINE_SECTORS, first_edge=0.0)
    return predict_from_lines(lines, classes[rows], training.inputs.x.column[rows]).centre
