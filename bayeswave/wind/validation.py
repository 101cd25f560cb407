"""The error on stretches of the campaign that a fit has not seen."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.typing import Array
from bayeswave.packet_regression.records import Records
from bayeswave.wind.sector_lines import classes_of, fit_lines, on_lines

_SECTORS = 12
_LEAST_TRAINING = 6

#: Fits to the records, and gives the estimate and its 90% interval at each of their rows.
Refit = Callable[[Records], tuple[Array, Array, Array]]


def held_out_errors(records: Records, name: str, refit: Refit, blocks: int) -> pd.DataFrame:
    """Hide each block of the campaign in turn, and predict it from the others."""
    records = records.campaign()
    rows, y = records.rows, records.y.column
    if blocks > len(rows) or len(rows) * (1 - 1 / blocks) < _LEAST_TRAINING:
        raise InputError(f"The campaign's {len(rows)} rows are too few for blocks={blocks}.")
    own, lower, upper, lines, mean = np.full((5, len(y)), np.nan)
    classes = classes_of(records.inputs, _SECTORS, 0.0)
    for hidden in np.array_split(rows, blocks):
        rest = records.without(hidden)
        # The fit itself has already said what there is to say of these data.
        with caught_warnings():
            own[hidden], lower[hidden], upper[hidden] = (part[hidden] for part in refit(rest))
        table = fit_lines(rest, "ols", _SECTORS, 0.0)
        lines[hidden] = on_lines(table, classes[hidden], records.inputs.x.column[hidden])[0]
        mean[hidden] = np.nanmean(rest.y.column)
    rival = "one line" if records.inputs.direction is None else f"{_SECTORS}-sector least squares"
    lines = np.maximum(lines, 0) if np.nanmin(y) >= 0 else lines
    predictions = {name: own, rival: lines, "the campaign's mean": mean}
    errors = pd.DataFrame(predictions).sub(y, axis=0).iloc[rows]
    inside = (lower[rows] <= y[rows]) & (y[rows] <= upper[rows])
    scores = {"rmse": (errors**2).mean() ** 0.5, "bias": errors.mean()}
    return pd.DataFrame(scores).assign(coverage=pd.Series({name: inside.mean()}))
