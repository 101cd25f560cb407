"""The options that several commands share.

Related options are the fields of one dataclass. A command that has a parameter of that class gets
all of them, through `with_shared_options`.
"""

import inspect
from collections.abc import Callable
from dataclasses import Field, dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

#: The number of steps forecast, unless --horizon or the future of some inputs sets it.
DEFAULT_HORIZON = 12

# The headings under which --help groups the shared options.
_FILE = "Reading the file"
_RUN = "Running"
_PAIR = "The reference"
_SITE = "The wind assessment"

File = Annotated[Path, typer.Argument(help="A CSV, text, workbook, JSON, Parquet or netCDF file.")]
Column = Annotated[str | None, typer.Option(help="The column to use, if there are several.")]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", help="A column to use; repeat for more. By default all numeric ones."),
]
Method = Annotated[str, typer.Option(help="bayes, or one of the estimator's other methods.")]
Wavelet = Annotated[str | None, typer.Option(help="A wavelet, such as haar or sym8.")]


def _option(text: str, heading: str, *flags: str, **settings: Any) -> Any:
    """An option that --help describes by `text`, under `heading`."""
    return typer.Option(*flags, help=text, rich_help_panel=heading, **settings)


@dataclass(frozen=True)
class ReadOptions:
    """How to read a data file. These options are passed to ``read_series``."""

    time: Annotated[
        list[str] | None, _option("The time column; repeat for its parts. none counts rows.", _FILE)
    ] = None
    missing: Annotated[list[str] | None, _option("A code for missing, such as -999.", _FILE)] = None
    sheet: Annotated[str | None, _option("A workbook's sheet, or a file in a zip.", _FILE)] = None
    dayfirst: Annotated[
        bool | None, _option("The order in 01/02/2024.", _FILE, "--dayfirst/--monthfirst")
    ] = None
    decimal: Annotated[str | None, _option("The decimal mark.", _FILE)] = None
    timezone: Annotated[
        str | None, _option("The zone of the times, such as Europe/Madrid.", _FILE)
    ] = None
    encoding: Annotated[str | None, _option("The text encoding, such as cp1250.", _FILE)] = None
    header: Annotated[
        int | None, _option("The line that names the columns; 0 if none does.", _FILE, min=0)
    ] = None
    date_format: Annotated[
        str | None, _option("Such as '%d.%m.%Y %H%M'; or excel, s, ms, us or ns.", _FILE)
    ] = None
    skip: Annotated[int, _option("How many lines to leave out at the top.", _FILE, min=0)] = 0
    last: Annotated[int | None, _option("The last line to read.", _FILE, min=1)] = None
    value: Annotated[
        list[str] | None, _option("The number that a word stands for, such as Calm=0.", _FILE)
    ] = None
    censored: Annotated[
        str | None, _option("What a value such as <31 becomes: limit, half or zero.", _FILE)
    ] = None


@dataclass(frozen=True)
class RunOptions:
    """Where results go, and how fits are run."""

    out: Annotated[Path, _option("The folder for answer.csv, fit.nc and report.html.", _RUN)] = (
        Path("result")
    )
    force: Annotated[bool, _option("Replace existing output.", _RUN, "--force")] = False
    prob: Annotated[float, _option("The probability of each interval.", _RUN)] = 0.9
    seed: Annotated[int, _option("Fixes every result.", _RUN, min=0)] = 0
    draws: Annotated[int | None, _option("Draws in each chain.", _RUN)] = None
    by: Annotated[
        list[str] | None,
        _option("Fit each value of this column as its own series; repeat for more keys.", _RUN),
    ] = None
    scheduler: Annotated[str | None, _option("A Dask scheduler's address, for --by.", _RUN)] = None


@dataclass(frozen=True)
class PairingOptions:
    """Which columns make a regression's reference, and how it is put on the target's clock."""

    reference: Annotated[
        list[str] | None, _option("A reference column; repeat for more.", _PAIR)
    ] = None
    direction: Annotated[str | None, _option("The reference's direction in degrees.", _PAIR)] = None
    u: Annotated[
        str | None, _option("The eastward wind, in place of speed and direction.", _PAIR, "--u")
    ] = None
    v: Annotated[str | None, _option("The northward wind.", _PAIR, "--v")] = None
    covariate: Annotated[
        list[str] | None, _option("A column that is no speed, such as temperature.", _PAIR)
    ] = None
    reference_timezone: Annotated[
        list[str] | None, _option("The zone of the reference's file; repeat for each.", _PAIR)
    ] = None
    hourly: Annotated[
        bool, _option("Average shorter steps into hours first.", _PAIR, "--hourly")
    ] = False
    average: Annotated[str | None, _option("Average into an hour, day or month first.", _PAIR)] = (
        None
    )
    stamps: Annotated[
        str, _option("The target's stamps mark each interval's start or end.", _PAIR)
    ] = "start"
    reference_stamps: Annotated[str, _option("The same for the reference's file.", _PAIR)] = "start"


@dataclass(frozen=True)
class SiteOptions:
    """The description of a wind assessment's site, and whether to keep suspect readings."""

    units: Annotated[str | None, _option("The target's units, if its file gives none.", _SITE)] = (
        None
    )
    power_curve: Annotated[
        Path | None, _option("A file of speed and power, for energy.", _SITE)
    ] = None
    site_direction: Annotated[str | None, _option("The mast's own vane, for the rose.", _SITE)] = (
        None
    )
    sectors: Annotated[int, _option("How many sectors of direction.", _SITE, min=1)] = 12
    height: Annotated[
        float, _option("The anemometer's height in metres, for the .tab file.", _SITE)
    ] = 0.0
    latitude: Annotated[float, _option("The mast's latitude, for the .tab file.", _SITE)] = 0.0
    longitude: Annotated[float, _option("The mast's longitude, for the .tab file.", _SITE)] = 0.0
    keep_suspect: Annotated[
        bool, _option("Keep readings that look frozen, or like codes.", _SITE, "--keep-suspect")
    ] = False


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that each field of its dataclass parameters is a command-line option.

    Typer builds options from a function's signature. The wrapper's signature lists the fields in
    place of each dataclass, and the wrapper collects their values into dataclasses again.
    """
    groups: dict[str, Any] = {}
    parameters = []
    for parameter in inspect.signature(command).parameters.values():
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
        else:
            parameters.append(parameter)
    for group in groups.values():
        parameters += [_as_parameter(field) for field in fields(group)]

    @wraps(command)
    def wrapper(**arguments: Any) -> None:
        for name, group in groups.items():
            values = {field.name: arguments.pop(field.name) for field in fields(group)}
            arguments[name] = group(**values)
        command(**arguments)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _as_parameter(field: Field[Any]) -> inspect.Parameter:
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=field.type
    )
