"""The commands and their options."""

import os
import signal
import sys
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from bayeswave.cli.options import (
    Column,
    Columns,
    File,
    Method,
    Pairing,
    Reading,
    Running,
    Site,
    Wavelet,
    with_shared_options,
)
from bayeswave.core.errors import InputError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
Inputs = Annotated[list[str] | None, Option("--input", help="An input column; repeat for more.")]


def _command(function: Callable[..., None]) -> Any:
    return app.command()(with_shared_options(function))


def _jobs() -> Any:
    return import_module("bayeswave.cli.jobs")


@app.callback()
def overview() -> None:
    """Bayesian wavelet analysis of nonstationary time series."""


@_command
def demo(
    out: Annotated[Path, Option(help="The folder to write to.")] = Path("bayeswave-demo"),
    seed: Annotated[int, Option(min=0, help="Fixes every result.")] = 0,
) -> None:
    """Predict the wind at JFK airport from LaGuardia's, trained on 90 days."""
    import_module("bayeswave.cli.demo").run_demo(out, seed)


@_command
def inspect(
    file: File,
    column: Columns = None,
    values: Annotated[
        bool, Option("--values", help="Print every row as CSV, and nothing else.")
    ] = False,
    *,
    reading: Reading,
) -> None:
    """Show how a file is read, and its values."""
    import_module("bayeswave.cli.tables").inspect(file, column, values, reading)


@_command
def denoise(
    file: File,
    column: Column = None,
    method: Method = "bayes",
    wavelet: Wavelet = None,
    noise: Annotated[str, Option(help="auto, white, correlated or changing.")] = "auto",
    threshold: Annotated[float | None, Option(help="For --method fixed.")] = None,
    family: Annotated[str, Option(help="auto, normal, student or poisson.")] = "auto",
    causal: Annotated[bool, Option("--causal", help="Let no value use a later row.")] = False,
    *,
    reading: Reading,
    running: Running,
) -> None:
    """Recover the signal from a noisy series."""
    _jobs().denoise(
        file,
        column,
        reading,
        running,
        method=method,
        wavelet=wavelet,
        noise=noise,
        family=family,
        causal=causal,
        threshold=threshold,
    )


@_command
def decompose(
    file: File,
    column: Column = None,
    method: Method = "bayes",
    log: Annotated[bool, Option("--log", help="Work on logarithms.")] = False,
    trend_degree: Annotated[int | None, Option(help="The polynomial trend's degree.")] = None,
    split: Annotated[int | None, Option(help="The level between season and trend.")] = None,
    period: Annotated[
        list[float] | None, Option(help="A season's length in rows; repeat for more.")
    ] = None,
    *,
    reading: Reading,
    running: Running,
) -> None:
    """Split a series into trend, season and noise."""
    _jobs().decompose(
        file,
        column,
        reading,
        running,
        method=method,
        log=log,
        trend_degree=trend_degree,
        split=split,
        period=period or None,
    )


@_command
def regress(
    file: File,
    reference_file: Annotated[
        list[Path] | None,
        typer.Argument(help="The reference's own file, if it has one; or one for each node."),
    ] = None,
    column: Annotated[str | None, Option(help="The target, such as the mast's speed.")] = None,
    method: Annotated[
        str, Option(help="bayes or stepwise; or by sector: ols, robust, variance_ratio.")
    ] = "bayes",
    family: Annotated[
        str, Option(help="gamma, normal, student, poisson, negative_binomial or bernoulli.")
    ] = "gamma",
    *,
    pairing: Pairing,
    site: Site,
    reading: Reading,
    running: Running,
) -> None:
    """Predict a mast's wind, or any target, from a longer reference series."""
    import_module("bayeswave.cli.regression").regress(
        file, reference_file or [], column, method, family, pairing, site, reading, running
    )


@_command
def transfer(
    file: File,
    column: Column = None,
    inputs: Inputs = None,
    ar: Annotated[int, Option(help="How many past values of the output.")] = 1,
    lags: Annotated[int, Option(help="The longest lag of each input.")] = 0,
    method: Method = "bayes",
    wavelet: Wavelet = None,
    *,
    reading: Reading,
    running: Running,
) -> None:
    """Find how an output's dependence on its past and on inputs changes over time."""
    _jobs().transfer(
        file, column, inputs, reading, running, method=method, ar=ar, lags=lags, wavelet=wavelet
    )


@_command
def spectrum(
    file: File,
    column: Columns = None,
    method: Annotated[
        str, Option(help="bayes or periodogram; or cwt, coherence, variance or correlation.")
    ] = "bayes",
    wavelet: Wavelet = None,
    *,
    reading: Reading,
    running: Running,
) -> None:
    """Estimate variance and coherence by scale and time."""
    plain = import_module("bayeswave.cli.spectra")
    if method in plain.METHODS:
        plain.describe(file, column, method, wavelet, reading, running)
    else:
        _jobs().spectrum(file, column, reading, running, method=method, wavelet=wavelet)


@_command
def classify(
    file: Annotated[Path, typer.Argument(help="Labelled rows to learn from, or a saved fit.")],
    new: Annotated[
        Path | None, typer.Argument(help="Rows to classify; - follows standard input.")
    ] = None,
    label: Annotated[str | None, Option(help="The column of labels.")] = None,
    column: Columns = None,
    method: Method = "bayes",
    delay: Annotated[int, Option(help="How many later rows each row of a stream waits for.")] = 0,
    *,
    reading: Reading,
    running: Running,
) -> None:
    """Give a class probability at every time."""
    _jobs().classify(file, new, label, column, delay, reading, running, method=method)


@_command
def impute(
    file: File,
    column: Columns = None,
    method: Method = "bayes",
    max_gap: Annotated[int | None, Option(help="Leave longer gaps unfilled.")] = None,
    lower: Annotated[float | None, Option(help="The least value to fill in.")] = None,
    upper: Annotated[float | None, Option(help="The greatest value to fill in.")] = None,
    circular: Annotated[
        list[str] | None, Option(help="A column of directions in degrees; repeat for more.")
    ] = None,
    *,
    reading: Reading,
    running: Running,
) -> None:
    """Fill the gaps."""
    bounds = None if lower is None and upper is None else (lower, upper)
    settings = {"max_gap": max_gap, "bounds": bounds, "circular": circular or None}
    _jobs().impute(file, column, reading, running, method=method, **settings)


@_command
def forecast(
    file: File,
    column: Column = None,
    horizon: Annotated[int, Option(min=1, help="How many steps ahead.")] = 12,
    inputs: Inputs = None,
    period: Annotated[list[float] | None, Option(help="A season's length in rows.")] = None,
    method: Method = "bayes",
    family: Annotated[str, Option(help="auto, continuous or counts.")] = "auto",
    holidays: Annotated[
        str | None, Option(help="A file of dates and names, or a country such as US or DE-BY.")
    ] = None,
    lower: Annotated[float | None, Option(help="The least value that the series can take.")] = None,
    upper: Annotated[float | None, Option(help="The greatest value that it can take.")] = None,
    pool: Annotated[
        bool, Option("--pool", help="Fit the series of --by in one model, and add their total.")
    ] = False,
    *,
    reading: Reading,
    running: Running,
) -> None:
    """Forecast a series. Rows after its end give the future of any inputs."""
    bounds = None if lower is None and upper is None else (lower, upper)
    settings = {"method": method, "period": period or None, "family": family, "bounds": bounds}
    _jobs().forecast(file, column, inputs, horizon, holidays, pool, reading, running, **settings)


@_command
def predict(
    fit: Annotated[
        Path, typer.Argument(help="A saved regression, transfer, classifier or forecaster.")
    ],
    file: Annotated[
        list[Path] | None, typer.Argument(help="The new data; for a regression, of each node.")
    ] = None,
    column: Annotated[
        list[str] | None, Option(help="An input column, if not named as in training.")
    ] = None,
    horizon: Annotated[int | None, Option(min=1, help="How many steps ahead.")] = None,
    *,
    pairing: Pairing,
    site: Site,
    reading: Reading,
    running: Running,
) -> None:
    """Apply a saved fit to new data. A forecaster first learns from any newer values."""
    saved = import_module("bayeswave.loading").load(fit)
    files = file or []
    if hasattr(saved, "long_term_mean") and not running.by:
        apply = import_module("bayeswave.cli.regression").apply_regression
        apply(saved, files, column, pairing, site, reading, running)
    elif len(files) > 1:
        raise InputError("This fit takes one file of new data.")
    else:
        apply = import_module("bayeswave.cli.applying").apply_fit
        apply(saved, files[0] if files else None, column, horizon, reading, running)


def main() -> None:
    """Run a command. A user's mistake gives one line and exit status 2."""
    os.environ["MPLBACKEND"] = "Agg"
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that scratch files are removed
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="bayeswave", standalone_mode=False))
    except typer.Abort as stop:
        # Typer takes any EOFError for the user's Ctrl-D, but no command prompts for input.
        if isinstance(stop.__cause__, EOFError):
            print(f"Error: A file ended too early ({stop.__cause__}).", file=sys.stderr)
            sys.exit(2)
        sys.exit(130)
    except Exception as error:
        # Typer's usage errors have no public class, but all can format themselves.
        if not isinstance(error, InputError | OSError) and not hasattr(error, "format_message"):
            raise
        print("Error:", *getattr(error, "format_message", error.__str__)().split(), file=sys.stderr)
        sys.exit(2)
