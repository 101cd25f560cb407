"""Applying a saved classifier, forecaster or transfer function to new data."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import bayeswave as bw
from bayeswave.cli.answers import classification_answer
from bayeswave.cli.fitting import with_warnings
from bayeswave.cli.forecasts import forecast_answer, newer_values, pooled_forecast_answer
from bayeswave.cli.options import DEFAULT_HORIZON, ReadOptions, RunOptions
from bayeswave.cli.output import check_destination, write_answer
from bayeswave.cli.tables import read_table, select_columns
from bayeswave.core.errors import InputError
from bayeswave.forecasting.panel import ForecastPanelFit
from bayeswave.time.series import Series

#: The error for a saved fit that has inputs, when no file gives them.
NEEDS_NEW_DATA = "This fit needs new data. Give its file after the fit's."


def apply_fit(
    fit: Any,
    file: Path | None,
    columns: list[str] | None,
    horizon: int | None,
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Read the inputs that a saved fit needs from `file`, and write its answer.

    `columns` names the inputs, if the file calls them otherwise than the training data did.
    """
    check_destination(running, with_fit=False)
    estimator = getattr(fit, "estimator", None)
    if running.by:
        raise InputError("A saved fit applies to one series, so leave out --by.")

    if isinstance(estimator, bw.DynamicClassifier):
        if file is None:
            raise InputError(NEEDS_NEW_DATA)
        x = _matching_inputs(read_table(file, reading), fit.training.signals[0], columns)
        write_answer(classification_answer(fit, x), running, with_fit=False)
    elif isinstance(fit, ForecastPanelFit):
        if file is not None or fit.x:
            raise InputError(
                "A fit of several series takes no new rows or inputs here. Run forecast --pool on "
                "all the rows."
            )
        answer = pooled_forecast_answer(fit, horizon or DEFAULT_HORIZON, None, running.prob)
        write_answer(answer, running, with_fit=False)
    elif isinstance(estimator, bw.Forecaster | bw.TimeVaryingTransfer):
        _forecast(fit, file, columns, horizon, reading, running)
    else:
        raise InputError(
            f"A {type(estimator or fit).__name__} describes only its "
            "own data. Fit the new data instead."
        )


def _matching_inputs(
    table: pd.DataFrame, trained: Series, columns: list[str] | None
) -> pd.DataFrame:
    """Select the columns that correspond to the `trained` inputs, and give them those names.

    If their number differs they keep their own names, for the fit to report the mismatch.
    """
    if not columns and trained.named:
        columns = trained.names
    inputs = select_columns(table, columns)
    if inputs.shape[1] != len(trained.channels):
        return inputs
    return inputs.set_axis(trained.channels, axis=1)


def _forecast(
    fit: Any,
    file: Path | None,
    columns: list[str] | None,
    horizon: int | None,
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Forecast from a saved fit. A forecaster is first updated with any newer values in `file`."""
    trained = getattr(fit, "terms", fit).x  # a transfer function keeps its inputs in its terms
    if trained is None:  # otherwise the future of the inputs sets the default horizon
        horizon = horizon or DEFAULT_HORIZON
    elif file is None:
        raise InputError(NEEDS_NEW_DATA)

    x = None
    is_forecaster = isinstance(fit.estimator, bw.Forecaster)
    if file is not None and (trained is not None or is_forecaster):
        table = read_table(file, reading)
        if trained is not None:
            x = _matching_inputs(table, trained, columns)
        newer = newer_values(fit, table, has_inputs=x is not None) if is_forecaster else None
        if newer is not None:
            _update_and_forecast(fit, newer, x, horizon, running)
            return
    if x is None and file is not None:
        raise InputError(
            f"This fit has no inputs, and {file} has no newer values for it to learn from. "
            "Give only --horizon."
        )
    write_answer(forecast_answer(fit, horizon, x, running.prob), running, with_fit=False)


def _update_and_forecast(
    fit: Any, newer: pd.Series, x: pd.DataFrame | None, horizon: int | None, running: RunOptions
) -> None:
    """Fit the old and the `newer` values together, and write that fit with its forecast."""
    check_destination(running)
    x_newer = x_future = x  # inputs with times are aligned by the fit itself
    if x is not None and isinstance(x.index, pd.RangeIndex):
        x_newer, x_future = _split_by_position(fit, x, len(newer))
    with warnings.catch_warnings(record=True) as caught:
        updated = fit.update(newer, x_newer, seed=running.seed)
        answer = forecast_answer(updated, horizon, x_future, running.prob)
    write_answer(with_warnings(answer, [str(warning.message) for warning in caught]), running)


def _split_by_position(
    fit: Any, x: pd.DataFrame, newer_rows: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split inputs without times into those of the newer rows and those of the future.

    If `x` begins by repeating the inputs that the fit was trained on, those rows are skipped.
    """
    trained = pd.DataFrame(fit.x.values, columns=x.columns)
    start = len(fit.y) if x[: len(fit.y)].equals(trained) else 0
    stop = start + newer_rows
    return x[start:stop].reset_index(drop=True), x[stop:].reset_index(drop=True)
