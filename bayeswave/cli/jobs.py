"""What each command reads, fits, answers and draws.

Each function checks the destination, reads the file, and gives `fit_and_write` two functions:
`fit_arguments`, which picks the data from a table, and `answer_of`, which turns the fit into an
`Answer`. Under --by they are called for each series. `settings` go to the estimator.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bayeswave as bw
from bayeswave.cli.answers import Answer, as_table, classification_answer
from bayeswave.cli.applying import apply_fit
from bayeswave.cli.fitting import fit_and_write, fit_options, split_by_series
from bayeswave.cli.forecasts import forecast_answer, holidays_from, pooled_forecast_answer
from bayeswave.cli.options import ReadOptions, RunOptions
from bayeswave.cli.output import check_destination
from bayeswave.cli.streaming import classify_standard_input
from bayeswave.cli.tables import read_table, select_columns, select_series
from bayeswave.core.errors import InputError
from bayeswave.io.reading import find_column

# Without --label, a column with one of these names is taken for the labels.
_USUAL_LABEL_NAMES = ("label", "class", "state")


def denoise(
    file: Path, column: str | None, reading: ReadOptions, running: RunOptions, **settings: Any
) -> None:
    """Fit a `Shrinkage` to one column, and write the estimated signal."""

    def fit_arguments(table: pd.DataFrame) -> dict[str, Any]:
        return {"y": select_series(table, column)}

    def answer_of(fit: Any, _: pd.DataFrame) -> Answer:
        signal = as_table(fit.signal(prob=running.prob))
        return Answer(fit, signal, [partial(fit.plot, prob=running.prob)])

    table = _check_and_read(file, reading, running, [column])
    fit_and_write(bw.Shrinkage(**settings), table, fit_arguments, answer_of, running)


def decompose(
    file: Path, column: str | None, reading: ReadOptions, running: RunOptions, **settings: Any
) -> None:
    """Fit a `Decomposition` to one column, and write its components."""

    def fit_arguments(table: pd.DataFrame) -> dict[str, Any]:
        return {"y": select_series(table, column)}

    def answer_of(fit: Any, _: pd.DataFrame) -> Answer:
        components = as_table(fit.components(prob=running.prob), "component")
        plots = [
            partial(fit.plot, prob=running.prob),
            partial(fit.plot_scalogram, prob=running.prob),
            fit.plot_energy,
        ]
        return Answer(fit, components, plots)

    table = _check_and_read(file, reading, running, [column])
    fit_and_write(bw.Decomposition(**settings), table, fit_arguments, answer_of, running)


def transfer(
    file: Path,
    column: str | None,
    inputs: list[str] | None,
    reading: ReadOptions,
    running: RunOptions,
    **settings: Any,
) -> None:
    """Fit a `TimeVaryingTransfer` from `inputs` to `column`, and write its coefficients."""

    def fit_arguments(table: pd.DataFrame) -> dict[str, Any]:
        return {"x": _select_inputs(table, inputs), "y": select_series(table, column, inputs or [])}

    def answer_of(fit: Any, _: pd.DataFrame) -> Answer:
        coefficients = as_table(fit.coefficients(prob=running.prob), "term")
        return Answer(fit, coefficients, [partial(fit.plot, prob=running.prob)])

    table = _check_and_read(file, reading, running, [column, *(inputs or [])])
    fit_and_write(bw.TimeVaryingTransfer(**settings), table, fit_arguments, answer_of, running)


def spectrum(
    file: Path,
    columns: list[str] | None,
    reading: ReadOptions,
    running: RunOptions,
    **settings: Any,
) -> None:
    """Fit a `LocalSpectrum`, and write the spectrum and coherence of each pair of channels."""

    def fit_arguments(table: pd.DataFrame) -> dict[str, Any]:
        return {"x": select_columns(table, columns)}

    def answer_of(fit: Any, _: pd.DataFrame) -> Answer:
        coherence = fit.coherence(prob=running.prob)
        renamed = {f"coherence_{statistic}": values for statistic, values in coherence.items()}
        both = fit.spectrum(prob=running.prob).assign(renamed)
        rows = both.transpose("time", ...).to_dataframe(["time", "level", "channel", "channel2"])
        plots = [fit.plot]
        if len(fit.x.channels) > 1:
            plots.append(fit.plot_coherence)
        return Answer(fit, rows, plots)

    table = _check_and_read(file, reading, running, columns)
    fit_and_write(bw.LocalSpectrum(**settings), table, fit_arguments, answer_of, running)


def classify(
    file: Path,
    new: Path | None,
    label: str | None,
    columns: list[str] | None,
    delay: int,
    reading: ReadOptions,
    running: RunOptions,
    **settings: Any,
) -> None:
    """Classify the rows of `new`, or by default the training rows.

    `file` holds either labelled rows, to which a `DynamicClassifier` is fitted, or a saved one. If
    `new` is "-", rows go from standard input to standard output, and no file is written.
    """

    def fit_arguments(table: pd.DataFrame) -> dict[str, Any]:
        name = _label_column(table, label)
        return {"signals": select_columns(table, columns, [name]), "labels": table[name]}

    def answer_of(fit: Any, table: pd.DataFrame) -> Answer:
        rows = table if new is None else read_table(new, reading)
        return classification_answer(fit, select_columns(rows, fit.training.signals[0].names))

    estimator = bw.DynamicClassifier(**settings)
    is_streaming = str(new) == "-"
    saved = _load_if_saved_fit(file)
    if saved is not None:
        if not isinstance(getattr(saved, "estimator", None), bw.DynamicClassifier) or new is None:
            raise InputError(
                "Give a saved classifier and the rows to classify, or - for standard input."
            )
        if is_streaming:
            classify_standard_input(saved, delay, reading)
        else:
            apply_fit(saved, new, columns, None, reading, running)
    elif is_streaming:
        fit = estimator.fit(**fit_arguments(read_table(file, reading)), **fit_options(running))
        classify_standard_input(fit, delay, reading)
    else:
        table = _check_and_read(file, reading, running, None)
        fit_and_write(estimator, table, fit_arguments, answer_of, running)


def impute(
    file: Path,
    columns: list[str] | None,
    reading: ReadOptions,
    running: RunOptions,
    **settings: Any,
) -> None:
    """Fit an `Imputer` to the columns, and write them with their gaps filled."""

    def fit_arguments(table: pd.DataFrame) -> dict[str, Any]:
        return {"x": select_columns(table, columns)}

    def answer_of(fit: Any, _: pd.DataFrame) -> Answer:
        imputed = as_table(fit.imputed(prob=running.prob), "channel")
        return Answer(fit, imputed, [partial(fit.plot, prob=running.prob)])

    table = _check_and_read(file, reading, running, columns)
    fit_and_write(bw.Imputer(**settings), table, fit_arguments, answer_of, running)


def forecast(
    file: Path,
    column: str | None,
    inputs: list[str] | None,
    horizon: int,
    holidays: str | None,
    pool: bool,
    reading: ReadOptions,
    running: RunOptions,
    **settings: Any,
) -> None:
    """Fit a `Forecaster` and write its forecast. With `pool`, one model takes all series of --by.

    Rows after the last value of `column` are not gaps: they give the future of the `inputs`.
    """

    def fit_arguments(table: pd.DataFrame) -> dict[str, Any]:
        y = select_series(table, column, inputs or [])
        return {"y": y.loc[: y.last_valid_index()], "x": _select_inputs(table, inputs)}

    def answer_of(fit: Any, table: pd.DataFrame) -> Answer:
        return forecast_answer(fit, horizon, _select_inputs(table, inputs), running.prob)

    def pooled_arguments(table: pd.DataFrame) -> dict[str, Any]:
        tables = split_by_series(table, running.by or ())
        by_series = {name: fit_arguments(rows) for name, rows in tables.items()}
        if len(by_series) < 2:
            raise InputError("--pool needs at least two series, but --by gives one.")
        y = {name: arguments["y"] for name, arguments in by_series.items()}
        x = {name: arguments["x"] for name, arguments in by_series.items()}
        return {"y": y, "x": x if inputs else None}

    def pooled_answer_of(fit: Any, table: pd.DataFrame) -> Answer:
        return pooled_forecast_answer(fit, horizon, pooled_arguments(table)["x"], running.prob)

    if pool and (running.scheduler or not running.by or settings["method"] != "bayes"):
        raise InputError(
            "--pool fits the series of --by in one Bayesian model. Give --by, and leave out "
            "--scheduler and --method."
        )
    # A pooled model is one fit, so it is run and saved as if there were no --by.
    as_one_fit = replace(running, by=None)
    check_destination(as_one_fit if pool else running)
    table = read_table(file, reading, [column, *(inputs or []), *(running.by or ())])
    estimator = bw.Forecaster(holidays=holidays_from(holidays, reading), **settings)
    if pool:
        fit_and_write(estimator, table, pooled_arguments, pooled_answer_of, as_one_fit)
    else:
        fit_and_write(estimator, table, fit_arguments, answer_of, running)


def _check_and_read(
    file: Path, reading: ReadOptions, running: RunOptions, needed: Sequence[str | None] | None
) -> pd.DataFrame:
    """Check the destination, then read the `needed` columns and the keys of --by, or else all."""
    check_destination(running)
    return read_table(file, reading, [*needed, *(running.by or ())] if needed else None)


def _select_inputs(table: pd.DataFrame, inputs: list[str] | None) -> pd.DataFrame | None:
    """The columns that --input names, or None if it names none."""
    return select_columns(table, inputs) if inputs else None


def _label_column(table: pd.DataFrame, label: str | None) -> str:
    """The column that --label names; or the only one with a usual name, or else with text."""
    candidates = [name for name in table if name.lower() in _USUAL_LABEL_NAMES]
    if not candidates:
        candidates = list(table.select_dtypes(exclude="number"))
    if label is None and len(candidates) != 1:
        raise InputError(f"Name the column of labels with --label. The columns are {list(table)}.")
    return find_column(table, label or candidates[0])


def _load_if_saved_fit(file: Path) -> Any:
    """The fit in `file`, or None if it cannot be opened as one."""
    try:
        return bw.load(file)
    except InputError:
        return None
