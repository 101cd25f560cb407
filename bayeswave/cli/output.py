"""Running a command's fits, and writing its files so that none is ever half there."""

import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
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
from bayeswave.time.tables import name_of

# The files of one series under `fits`: its number, its name, and what a command writes for it.
_FILE_OF_A_SERIES = re.compile(r"\d+-.*(\.nc|-long_term\.csv|-frequencies\.(csv|tab))")


def check_destination(running: Running, with_fit: bool = True, others: Sequence[str] = ()) -> None:
    """Refuse, before any work, a folder that cannot be written, or that needs --force."""
    check_prob(running.prob)
    if running.scheduler and not running.by:
        raise InputError("--scheduler spreads many series over a cluster, so it needs --by.")
    if running.out.exists() and not running.out.is_dir():
        raise InputError(f"--out {running.out} is a file. Give a folder.")
    _require_writable(running.out / "fits" if running.by and with_fit else running.out)
    names = ["answer.csv", "report.html", *["fits" if running.by else "fit.nc"] * with_fit, *others]
    existing = [running.out / name for name in names if (running.out / name).exists()]
    if existing and not running.force:
        raise InputError(
            f"{existing[0]} already exists. Add --force to replace it, or change --out."
        )


def _require_writable(folder: Path) -> None:
    """Try a file there, or where the folder would be made. Permissions alone do not tell."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        raise InputError(
            f"Nothing can be written to {folder} ({error.strerror}). Change --out."
        ) from None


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


def groups_of(table: pd.DataFrame, by: Sequence[str]) -> dict[Any, pd.DataFrame]:
    """The rows of each series, without its keys. Several keys are joined into one name."""
    keys = list(dict.fromkeys(find_column(table, name) for name in by))
    for key in keys:
        if (is_empty := table[key].isna()).any():
            raise InputError(
                f"The column {key!r} is empty at {is_empty.idxmax()}. Name every row's series."
            )
    texts = table[keys].map(lambda name: f"{name:.15g}" if isinstance(name, float) else str(name))
    names = np.array([name_of(own) for own in texts.itertuples(index=False, name=None)])
    groups = {str(k): own for k, own in table.drop(columns=keys).groupby(names, sort=False)}
    if isinstance(table.index, pd.RangeIndex):
        return {name: group.reset_index(drop=True) for name, group in groups.items()}
    return groups


def run(
    estimator: Any,
    table: pd.DataFrame,
    arguments: Callable[[pd.DataFrame], dict[str, Any]],
    answer: Callable[[Any, pd.DataFrame], Answer],
    running: Running,
) -> None:
    """Fit the table, or each of its series, and write the results."""
    if not running.by:
        with warnings.catch_warnings(record=True) as caught:
            found = answer(estimator.fit(**arguments(table), **fit_options(running)), table)
        write({None: with_warnings(found, [str(item.message) for item in caught])}, {}, running)
        return
    groups = groups_of(table, running.by)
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
    stale = _fits_in(out) if with_fit and running.force else set()
    with ExitStack() as stack:

        def scratch_for(name: str) -> Path:
            stale.discard(out / name)
            return stack.enter_context(replacing(out / name))

        for name, text in texts.items():
            scratch_for(name).write_text(text, encoding="utf-8")
        for i, (name, answer) in enumerate(answers.items(), 1):
            stem = f"fits/{i}-" + re.sub(r"[^\w.-]", "_", str(name))[:60]
            for file, write_to in answer.files.items():
                write_to(scratch_for(file if single else f"{stem}-{file}"))
            if with_fit:
                answer.fit.save(scratch_for("fit.nc" if single else f"{stem}.nc"))
    for path in stale:
        path.unlink()
    for name, answer in list(answers.items())[:SHOWN]:
        print(*([] if single else [f"\n{name}"]), answer.fit.summary(), *answer.findings, sep="\n")
    print(f"Wrote the answer and its report to {out}", file=sys.stderr)


def _fits_in(out: Path) -> set[Path]:
    """The fits of an earlier run, which would pass for this run's. Other files are the user's."""
    several = {path for path in out.glob("fits/*") if _FILE_OF_A_SERIES.fullmatch(path.name)}
    return {path for path in (out / "fit.nc", *several) if path.is_file()}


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
