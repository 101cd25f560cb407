"""What each command reads, fits, answers and draws."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import bayeswave as bw
from bayeswave.cli import output
from bayeswave.cli.following import follow
from bayeswave.cli.options import Reading, Running
from bayeswave.cli.output import Answer
from bayeswave.cli.tables import one, read, several
from bayeswave.core.errors import InputError
from bayeswave.core.summary import number
from bayeswave.core.timeaxis import describe_stamp
from bayeswave.io.reading import find_column


def denoise(
    file: Path, column: str | None, reading: Reading, running: Running, **settings: Any
) -> None:
    def answer(fit: Any, _: Any) -> Answer:
        return Answer(
            fit, _table(fit.signal(prob=running.prob)), [partial(fit.plot, prob=running.prob)]
        )

    table = _read(file, reading, running, column)
    output.run(bw.Shrinkage(**settings), table, lambda t: {"y": one(t, column)}, answer, running)


def decompose(
    file: Path, column: str | None, reading: Reading, running: Running, **settings: Any
) -> None:
    def answer(fit: Any, _: Any) -> Answer:
        plots = [partial(plot, prob=running.prob) for plot in (fit.plot, fit.plot_scalogram)]
        return Answer(
            fit, _table(fit.components(prob=running.prob), "component"), [*plots, fit.plot_energy]
        )

    table = _read(file, reading, running, column)
    output.run(
        bw.Decomposition(**settings), table, lambda t: {"y": one(t, column)}, answer, running
    )


def regress(
    file: Path,
    reference_file: Path | None,
    column: str | None,
    reference: list[str] | None,
    direction: str | None,
    hourly: bool,
    reading: Reading,
    running: Running,
    method: str,
    family: str,
) -> None:
    by_sector = method in ("ols", "robust", "variance_ratio")
    estimator = (
        bw.SectorRegression(method=method)
        if by_sector
        else bw.PacketRegression(method=method, family=family)
    )
    other = None if reference_file is None else read(reference_file, reading)

    def arguments(table: pd.DataFrame) -> dict[str, Any]:
        y = one(table, column, [*(reference or []), direction] if other is None else [])
        source, taken = (table, [y.name, direction]) if other is None else (other, [direction])
        x = several(source, reference) if reference else one(source, None, taken, "--reference")
        degrees = None if direction is None else one(source, direction)
        if hourly:
            y, x = bw.to_hourly(y), bw.to_hourly(x)
            degrees = None if degrees is None else bw.to_hourly(degrees, directions=[degrees.name])
        return {"x": x, "y": y, "direction": degrees}

    def answer(fit: Any, _: Any) -> Answer:
        inputs = fit.records.inputs
        plots = [partial(fit.plot, prob=running.prob)]
        plots += (
            [] if by_sector else [fit.plot_inclusion, fit.plot_waveforms, fit.plot_distribution]
        )
        return Answer(
            fit, _table(fit.predict(inputs.x, inputs.direction, prob=running.prob)), plots
        )

    output.run(estimator, _read(file, reading, running, None), arguments, answer, running)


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
            _table(fit.coefficients(prob=running.prob), "term"),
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
        return _classified(
            fit,
            several(table if new is None else read(new, reading), fit.training.signals[0].names),
        )

    estimator, live = bw.DynamicClassifier(**settings), str(new) == "-"
    if _is_fit(file):
        fit = bw.load(file)
        if not isinstance(getattr(fit, "estimator", None), bw.DynamicClassifier) or new is None:
            raise InputError(
                "Give a saved classifier and the rows to classify, or - for standard input."
            )
        return (
            follow(fit, delay, reading)
            if live
            else predict(file, new, columns, None, None, reading, running)
        )
    if live:
        return follow(
            estimator.fit(**arguments(read(file, reading)), **output.fit_options(running)),
            delay,
            reading,
        )
    return output.run(estimator, _read(file, reading, running, None), arguments, answer, running)


def impute(
    file: Path, columns: list[str] | None, reading: Reading, running: Running, **settings: Any
) -> None:
    def answer(fit: Any, _: Any) -> Answer:
        return Answer(
            fit,
            _table(fit.imputed(prob=running.prob), "channel"),
            [partial(fit.plot, prob=running.prob)],
        )

    table = _read(file, reading, running, *(columns or []))
    output.run(bw.Imputer(**settings), table, lambda t: {"x": several(t, columns)}, answer, running)


def forecast(
    file: Path,
    column: str | None,
    inputs: list[str] | None,
    horizon: int,
    reading: Reading,
    running: Running,
    **settings: Any,
) -> None:
    def arguments(table: pd.DataFrame) -> dict[str, Any]:
        y = one(table, column, inputs or [])
        return {"y": y.loc[: y.last_valid_index()], "x": several(table, inputs) if inputs else None}

    def answer(fit: Any, table: pd.DataFrame) -> Answer:
        return _forecast(fit, horizon, several(table, inputs) if inputs else None, running.prob)

    table = _read(file, reading, running, column, *(inputs or []))
    output.run(bw.Forecaster(**settings), table, arguments, answer, running)


def predict(
    path: Path,
    file: Path | None,
    columns: list[str] | None,
    direction: str | None,
    horizon: int | None,
    reading: Reading,
    running: Running,
) -> None:
    output.check_destination(running, with_fit=False)
    fit = bw.load(path)
    estimator = getattr(fit, "estimator", None)
    if running.by:
        raise InputError("predict applies one fit, so it takes no --by.")

    def inputs(trained: Any, names: list[str] | None) -> pd.DataFrame | None:
        if trained is None:
            return None
        if file is None:
            raise InputError("This fit needs new data. Give its file after the fit's.")
        chosen = several(read(file, reading), names or (trained.names if trained.named else None))
        return (
            chosen.set_axis(trained.channels, axis=1)
            if chosen.shape[1] == len(trained.channels)
            else chosen
        )

    if isinstance(estimator, bw.PacketRegression | bw.SectorRegression):
        trained = fit.records.inputs
        x = inputs(trained.x, columns)
        degrees = inputs(trained.direction, [direction] if direction else None)
        mean = fit.long_term_mean(x, degrees, prob=running.prob)
        note = (
            f"The mean over the new data is {mean.estimate:.4g} (P50 "
            f"{mean.p50:.4g}, P90 {mean.p90:.4g})."
        )
        plots = [partial(fit.plot, x, degrees, prob=running.prob)]
        answer = Answer(fit, _table(fit.predict(x, degrees, prob=running.prob)), plots, [note])
    elif isinstance(estimator, bw.DynamicClassifier):
        answer = _classified(fit, inputs(fit.training.signals[0], columns))
    elif isinstance(estimator, bw.Forecaster | bw.TimeVaryingTransfer):
        x = inputs(getattr(fit, "terms", fit).x, columns)
        if x is None and file is not None:
            raise InputError(
                "This fit has no inputs, so it takes no new data. Give only --horizon."
            )
        answer = _forecast(fit, horizon or (12 if x is None else None), x, running.prob)
    else:
        raise InputError(
            f"A {type(estimator or fit).__name__} describes only its "
            "own data. Fit the new data instead."
        )
    output.write({None: answer}, {}, running, with_fit=False)


def _read(file: Path, reading: Reading, running: Running, *needed: str | None) -> pd.DataFrame:
    output.check_destination(running)
    return read(file, reading, [*needed, *filter(None, [running.by])] if needed else None)


def _is_fit(file: Path) -> bool:
    try:
        return bw.load(file) is not None
    except InputError:
        return False


def _table(answer: xr.Dataset, across: str | None = None) -> pd.DataFrame:
    """A row for each time. The labels of `across` become columns: trend, trend_lower, ..."""
    if across is None:
        return answer.to_dataframe()
    columns = [
        values.sel({across: label})
        .to_series()
        .rename(f"{label}{'' if name == 'estimate' else f'_{name}'}")
        for label in answer.indexes[across]
        for name, values in answer.items()
    ]
    return pd.concat(columns, axis=1)


def _classified(fit: Any, x: pd.DataFrame | None) -> Answer:
    found, segments = fit.predict(x), fit.segments(x)
    table = found["probability"].to_pandas().add_prefix("p_").rename_axis(columns=None)
    table.insert(0, "label", found["estimate"].to_numpy())
    note = (
        f"The rows fall into {len(segments):,} segments, with a mean confidence "
        f"of {segments['confidence'].mean():.0%}."
    )
    return Answer(fit, table, [partial(fit.plot, x)], [note])


def _forecast(fit: Any, horizon: int | None, x: pd.DataFrame | None, prob: float) -> Answer:
    found = fit.forecast(horizon, x, prob=prob)
    table = _table(found, "channel" if "channel" in found.dims else None)
    plot = (
        partial(fit.plot, horizon, x, prob=prob)
        if isinstance(fit.estimator, bw.Forecaster)
        else fit.plot
    )
    last = found.isel(time=-1, channel=0, missing_dims="ignore")
    note = (
        f"For {describe_stamp(table.index[-1])} the forecast is "
        f"{number(last.estimate.item())}, with a "
        f"{prob:.0%} chance of lying between {number(last.lower.item())} "
        f"and {number(last.upper.item())}."
    )
    return Answer(fit, table, [plot], [note])
