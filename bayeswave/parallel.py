"""Fitting one estimator to many series, in batches, on local processes or a Dask cluster."""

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

# The workers already fill the cores, so their environment keeps linear algebra to one thread.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Larger batches cost less to send, but more must be fitted again when a worker dies.
_LARGEST_BATCH = 16
# Each worker should get this many batches. More of them spread the load more evenly.
_BATCHES_PER_WORKER = 8
# This many batches are submitted at a time for each process. More use more memory, and idle less.
_SUBMITTED_PER_PROCESS = 2
# This is the corresponding number for each thread of a cluster.
_SUBMITTED_PER_CLUSTER_THREAD = 3
# A series' seed is this many bytes of a hash, which fit in a signed 64-bit integer.
_SEED_BYTES = 7

#: Some series that one worker fits in turn, as (name, data).
Batch = list[tuple[Hashable, Any]]


@dataclass(frozen=True, repr=False)
class ManyFits:
    """The result of `fit_many`: `results`, `errors` and `warnings` by name, in the order given."""

    results: dict[Hashable, Any]
    errors: dict[Hashable, BaseException]
    warnings: dict[Hashable, list[str]]

    def to_dataset(self) -> xr.Dataset:
        """Stack the results along a new dimension `series`, with NaN where one lacks a time.

        Returns
        -------
        xarray.Dataset
            Over `series` and the results' own dimensions.
        """
        parts = [
            result.to_dataset(name=result.name or "estimate")
            if isinstance(result, xr.DataArray)
            else result
            for result in self.results.values()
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
        """Always true. Otherwise `__len__` would make an object without results false."""
        return True

    def __repr__(self) -> str:
        return f"ManyFits({len(self.results):,} results, {len(self.errors):,} errors)"


class _Outcome(NamedTuple):
    """What became of one series: a result with its warnings as (category, message), or an error.

    The error's `traceback` is also kept as text, since pickling an exception drops its traceback.
    """

    result: Any = None
    error: BaseException | None = None
    warnings: Sequence[tuple[type[Warning], str]] = ()
    traceback: str = ""


#: Batches with the outcome of each of their series, in the order in which they finish.
_Finished = Iterator[tuple[Batch, list[_Outcome]]]


@dataclass(frozen=True)
class _Task:
    """The function that a worker calls on a batch, with all that the series have in common.

    `options` go to ``fit``. `memory` is the caller's memory limit, which a worker does not inherit.
    """

    estimator: Any
    then: Callable[[Any], Any] | None
    seed: int
    options: dict[str, Any]
    memory: float

    def __call__(self, batch: Batch) -> list[_Outcome]:
        with one_thread(), memory_limit(self.memory):
            return [self._fit_series(name, data) for name, data in batch]

    def _fit_series(self, name: Hashable, data: Any) -> _Outcome:
        """Fit one series and apply `then`, catching any error and any warnings."""
        positional: tuple[Any, ...] = ()
        keywords = {"seed": self._seed_for(name), **self.options}
        if isinstance(data, Mapping):
            keywords.update(data)
        elif isinstance(self.estimator, TimeVaryingTransfer):
            positional = (None, data)  # its fit takes (x, y), and a lone series is the output y
        else:
            positional = (data,)
        with caught_warnings() as caught:
            try:
                fit = self.estimator.fit(*positional, **keywords)
                result = fit if self.then is None else self.then(fit)
            except Exception as error:  # one bad series must not stop the rest
                traceback.clear_frames(error.__traceback__)  # their variables can hold a whole fit
                return _Outcome(error=error, traceback="".join(traceback.format_exception(error)))
        user_warnings = [
            (category, message) for category, message in caught if issubclass(category, UserWarning)
        ]
        return _Outcome(result, warnings=user_warnings)

    def _seed_for(self, name: Hashable) -> int:
        """A seed that depends only on the common seed and the series' name, in any process."""
        digest = hashlib.sha256(f"{self.seed} {name}".encode()).digest()
        return int.from_bytes(digest[:_SEED_BYTES])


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
        A dict from each name to a series, or to a dict of ``fit``'s arguments. Or a table: each
        column of a wide one is a series, and each group of rows of a long one. The table may be
        from pandas, polars or Arrow, with its dates in a column.
    by
        The column that names the series of a long table. With several columns, each name is a tuple
        of their values. By default columns are chosen so that no series repeats a time stamp.
    pool
        For an `AdditiveModel` or a `Forecaster`: a further column of a long table, or several. The
        series that they name within each group of `by` are fitted in one model.
    then
        A function that is applied to each fit on the worker, and whose result is kept. By default
        the whole fit is kept, which can be large.
    client, workers
        A ``dask.distributed.Client`` to run on; or else the number of local processes, by default
        one per core.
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
    by_name = series if isinstance(series, Mapping) else series_by_name(series, by)
    items: Batch = list(by_name.items())
    fit_options = {"engine": "direct", "progress": False, **options}
    task = _Task(estimator, then, resolve_seed(seed), fit_options, current_limit())

    if client is None:
        worker_count = min(workers or loky.cpu_count(), len(items))
    else:
        worker_count = max(1, sum(client.nthreads().values()))
    batches = _split_into_batches(items, worker_count)
    if client is not None:
        finished = _run_on_cluster(task, batches, worker_count, client)
    elif worker_count > 1:
        finished = _run_on_processes(task, batches, worker_count)
    else:
        finished = ((batch, task(batch)) for batch in batches)

    outcomes: dict[Hashable, _Outcome] = {}
    with progress_bar(len(items), "Fitting", progress) as bar:
        for batch, batch_outcomes in finished:
            for (name, _), outcome in zip(batch, batch_outcomes, strict=True):
                outcomes[name] = outcome
            bar.update(len(batch))
    in_given_order = {name: outcomes[name] for name, _ in items}
    fits = _collect(in_given_order)
    _warn_of(in_given_order, fits.errors)
    return fits


def _split_into_batches(items: Batch, workers: int) -> deque[Batch]:
    """Cut the series into batches, small enough for each worker to get several where possible."""
    size = len(items) // (_BATCHES_PER_WORKER * max(workers, 1))
    size = max(1, min(_LARGEST_BATCH, size))
    return deque(items[start : start + size] for start in range(0, len(items), size))


def _collect(outcomes: dict[Hashable, _Outcome]) -> ManyFits:
    """Sort the outcomes into a `ManyFits`. An error from a worker gets its traceback as a note."""
    fits = ManyFits(results={}, errors={}, warnings={})
    for name, outcome in outcomes.items():
        if outcome.error is None:
            fits.results[name] = outcome.result
        else:
            if outcome.error.__traceback__ is None and outcome.traceback:
                outcome.error.add_note(f"In its worker process:\n{outcome.traceback}")
            fits.errors[name] = outcome.error
        if outcome.warnings:
            fits.warnings[name] = [message for _, message in outcome.warnings]
    return fits


def _warn_of(outcomes: dict[Hashable, _Outcome], errors: dict[Hashable, BaseException]) -> None:
    """Warn once of any failures, then once for each category of warning, quoting the first case."""
    if errors:
        name, error = next(iter(errors.items()))
        warn(
            f"{len(errors):,} of {len(outcomes):,} series failed, and are listed in .errors. "
            f"{name}: {type(error).__name__}: {error}"
        )
    first_messages: dict[type[Warning], dict[Hashable, str]] = {}  # by category, then by series
    for name, outcome in outcomes.items():
        for category, message in outcome.warnings:
            first_messages.setdefault(category, {}).setdefault(name, message)
    for category, by_series in first_messages.items():
        name, message = next(iter(by_series.items()))
        warn(
            f"{len(by_series):,} series gave warnings, listed in .warnings. {name}: {message}",
            category,
        )


def _run_on_processes(task: _Task, batches: deque[Batch], workers: int) -> _Finished:
    """Run the batches on local processes, starting a new pool whenever a worker's death breaks one.

    A broken pool fails every batch in progress. Their series are retried one at a time, so that a
    second failure can be blamed on the series that caused it.
    """
    retries: deque[Batch] = deque()
    while batches or retries:
        yield from _run_until_pool_breaks(task, batches, retries, workers)


def _run_until_pool_breaks(
    task: _Task, batches: deque[Batch], retries: deque[Batch], workers: int
) -> _Finished:
    """Take work from both queues, `retries` first, until they are empty or the pool is broken.

    Each series of a batch that fails is added to `retries`. A retry that fails is final.
    """
    import loky

    pool = loky.ProcessPoolExecutor(workers, env=_ONE_THREAD)
    is_broken = False
    running: dict[Any, tuple[Batch, bool]] = {}  # each future's batch, and whether it is a retry
    try:
        while running or (not is_broken and (batches or retries)):
            retrying = bool(retries)
            queue = retries if retrying else batches
            capacity = 1 if retrying else _SUBMITTED_PER_PROCESS * workers
            while queue and not is_broken and len(running) < capacity:
                try:
                    future = pool.submit(task, queue[0])
                except loky.BrokenProcessPool:
                    is_broken = True
                else:
                    running[future] = queue.popleft(), retrying
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                batch, is_retry = running.pop(future)
                error = future.exception()
                is_broken |= isinstance(error, loky.BrokenProcessPool)
                if error is None:
                    yield batch, future.result()
                elif is_retry:
                    yield batch, [_Outcome(error=error)]
                else:
                    retries.extend([item] for item in batch)
    finally:
        pool.shutdown(kill_workers=bool(running))


def _run_on_cluster(task: _Task, batches: deque[Batch], threads: int, client: Any) -> _Finished:
    """Run the batches on a Dask cluster that has this many `threads` in all.

    Dask itself reruns the tasks of a lost worker. But when workers keep dying, it gives up on every
    task that they held. So the series of a failed batch are retried at the end, one at a time.
    """
    from distributed import as_completed

    def submit(batch: Batch) -> Any:
        # Dask searches a task's arguments for its own keys, but not data bound into the callable.
        return client.submit(partial(task, batch), key=f"bayeswave-{uuid.uuid4().hex}")

    running: dict[Any, Batch] = {}
    retries: list[Batch] = []
    futures = as_completed(loop=client.loop)
    while batches or running:
        while batches and len(running) < _SUBMITTED_PER_CLUSTER_THREAD * threads:
            future = submit(batches[0])
            running[future] = batches.popleft()
            futures.add(future)
        future = next(futures)
        batch = running.pop(future)
        if future.exception() is None:
            yield batch, future.result()
        else:
            retries.extend([item] for item in batch)
        future.release()
    for batch in retries:
        future = submit(batch)
        error = future.exception()
        outcomes = future.result() if error is None else [_Outcome(error=error)]
        yield batch, outcomes
        future.release()
