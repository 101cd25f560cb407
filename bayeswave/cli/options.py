"""The options that several commands share, and how they reach each command."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

_FILE, _RUN = "Reading the file", "Running"
File = Annotated[Path, typer.Argument(help="A CSV, text, xlsx, Parquet or netCDF file.")]
Column = Annotated[str | None, typer.Option(help="The column to use, if there are several.")]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", help="A column to use; repeat for more. By default all numeric ones."),
]
Method = Annotated[str, typer.Option(help="bayes, or one of the estimator's other methods.")]
Wavelet = Annotated[str | None, typer.Option(help="A wavelet, such as haar or sym8.")]


def _option(text: str, panel: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


@dataclass(frozen=True)
class Reading:
    """The options of ``read_series``."""

    time: Annotated[
        list[str] | None, _option("The time column; repeat for date and time.", _FILE)
    ] = None
    missing: Annotated[list[str] | None, _option("A code for missing, such as -999.", _FILE)] = None
    sheet: Annotated[str | None, _option("A workbook's sheet.", _FILE)] = None
    dayfirst: Annotated[
        bool | None, _option("The order in 01/02/2024.", _FILE, "--dayfirst/--monthfirst")
    ] = None
    decimal: Annotated[str | None, _option("The decimal mark.", _FILE)] = None
    timezone: Annotated[
        str | None, _option("The zone of the times, such as Europe/Madrid.", _FILE)
    ] = None
    encoding: Annotated[str | None, _option("The text encoding, such as cp1250.", _FILE)] = None


@dataclass(frozen=True)
class Running:
    """Where results go, and how fits are run."""

    out: Annotated[Path, _option("The folder for answer.csv, fit.nc and report.html.", _RUN)] = (
        Path("result")
    )
    force: Annotated[bool, _option("Replace existing output.", _RUN, "--force")] = False
    prob: Annotated[float, _option("The probability of each interval.", _RUN)] = 0.9
    seed: Annotated[int, _option("Fixes every result.", _RUN, min=0)] = 0
    draws: Annotated[int | None, _option("Draws in each chain.", _RUN)] = None
    by: Annotated[str | None, _option("Fit each value of this column as its own series.", _RUN)] = (
        None
    )
    scheduler: Annotated[str | None, _option("A Dask scheduler's address, for --by.", _RUN)] = None


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show a parameter of type `Reading` or `Running` to Typer as the options that it holds."""
    parameters = inspect.signature(command).parameters.values()
    groups = {p.name: p.annotation for p in parameters if p.annotation in (Reading, Running)}
    shown = [p for p in parameters if p.name not in groups] + [
        inspect.Parameter(
            field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=field.type
        )
        for group in groups.values()
        for field in fields(group)
    ]

    @wraps(command)
    def wrapper(**given: Any) -> None:
        bundles = {
            name: group(**{f.name: given.pop(f.name) for f in fields(group)})
            for name, group in groups.items()
        }
        command(**given, **bundles)

    wrapper.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in shown}
    return wrapper
