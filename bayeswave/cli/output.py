"""Running a command's fits, and writing its files so that none is ever half there."""

import re
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import pandas as pd

from bayeswave.cli.answers import Answer
from bayeswave.cli.options import Running
from bayeswave.cli.report import SHOWN, render
from bayeswave.cli.tables import as_csv
from bayeswave.core.atomic import replacing
from bayeswave.core.checks import check_prob
from bayeswave.core.errors import InputError, warn
from bayeswave.core.process_settings import caught_warnings
from bayeswave.io.reading import find_column
from bayeswave.parallel import fit_many


def check_destination(running: Running, with_fit: bool = True, others: Sequence[str] = ()) -> None:
    """Refuse, before any work, to replace output without --force."""
    check_prob(running.prob)
    if running.scheduler and not running.by:
        raise InputError("--scheduler spreads many series over a cluster, so it needs --by.")
    if running.out.exists() and not running.out.is_dir():
        raise InputError(f"--out {running.out} is a file. Give a folder.")
    names = ["answer.csv", "report.html", *["fits" if running.by else "fit.nc"] * with_fit, *others]
    existing = [running.out / name for name in names if (running.out / name).exists()]
    if existing and not running.force:
        raise InputError(
            f"{existing[0]} already exists. Add --force to replace it, or change --out."
        )


def fit_options(running: Running) -> dict[str, Any]:
    """The keywords for ``fit``. Nothing here needs PyMC, so its start-up is saved."""
    return {"seed": running.seed, "engine": "direct"} | (
        {} if running.draws is None else {"draws": running.draws}
    )


def with_warnings(answer: Answer, messages: list[str]) -> Answer:
    """Give each warning once, and keep it for the report."""
    distinct = list(dict.fromkeys(messages))
    for message in distinct:
        warn(message)
    return replace(answer, warnings=distinct)


def run(
    estimator: Any,
    table: pd.DataFrame,
    arguments: Callable[[pd.DataFrame], dict[str, Any]],
    answer: Callable[[Any, pd.DataFrame], Answer],
    running: Running,
) -> None:
    """Fit the table, or each of its series, and write the results."""
    if running.by is None:
        with warnings.catch_warnings(record=True) as caught:
            found = answer(estimator.fit(**arguments(table), **fit_options(running)), table)
        write({None: with_warnings(found, [str(item.message) for item in caught])}, {}, running)
        return
    key = find_column(table, running.by)
    if table[key].isna().any():
        raise InputError(
            f"The column {key!r} is empty at {table[key].isna().idxmax()}. Name every row's series."
        )
    names = table[key].map(lambda name: f"{name:.15g}" if isinstance(name, float) else str(name))
    groups = dict(iter(table.drop(columns=key).groupby(names.to_numpy(), sort=False)))
    if isinstance(table.index, pd.RangeIndex):
        groups = {name: group.reset_index(drop=True) for name, group in groups.items()}
    series, answers, errors = {}, {}, dict[Any, BaseException]()
    for name, group in groups.items():
        try:
            series[name] = arguments(group)
        except InputError as error:
            errors[name] = error
    with ExitStack() as stack:
        client = running.scheduler and stack.enter_context(_client(running.scheduler))
        with caught_warnings() as said:
            many = fit_many(estimator, series, client=client, **fit_options(running))
    # The first is about any failures, which are named one by one below.
    for category, text in said[1:] if many.errors else said:
        warn(text, category)
    errors |= many.errors
    for name, fit in many.results.items():
        try:
            answers[name] = replace(answer(fit, groups[name]), warnings=many.warnings.get(name, ()))
        except InputError as error:
            errors[name] = error
    if not answers:
        raise InputError("No series could be fitted. {}: {}".format(*next(iter(errors.items()))))
    for name, fault in errors.items():
        warn(f"The series {name} was left out. {fault}")
    write(answers, errors, running)


def write(
    answers: dict[Any, Answer],
    errors: dict[Any, BaseException],
    running: Running,
    with_fit: bool = True,
) -> None:
    """Write every file beside its place, and move them in only once all are complete."""
    out, single = running.out, answers.get(None)
    table = (
        single.table
        if single
        else pd.concat({n: a.table for n, a in answers.items()}, names=["series"])
    )
    texts = {"answer.csv": as_csv(table), "report.html": render(answers, errors, table)}
    (out / "fits" if with_fit and not single else out).mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        for name, text in texts.items():
            stack.enter_context(replacing(out / name)).write_text(text, encoding="utf-8")
        for i, (name, answer) in enumerate(answers.items(), 1):
            stem = f"fits/{i}-" + re.sub(r"[^\w.-]", "_", str(name))[:60]
            for file, write_to in answer.files.items():
                write_to(
                    stack.enter_context(replacing(out / (file if single else f"{stem}-{file}")))
                )
            if with_fit:
                path = out / ("fit.nc" if single else f"{stem}.nc")
                answer.fit.save(stack.enter_context(replacing(path)))
    for name, answer in list(answers.items())[:SHOWN]:
        print(*([] if single else [f"\n{name}"]), answer.fit.summary(), *answer.findings, sep="\n")
    print(f"Wrote the answer and its report to {out}", file=sys.stderr)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install the extra: pip install ".[dask]".'
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
