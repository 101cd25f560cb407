"""One estimator over many series, on local processes or a Dask cluster."""

import hashlib
import traceback
import uuid
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from bayeswave.core.checks import check_count
from bayeswave.core.errors import InputError, warn
from bayeswave.core.limits import current_limit, memory_limit
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.threads import one_thread
from bayeswave.time.tables import series_by_name, tables_by_name
from bayeswave.transfer import TimeVaryingTransfer

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_LARGEST_BATCH = 16

Batch = list[tuple[Hashable, Any]]


@dataclass(frozen=True, repr=False)
class ManyFits:
    """The result of `fit_many`: `results`, `errors` and `warnings` by name, in the order given."""

    results: dict[Hashable, Any]
    errors: dict[Hashable, BaseException]
    warnings: dict[Hashable, list[str]]

    def to_dataset(self) -> xr.Dataset:
        """The results along a new dimension `series`. Where their times differ, NaN fills in.

        Returns
        -------
        xarray.Dataset
            Over `series` and the results' own dimensions.
        """
        parts = [
            r.to_dataset(name=r.name or "estimate") if isinstance(r, xr.DataArray) else r
            for r in self.results.values()
        ]
        if not parts or not all(isinstance(part, xr.Dataset) for part in parts):
            raise InputError(
                "to_dataset needs results that are xarray objects. Give fit_many a `then`, such as "
                "lambda fit: fit.forecast(12), and look at .errors."
            )
        names = pd.Index(list(self.results), name="series", tupleize_cols=False)
        return xr.concat(
            parts, names, data_vars="all", coords="different", compat="equals", join="outer"
        )

    def __len__(self) -> int:
        """The number of results."""
        return len(self.results)

    def __bool__(self) -> bool:
        """True even without any results, as for any object."""
        return True

    def __repr__(self) -> str:
        return f"ManyFits({len(self.results):,} results, {len(self.errors):,} errors)"


class _Outcome(NamedTuple):
    result: Any
    error: BaseException | None
    warnings: list[tuple[type[Warning], str]]
    traceback: str = ""


@dataclass(frozen=True)
class _Task:
    estimator: Any
    then: Callable[[Any], Any] | None
    seed: int
    options: dict[str, Any]
    limit: float

    def __call__(self, batch: Batch) -> list[_Outcome]:
        with one_thread(), memory_limit(self.limit):
            return [self._one(name, data) for name, data in batch]

    def _one(self, name: Hashable, data: Any) -> _Outcome:
        seed = int.from_bytes(hashlib.sha256(f"{self.seed} {name}".encode()).digest()[:7])
        arguments, named = ((), data) if isinstance(data, Mapping) else ((data,), {})
        if arguments and isinstance(self.estimator, TimeVaryingTransfer):
            arguments = None, data  # type: ignore[assignment]
        with caught_warnings() as caught:
            try:
                fit = self.estimator.fit(*arguments, **{"seed": seed, **self.options, **named})
                result = fit if self.then is None else self.then(fit)
            except Exception as error:  # one bad series must not stop the rest
                traceback.clear_frames(error.__traceback__)  # their variables can hold a whole fit
                return _Outcome(None, error, [], "".join(traceback.format_exception(error)))
        return _Outcome(result, None, [one for one in caught if issubclass(one[0], UserWarning)])


def fit_many(
    estimator: Any,
    series: Mapping[Any, Any] | pd.DataFrame,
    then: Callable[[Any], Any] | None = None,
    client: Any = None,
    seed: Seed = 0,
    *,
    by: Hashable | Sequence[Hashable] | None = None,
    pool: Hashable | Sequence[Hashable] | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> ManyFits:
    """Fit an estimator to each of many series. One that fails is reported, and the rest finish.

    Parameters
    ----------
    estimator
        Any estimator of this package.
    series
        By name: a series, or a dict of ``fit``'s arguments. A wide table gives its columns, and
        a long one its groups. It may be from pandas, polars or Arrow, with its dates in a column.
    by
        The column that names the series of a long table; or several, whose values then make a tuple
        for each name. By default, those within whose values no time stamp repeats.
    pool
        For an `AdditiveModel` or a `Forecaster`: a further column of a long table, or several. The
        series that they name within each group of `by` are fitted in one model.
    then
        What to keep of each fit, run on the worker. By default the whole fit, which can be large.
    client, workers
        A ``dask.distributed.Client``; or else how many local processes, by default one per core.
    seed
        A result depends on this and on its series' name, not on the order or the workers.
    progress
        Whether to show a bar. By default it appears in terminals and notebooks.
    **options
        Passed to ``fit``.

    Returns
    -------
    ManyFits
        With `results`, `errors` and `warnings` by name.

    Examples
    --------
    >>> north, south = 50 + np.random.default_rng(0).normal(size=(2, 40)).cumsum(axis=1)
    >>> sales = {"north": north, "south": south}
    >>> many = bw.fit_many(bw.Forecaster(), sales, lambda fit: fit.forecast(3), workers=1)
    >>> many.to_dataset().estimate.shape, list(many.errors)
    ((2, 3), [])
    """
    import loky

    check_count("workers", workers, optional=True)
    if pool is not None:
        series = tables_by_name(series, by, pool)
    items: Batch = list(
        (series if isinstance(series, Mapping) else series_by_name(series, by)).items()
    )
    task = _Task(
        estimator,
        then,
        resolve_seed(seed),
        {"engine": "direct", "progress": False, **options},
        current_limit(),
    )
    count = (
        min(workers or loky.cpu_count(), len(items))
        if client is None
        else max(1, sum(client.nthreads().values()))
    )
    size = max(1, min(_LARGEST_BATCH, len(items) // (8 * max(count, 1))))
    batches = deque(items[start : start + size] for start in range(0, len(items), size))
    finished: Iterator[tuple[Batch, list[_Outcome]]] = ((batch, task(batch)) for batch in batches)
    if client is not None or count > 1:
        finished = (
            _on_processes(task, batches, count)
            if client is None
            else _on_cluster(task, batches, count, client)
        )
    outcomes: dict[Hashable, _Outcome] = {}
    with progress_bar(len(items), "Fitting", progress) as bar:
        for batch, found in finished:
            outcomes.update(zip((name for name, _ in batch), found, strict=True))
            bar.update(len(batch))
    return _reported({name: outcomes[name] for name, _ in items})


def _reported(ordered: dict[Hashable, _Outcome]) -> ManyFits:
    """The outcomes, after one warning for the failures and one for each kind of warning."""
    for outcome in ordered.values():
        if outcome.error is not None and outcome.error.__traceback__ is None and outcome.traceback:
            outcome.error.add_note(f"In its worker process:\n{outcome.traceback}")
    many = ManyFits(
        {name: o.result for name, o in ordered.items() if o.error is None},
        {name: o.error for name, o in ordered.items() if o.error is not None},
        {name: [text for _, text in o.warnings] for name, o in ordered.items() if o.warnings},
    )
    if many.errors:
        name, error = next(iter(many.errors.items()))
        warn(
            f"{len(many.errors):,} of {len(ordered):,} series failed, and are listed in .errors. "
            f"{name}: {type(error).__name__}: {error}"
        )
    by_kind: dict[type[Warning], dict[Hashable, str]] = {}
    for name, outcome in ordered.items():
        for kind, text in outcome.warnings:
            by_kind.setdefault(kind, {}).setdefault(name, text)
    for kind, texts in by_kind.items():
        name, text = next(iter(texts.items()))
        warn(f"{len(texts):,} series gave warnings, listed in .warnings. {name}: {text}", kind)
    return many


def _on_processes(
    task: _Task, batches: deque[Batch], workers: int
) -> Iterator[tuple[Batch, list[_Outcome]]]:
    """A dead worker breaks the whole pool, so the series then in flight run again, each alone."""
    import loky

    suspects: deque[Batch] = deque()
    while batches or suspects:
        pool, broken = loky.ProcessPoolExecutor(workers, env=_ONE_THREAD), False
        running: dict[Any, tuple[Batch, bool]] = {}
        try:
            while running or (not broken and (batches or suspects)):
                queue = suspects or batches
                while (
                    queue
                    and not broken
                    and len(running) < (1 if queue is suspects else 2 * workers)
                ):
                    try:
                        running[pool.submit(task, queue[0])] = queue[0], queue is suspects
                        queue.popleft()
                    except loky.BrokenProcessPool:
                        broken = True
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    (batch, alone), error = running.pop(future), future.exception()
                    broken |= isinstance(error, loky.BrokenProcessPool)
                    if error is None or alone:
                        yield (
                            batch,
                            future.result() if error is None else [_Outcome(None, error, [])],
                        )
                    else:
                        suspects.extend([item] for item in batch)
        finally:
            pool.shutdown(kill_workers=bool(running))


def _on_cluster(
    task: _Task, batches: deque[Batch], threads: int, client: Any
) -> Iterator[tuple[Batch, list[_Outcome]]]:
    """Dask reruns what a lost worker held. Few batches are out at a time, to bound memory.

    When a worker keeps dying, Dask gives up on every task that it held. So the series of a batch
    that fails run again at the end, each with the cluster to itself.
    """
    from distributed import as_completed

    def submit(batch: Batch) -> Any:
        # Bound into the callable, the data are never searched for Dask's own keys.
        return client.submit(partial(task, batch), key=f"bayeswave-{uuid.uuid4().hex}")

    running: dict[Any, Batch] = {}
    suspects: list[Batch] = []
    futures = as_completed(loop=client.loop)
    while batches or running:
        while batches and len(running) < 3 * threads:
            future = submit(batches[0])
            running[future] = batches.popleft()
            futures.add(future)
        future = next(futures)
        batch = running.pop(future)
        if future.exception() is None:
            yield batch, future.result()
        else:
            suspects.extend([item] for item in batch)
        future.release()
    for batch in suspects:
        future = submit(batch)
        error = future.exception()
        yield batch, future.result() if error is None else [_Outcome(None, error, [])]
        future.release()
