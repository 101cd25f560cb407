"""Writing a command's files, so that a failure or an interrupt leaves none half written.

Every command writes answer.csv and report.html. One series has its fit in fit.nc. Several series
have theirs in the folder fits, as "1-name.nc", "2-name.nc" and so on.
"""

import re
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from bayeswave.cli.answers import Answer
from bayeswave.cli.options import RunOptions
from bayeswave.cli.report import MAX_SERIES_SHOWN, render
from bayeswave.cli.tables import as_csv
from bayeswave.core.atomic import replacing
from bayeswave.core.checks import check_prob
from bayeswave.core.errors import InputError

# The files of one series under `fits`: its number, its name, and what a command writes for it.
_FILE_OF_A_SERIES = re.compile(r"\d+-.*(\.nc|-long_term\.csv|-frequencies\.(csv|tab))")
# A file's name keeps this many characters of its series' name, since file systems limit its length.
_MAX_NAME_LENGTH = 60


def check_destination(
    running: RunOptions, with_fit: bool = True, other_files: Sequence[str] = ()
) -> None:
    """Check the run options before any work, and that the results can be written to --out.

    Existing results are replaced only under --force. `with_fit` says whether fits will be saved,
    and `other_files` names what the command writes besides the usual files.
    """
    check_prob(running.prob)
    if running.scheduler and not running.by:
        raise InputError("--scheduler spreads many series over a cluster, so it needs --by.")
    if running.out.exists() and not running.out.is_dir():
        raise InputError(f"--out {running.out} is a file. Give a folder.")
    _require_writable(running.out / "fits" if running.by and with_fit else running.out)
    names = ["answer.csv", "report.html"]
    if with_fit:
        names.append("fits" if running.by else "fit.nc")
    names += other_files
    existing = [running.out / name for name in names if (running.out / name).exists()]
    if existing and not running.force:
        raise InputError(
            f"{existing[0]} already exists. Add --force to replace it, or change --out."
        )


def _require_writable(folder: Path) -> None:
    """Raise an `InputError` unless a file can be made in `folder`, or its nearest existing parent.

    A trial file is made, since permissions alone do not show whether writing will succeed.
    """
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=nearest):
            pass
    except OSError as error:
        raise InputError(
            f"Nothing can be written to {folder} ({error.strerror}). Change --out."
        ) from None


def write_answer(answer: Answer, running: RunOptions, with_fit: bool = True) -> None:
    """Write the files of a command that has a single answer, and print its summary."""
    write_answers({None: answer}, {}, running, with_fit)


def write_answers(
    answers: dict[Any, Answer],
    errors: dict[Any, BaseException],
    running: RunOptions,
    with_fit: bool = True,
) -> None:
    """Write a command's files, and print the summaries of the first few series.

    `answers` and `errors` are by series. A single answer has the key None. Every file is written
    under a scratch name, and they take their own names only once all are complete.
    """
    out = running.out
    is_single = None in answers
    if is_single:
        table = answers[None].table
    else:
        tables = {name: answer.table for name, answer in answers.items()}
        table = pd.concat(tables, names=["series"])
    texts = {"answer.csv": as_csv(table), "report.html": render(answers, errors, table)}

    innermost_folder = out / "fits" if with_fit and not is_single else out
    innermost_folder.mkdir(parents=True, exist_ok=True)
    stale = _files_of_earlier_fits(out) if with_fit and running.force else set()
    with ExitStack() as stack:

        def scratch_for(name: str) -> Path:
            stale.discard(out / name)
            return stack.enter_context(replacing(out / name))

        for name, text in texts.items():
            scratch_for(name).write_text(text, encoding="utf-8")
        for number, (name, answer) in enumerate(answers.items(), 1):
            stem = _file_stem(number, name)
            for file, write_to in answer.files.items():
                write_to(scratch_for(file if is_single else f"{stem}-{file}"))
            if with_fit:
                answer.fit.save(scratch_for("fit.nc" if is_single else f"{stem}.nc"))
    for path in stale:
        path.unlink()

    for name, answer in list(answers.items())[:MAX_SERIES_SHOWN]:
        heading = [] if is_single else [f"\n{name}"]
        print(*heading, answer.fit.summary(), *answer.findings, sep="\n")
    print(f"Wrote the answer and its report to {out}", file=sys.stderr)


def _file_stem(number: int, name: Any) -> str:
    """How the paths of a series' files begin. The number keeps apart names that become alike."""
    safe_name = re.sub(r"[^\w.-]", "_", str(name))[:_MAX_NAME_LENGTH]
    return f"fits/{number}-{safe_name}"


def _files_of_earlier_fits(out: Path) -> set[Path]:
    """The fits and per-series files of an earlier run, which could be mistaken for this run's.

    Files with any other name are the user's, and are never removed.
    """
    of_series = {path for path in out.glob("fits/*") if _FILE_OF_A_SERIES.fullmatch(path.name)}
    return {path for path in (out / "fit.nc", *of_series) if path.is_file()}
