"""Applying a saved fit to new data."""

import warnings
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

import bayeswave as bw
from bayeswave.cli import output
from bayeswave.cli.answers import classified
from bayeswave.cli.forecasts import forecasted, forecasted_together, newer_values
from bayeswave.cli.options import Reading, Running
from bayeswave.cli.tables import read, several
from bayeswave.core.errors import InputError
from bayeswave.forecasting.panel import ForecastPanelFit


def apply_fit(
    fit: Any,
    file: Path | None,
    columns: list[str] | None,
    horizon: int | None,
    reading: Reading,
    running: Running,
) -> None:
    """Read the inputs that the fit needs from `file`, and write its answer."""
    output.check_destination(running, with_fit=False)
    estimator = getattr(fit, "estimator", None)
    if running.by:
        raise InputError("A saved fit applies to one series, so leave out --by.")

    @cache
    def table() -> pd.DataFrame:
        if file is None:
            raise InputError("This fit needs new data. Give its file after the fit's.")
        return read(file, reading)

    def inputs(trained: Any, names: list[str] | None) -> pd.DataFrame | None:
        if trained is None:
            return None
        chosen = several(table(), names or (trained.names if trained.named else None))
        return (
            chosen.set_axis(trained.channels, axis=1)
            if chosen.shape[1] == len(trained.channels)
            else chosen
        )

    if isinstance(estimator, bw.DynamicClassifier):
        answer = classified(fit, inputs(fit.training.signals[0], columns))
    elif isinstance(fit, ForecastPanelFit):
        if file is not None or fit.x:
            raise InputError(
                "A fit of several series takes no new rows or inputs here. Run forecast --pool on "
                "all the rows."
            )
        answer = forecasted_together(fit, horizon or 12, None, running.prob)
    elif isinstance(estimator, bw.Forecaster | bw.TimeVaryingTransfer):
        x = inputs(getattr(fit, "terms", fit).x, columns)
        if isinstance(estimator, bw.Forecaster) and file is not None:
            newer = newer_values(fit, table(), [] if x is None else list(x))
            if newer is not None:
                _update(fit, newer, x, horizon, running)
                return
        if x is None and file is not None:
            raise InputError(
                f"This fit has no inputs, and {file} has no newer values for it to learn from. "
                "Give only --horizon."
            )
        answer = forecasted(fit, horizon or (12 if x is None else None), x, running.prob)
    else:
        raise InputError(
            f"A {type(estimator or fit).__name__} describes only its "
            "own data. Fit the new data instead."
        )
    output.write({None: answer}, {}, running, with_fit=False)


def _update(
    fit: Any, newer: pd.Series, x: pd.DataFrame | None, horizon: int | None, running: Running
) -> None:
    """Fit the old and the `newer` values, and write that fit with its forecast."""
    output.check_destination(running)
    beside = ahead = x
    if x is not None and isinstance(x.index, pd.RangeIndex):  # rows are counted, so split by place
        first = len(fit.y) if x[: len(fit.y)].equals(_as_frame(fit.x, x)) else 0
        beside, ahead = (
            own.reset_index(drop=True)
            for own in (x[first : first + len(newer)], x[first + len(newer) :])
        )
    with warnings.catch_warnings(record=True) as caught:
        updated = fit.update(newer, beside, seed=running.seed)
        answer = forecasted(updated, horizon or (12 if x is None else None), ahead, running.prob)
    output.write(
        {None: output.with_warnings(answer, [str(w.message) for w in caught])}, {}, running
    )


def _as_frame(trained: Any, like: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(trained.values, columns=like.columns)
