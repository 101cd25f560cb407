"""The commands, their options, and the entry point.

A command's docstring is its text in --help. Each command imports the module that does its work
only when it runs, so that --help does not wait for NumPy and the rest of the library.
"""

import os
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from bayeswave.cli.options import (
    DEFAULT_HORIZON,
    Column,
    Columns,
    File,
    Method,
    PairingOptions,
    ReadOptions,
    RunOptions,
    SiteOptions,
    Wavelet,
    with_shared_options,
)
from bayeswave.core.errors import InputError

# A user's mistake gets the usual exit status of a usage error.
_EXIT_USER_ERROR = 2
# Shells report a process that a signal ended as 128 plus the signal's number.
_EXIT_INTERRUPTED = 128 + signal.SIGINT
_EXIT_TERMINATED = 128 + signal.SIGTERM

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
Inputs = Annotated[list[str] | None, Option("--input", help="An input column; repeat for more.")]


def _command(function: Callable[..., None]) -> Any:
    """Register `function` as a command, with its groups of shared options expanded."""
    return app.command()(with_shared_options(function))


def _bounds(lower: float | None, upper: float | None) -> tuple[float | None, float | None] | None:
    """An estimator's `bounds` setting, from --lower and --upper."""
    return None if lower is None and upper is None else (lower, upper)


@app.callback()
def overview() -> None:
    """Bayesian wavelet analysis of nonstationary time series."""


@_command
def demo(
    out: Annotated[Path, Option(help="The folder to write to.")] = Path("bayeswave-demo"),
    seed: Annotated[int, Option(min=0, help="Fixes every result.")] = 0,
) -> None:
    """Predict the wind at JFK airport from LaGuardia's, trained on 90 days."""
    from bayeswave.cli.demo import run_demo

    run_demo(out, seed)


@_command
def inspect(
    file: File,
    column: Columns = None,
    values: Annotated[
        bool, Option("--values", help="Print every row as CSV, and nothing else.")
    ] = False,
    *,
    reading: ReadOptions,
) -> None:
    """Show how a file is read, and its values."""
    from bayeswave.cli.tables import inspect_file

    inspect_file(file, column, values, reading)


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
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Recover the signal from a noisy series."""
    from bayeswave.cli import jobs

    jobs.denoise(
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
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Split a series into trend, season and noise."""
    from bayeswave.cli import jobs

    jobs.decompose(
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
    pairing: PairingOptions,
    site: SiteOptions,
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Predict a mast's wind, or any target, from a longer reference series."""
    from bayeswave.cli import regression

    regression.regress(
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
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Find how an output's dependence on its past and on inputs changes over time."""
    from bayeswave.cli import jobs

    jobs.transfer(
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
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Estimate variance and coherence by scale and time."""
    from bayeswave.cli import spectra

    if method in spectra.METHODS:
        spectra.describe(file, column, method, wavelet, reading, running)
    else:
        from bayeswave.cli import jobs

        jobs.spectrum(file, column, reading, running, method=method, wavelet=wavelet)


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
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Give a class probability at every time."""
    from bayeswave.cli import jobs

    jobs.classify(file, new, label, column, delay, reading, running, method=method)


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
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Fill the gaps."""
    from bayeswave.cli import jobs

    jobs.impute(
        file,
        column,
        reading,
        running,
        method=method,
        max_gap=max_gap,
        bounds=_bounds(lower, upper),
        circular=circular or None,
    )


@_command
def forecast(
    file: File,
    column: Column = None,
    horizon: Annotated[int, Option(min=1, help="How many steps ahead.")] = DEFAULT_HORIZON,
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
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Forecast a series. Rows after its end give the future of any inputs."""
    from bayeswave.cli import jobs

    jobs.forecast(
        file,
        column,
        inputs,
        horizon,
        holidays,
        pool,
        reading,
        running,
        method=method,
        period=period or None,
        family=family,
        bounds=_bounds(lower, upper),
    )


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
    pairing: PairingOptions,
    site: SiteOptions,
    reading: ReadOptions,
    running: RunOptions,
) -> None:
    """Apply a saved fit to new data. A forecaster first learns from any newer values."""
    from bayeswave.cli.applying import apply_fit
    from bayeswave.cli.regression import apply_regression
    from bayeswave.loading import load

    saved = load(fit)
    files = file or []
    is_regression = hasattr(saved, "long_term_mean")
    if is_regression and not running.by:  # apply_fit refuses --by, for fits of every kind
        apply_regression(saved, files, column, pairing, site, reading, running)
    elif len(files) > 1:
        raise InputError("This fit takes one file of new data.")
    else:
        apply_fit(saved, files[0] if files else None, column, horizon, reading, running)


def main() -> None:
    """Run the command in ``sys.argv``. A user's mistake prints one line and exits with status 2."""
    _configure_process()
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="bayeswave", standalone_mode=False))
    except typer.Abort as abort:
        # Typer takes any EOFError for the user's Ctrl-D, but no command prompts for input.
        if isinstance(abort.__cause__, EOFError):
            print(f"Error: A file ended too early ({abort.__cause__}).", file=sys.stderr)
            sys.exit(_EXIT_USER_ERROR)
        sys.exit(_EXIT_INTERRUPTED)
    except Exception as error:
        # Typer's usage errors have no public class, but all of them have this method.
        if hasattr(error, "format_message"):
            message = error.format_message()
        elif isinstance(error, InputError | OSError):
            message = str(error)
        else:
            raise
        print("Error:", *message.split(), file=sys.stderr)  # splitting removes any line breaks
        sys.exit(_EXIT_USER_ERROR)


def _configure_process() -> None:
    """Set up plots, warnings, signals and output streams for a run without a display."""
    os.environ["MPLBACKEND"] = "Agg"
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    # Exiting through an exception lets the scratch files be removed.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(_EXIT_TERMINATED))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A column's name may have characters that the terminal's encoding lacks.
            stream.reconfigure(errors="backslashreplace")
