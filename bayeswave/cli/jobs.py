"""What each command reads, fits, answers and draws."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bayeswave as bw
from bayeswave.cli import output
from bayeswave.cli.answers import Answer, as_table, classified
from bayeswave.cli.applying import apply_fit
from bayeswave.cli.following import follow
from bayeswave.cli.forecasts import forecasted, forecasted_together, holidays_from
from bayeswave.cli.options import Reading, Running
from bayeswave.cli.tables import one, read, several
from bayeswave.core.errors import InputError
from bayeswave.io.reading import find_column


def denoise(
    file: Path, column: str | None, reading: Reading, running: Running, **settings: Any
) -> None:
    def answer(fit: Any, _: Any) -> Answer:
        return Answer(
            fit, as_table(fit.signal(prob=running.prob)), [partial(fit.plot, prob=running.prob)]
        )

    table = _read(file, reading, running, column)
    output.run(bw.Shrinkage(**settings), table, lambda t: {"y": one(t, column)}, answer, running)


def decompose(
    file: Path, column: str | None, reading: Reading, running: Running, **settings: Any
) -> None:
    def answer(fit: Any, _: Any) -> Answer:
        plots = [partial(plot, prob=running.prob) for plot in (fit.plot, fit.plot_scalogram)]
        return Answer(
            fit, as_table(fit.components(prob=running.prob), "component"), [*plots, fit.plot_energy]
        )

    table = _read(file, reading, running, column)
    output.run(
        bw.Decomposition(**settings), table, lambda t: {"y": one(t, column)}, answer, running
    )


def transfer(
    file: Path,
    column: str | None,
    inputs: list[str] | None,
    reading: Reading,
    running: Running,
    **settings: Any,
) -> None:
    def arguments(table: pd.DataFrame) -> dict[str, Any]:
        return {
            "x": several(table, inputs) if inputs else None,
            "y": one(table, column, inputs or []),
        }

    def answer(fit: Any, _: Any) -> Answer:
        return Answer(
            fit,
            as_table(fit.coefficients(prob=running.prob), "term"),
            [partial(fit.plot, prob=running.prob)],
        )

    table = _read(file, reading, running, column, *(inputs or []))
    output.run(bw.TimeVaryingTransfer(**settings), table, arguments, answer, running)


def spectrum(
    file: Path, columns: list[str] | None, reading: Reading, running: Running, **settings: Any
) -> None:
    def answer(fit: Any, _: Any) -> Answer:
        coherence = fit.coherence(prob=running.prob)
        both = fit.spectrum(prob=running.prob).assign(
            {f"coherence_{k}": v for k, v in coherence.items()}
        )
        table = both.transpose("time", ...).to_dataframe(["time", "level", "channel", "channel2"])
        return Answer(fit, table, [fit.plot, fit.plot_coherence][: len(fit.x.channels)])

    table = _read(file, reading, running, *(columns or []))
    output.run(
        bw.LocalSpectrum(**settings), table, lambda t: {"x": several(t, columns)}, answer, running
    )


def classify(
    file: Path,
    new: Path | None,
    label: str | None,
    columns: list[str] | None,
    delay: int,
    reading: Reading,
    running: Running,
    **settings: Any,
) -> None:
    def arguments(table: pd.DataFrame) -> dict[str, Any]:
        texts = [c for c in table if c.lower() in ("label", "class", "state")] or list(
            table.select_dtypes(exclude="number")
        )
        if label is None and len(texts) != 1:
            raise InputError(
                f"Name the column of labels with --label. The columns are {list(table)}."
            )
        name = find_column(table, label or texts[0])
        return {"signals": several(table, columns, [name]), "labels": table[name]}

    def answer(fit: Any, table: pd.DataFrame) -> Answer:
        return classified(
            fit,
            several(table if new is None else read(new, reading), fit.training.signals[0].names),
        )

    estimator, live = bw.DynamicClassifier(**settings), str(new) == "-"
    saved = _saved_fit(file)
    if saved is None and not live:
        output.run(estimator, _read(file, reading, running, None), arguments, answer, running)
    elif saved is None:
        fit = estimator.fit(**arguments(read(file, reading)), **output.fit_options(running))
        follow(fit, delay, reading)
    elif not isinstance(getattr(saved, "estimator", None), bw.DynamicClassifier) or new is None:
        raise InputError(
            "Give a saved classifier and the rows to classify, or - for standard input."
        )
    elif live:
        follow(saved, delay, reading)
    else:
        apply_fit(saved, new, columns, None, reading, running)


def impute(
    file: Path, columns: list[str] | None, reading: Reading, running: Running, **settings: Any
) -> None:
    def answer(fit: Any, _: Any) -> Answer:
        return Answer(
            fit,
            as_table(fit.imputed(prob=running.prob), "channel"),
            [partial(fit.plot, prob=running.prob)],
        )

    table = _read(file, reading, running, *(columns or []))
    output.run(bw.Imputer(**settings), table, lambda t: {"x": several(t, columns)}, answer, running)


def forecast(
    file: Path,
    column: str | None,
    inputs: list[str] | None,
    horizon: int,
    holidays: str | None,
    pool: bool,
    reading: Reading,
    running: Running,
    **settings: Any,
) -> None:
    def arguments(table: pd.DataFrame) -> dict[str, Any]:
        y = one(table, column, inputs or [])
        return {"y": y.loc[: y.last_valid_index()], "x": several(table, inputs) if inputs else None}

    def answer(fit: Any, table: pd.DataFrame) -> Answer:
        return forecasted(fit, horizon, several(table, inputs) if inputs else None, running.prob)

    def of_all(table: pd.DataFrame) -> dict[str, Any]:
        each = {k: arguments(own) for k, own in output.groups_of(table, running.by or ()).items()}
        if len(each) < 2:
            raise InputError("--pool needs at least two series, but --by gives one.")
        x = {name: own["x"] for name, own in each.items()} if inputs else None
        return {"y": {name: own["y"] for name, own in each.items()}, "x": x}

    def answer_of_all(fit: Any, table: pd.DataFrame) -> Answer:
        return forecasted_together(fit, horizon, of_all(table)["x"], running.prob)

    if pool and (running.scheduler or not running.by or settings["method"] != "bayes"):
        raise InputError(
            "--pool fits the series of --by in one Bayesian model. Give --by, and leave out "
            "--scheduler and --method."
        )
    as_one = replace(running, by=None) if pool else running
    output.check_destination(as_one)
    table = read(file, reading, [column, *(inputs or []), *(running.by or ())])
    estimator = bw.Forecaster(holidays=holidays_from(holidays, reading), **settings)
    output.run(
        estimator, table, *((of_all, answer_of_all) if pool else (arguments, answer)), as_one
    )


def _read(file: Path, reading: Reading, running: Running, *needed: str | None) -> pd.DataFrame:
    output.check_destination(running)
    return read(file, reading, [*needed, *(running.by or ())] if needed else None)


def _saved_fit(file: Path) -> Any:
    try:
        return bw.load(file)
    except InputError:
        return None
