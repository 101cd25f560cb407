"""The commands and their options."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bayeswave.core.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def overview() -> None:
    """Bayesian wavelet analysis of nonstationary time series."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("bayeswave-demo"),
    seed: Annotated[int, typer.Option(min=0, help="Fixes every result.")] = 0,
) -> None:
    """Predict the wind at JFK airport from LaGuardia's, trained on 90 days."""
    from bayeswave.cli.demo import run_demo

    run_demo(out, seed)


def main() -> None:
    """Run a command. A user's mistake gives one line and exit status 2."""
    try:
        app(prog_name="bayeswave")
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
