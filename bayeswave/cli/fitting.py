"""Fitting an estimator to a command's table, or to each of the series that --by names in it."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.cli.answers import Answer
from bayeswave.cli.options import RunOptions
from bayeswave.cli.output import write_answer, write_answers
from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import caught_warnings
from bayeswave.io.reading import find_column
from bayeswave.parallel import ManyFits, fit_many
from bayeswave.time.tables import join_keys

#: A function from the table of one series to the data arguments of ``fit``, by name.
FitArguments = Callable[[pd.DataFrame], dict[str, Any]]
#: A function from a fit and the table of its series to the command's answer.
AnswerOf = Callable[[Any, pd.DataFrame], Answer]

# A Dask scheduler that has not answered after this many seconds is reported as absent.
_CONNECT_SECONDS = 10


def fit_and_write(
    estimator: Any,
    table: pd.DataFrame,
    fit_arguments: FitArguments,
    answer_of: AnswerOf,
    running: RunOptions,
) -> None:
    """Fit the table, or under --by each of its series, and write the command's files."""
    if running.by:
        tables = split_by_series(table, running.by)
        _fit_and_write_each(estimator, tables, fit_arguments, answer_of, running)
        return
    with warnings.catch_warnings(record=True) as caught:
        fit = estimator.fit(**fit_arguments(table), **fit_options(running))
        answer = answer_of(fit, table)
    write_answer(with_warnings(answer, [str(warning.message) for warning in caught]), running)


def fit_options(running: RunOptions) -> dict[str, Any]:
    """The sampling arguments of ``fit``. The direct engine saves the time of importing PyMC."""
    options = {"seed": running.seed, "engine": "direct"}
    if running.draws is not None:
        options["draws"] = running.draws
    return options


def with_warnings(answer: Answer, messages: list[str]) -> Answer:
    """Issue each distinct message as a warning, and attach them to the answer for its report."""
    distinct = list(dict.fromkeys(messages))
    for message in distinct:
        warn(message)
    return replace(answer, warnings=distinct)


def split_by_series(table: pd.DataFrame, by: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Split a long table into one table for each series, without the key columns `by`.

    A series is named by the values of its keys, joined as in "XA / kg".
    """
    keys = list(dict.fromkeys(find_column(table, name) for name in by))
    for key in keys:
        is_empty = table[key].isna()
        if is_empty.any():
            raise InputError(
                f"The column {key!r} is empty at {is_empty.idxmax()}. Name every row's series."
            )
    key_texts = table[keys].map(_key_as_text)
    names = np.array([join_keys(row) for row in key_texts.itertuples(index=False, name=None)])
    groups = table.drop(columns=keys).groupby(names, sort=False)
    if isinstance(table.index, pd.RangeIndex):  # without times, each series counts its own rows
        return {str(name): rows.reset_index(drop=True) for name, rows in groups}
    return {str(name): rows for name, rows in groups}


def _key_as_text(key: Any) -> str:
    """A key as text. One that was read as the float 12.0 becomes "12"."""
    return f"{key:.15g}" if isinstance(key, float) else str(key)


def _fit_and_write_each(
    estimator: Any,
    tables: dict[Any, pd.DataFrame],
    fit_arguments: FitArguments,
    answer_of: AnswerOf,
    running: RunOptions,
) -> None:
    """Fit each series and write the files. A series that fails is left out, with a warning."""
    errors: dict[Any, BaseException] = {}
    arguments = {}
    for name, table in tables.items():
        try:
            arguments[name] = fit_arguments(table)
        except InputError as error:
            errors[name] = error

    fits = _fit_in_parallel(estimator, arguments, running)
    errors |= fits.errors

    answers = {}
    for name, fit in fits.results.items():
        try:
            answer = answer_of(fit, tables[name])
            answers[name] = replace(answer, warnings=fits.warnings.get(name, ()))
        except InputError as error:
            errors[name] = error

    if not answers:
        name, failure = next(iter(errors.items()))
        raise InputError(f"No series could be fitted. {name}: {failure}")
    for name, failure in errors.items():
        warn(f"The series {name} was left out. {failure}")
    write_answers(answers, errors, running)


def _fit_in_parallel(estimator: Any, arguments: dict[Any, Any], running: RunOptions) -> ManyFits:
    """Call `fit_many`, and pass on its warnings except the one that counts the failures."""
    with ExitStack() as stack:
        client = stack.enter_context(_dask_client(running.scheduler)) if running.scheduler else None
        with caught_warnings() as caught:
            fits = fit_many(estimator, arguments, client=client, **fit_options(running))
    if fits.errors:
        caught = caught[1:]  # that warning comes first, and the caller names each failure instead
    for category, message in caught:
        warn(message, category)
    return fits


def _dask_client(address: str) -> Any:
    """Connect to the Dask scheduler at `address`, or raise an `InputError` that says why not."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install the extra: pip install ".[dask]".'
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
