"""Applying a saved fit to new data."""

from pathlib import Path
from typing import Any

import pandas as pd

import bayeswave as bw
from bayeswave.cli import output
from bayeswave.cli.answers import classified, forecasted
from bayeswave.cli.options import Reading, Running
from bayeswave.cli.tables import read, several
from bayeswave.core.errors import InputError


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

    if isinstance(estimator, bw.DynamicClassifier):
        answer = classified(fit, inputs(fit.training.signals[0], columns))
    elif isinstance(estimator, bw.Forecaster | bw.TimeVaryingTransfer):
        x = inputs(getattr(fit, "terms", fit).x, columns)
        if x is None and file is not None:
            raise InputError(
                "This fit has no inputs, so it takes no new data. Give only --horizon."
            )
        answer = forecasted(fit, horizon or (12 if x is None else None), x, running.prob)
    else:
        raise InputError(
            f"A {type(estimator or fit).__name__} describes only its "
            "own data. Fit the new data instead."
        )
    output.write({None: answer}, {}, running, with_fit=False)
