"""The form in which every estimated quantity is returned, and summaries of draws in that form.

A result is an ``xarray.Dataset`` with the variable `estimate`. If the method gives an uncertainty,
it also has `sd`, and the `lower` and `upper` ends of an equal-tailed interval of probability
`prob`. On request it has `draws`, over (chain, draw, ...).

"Pooled" draws have the chains laid end to end along one first axis.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.checks import check_count, check_prob
from bayeswave.core.errors import InputError
from bayeswave.core.floats import require_finite
from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array

#: False for no draws, True for all, or how many to keep as one chain.
KeepDraws: TypeAlias = bool | int
# Draws are summarised in chunks of about this many values, which bounds the memory needed.
_VALUES_PER_CHUNK = 2_000_000


class DrawStatistics(NamedTuple):
    """The mean and sd of draws, and the ends of their equal-tailed interval."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array


def chosen_draws(keep_draws: KeepDraws, shape: tuple[int, ...]) -> Array | None:
    """Return the indices of the pooled draws to keep, over (chain, draw), or None for no draws.

    `shape` begins with (chains, draws). True keeps all draws in their chains. A number keeps that
    many, evenly spaced, as one chain.
    """
    total = shape[0] * shape[1]
    if keep_draws is None or isinstance(keep_draws, bool | np.bool_):
        return np.arange(total).reshape(shape[:2]) if keep_draws else None
    check_count("keep_draws", keep_draws, 0)
    if keep_draws > total:
        raise InputError(
            f"keep_draws={keep_draws} is more than the fit's {total:,} draws. Lower it, or fit "
            "with more draws."
        )
    if keep_draws == 0:
        return None
    return np.linspace(0, total - 1, keep_draws).round().astype(int)[None]


def time_coordinate(index: pd.Index) -> pd.Index:
    """Name an index "time", so that xarray takes it for that dimension."""
    return index.rename("time")


def interval_levels(prob: float) -> tuple[float, float]:
    """Return the quantile levels of the two ends of an equal-tailed interval."""
    check_prob(prob)
    return (1 - prob) / 2, (1 + prob) / 2


def result(
    dims: Sequence[str],
    coords: Mapping[str, Any],
    estimate: Any,
    uncertainty: tuple[Any, Any, Any] | None = None,
    *,
    prob: float | None = None,
    draws: Array | None = None,
    units: str | None = None,
    gaps: Array | bool = False,
) -> xr.Dataset:
    """Assemble a labelled result.

    `estimate` is over `dims`, and so is each array of `uncertainty`, which is (sd, lower, upper).
    `draws` is over (chain, draw, *dims). Every answer passes through here, so this is where it is
    checked to be finite, except where the mask `gaps` is true.
    """
    if prob is not None:
        check_prob(prob)
    for values in (estimate, *(uncertainty or ())):
        require_finite(values, "The answer", gaps)
    unit_attrs = {"units": units} if units else {}
    variables: dict[str, Any] = {"estimate": (tuple(dims), np.array(estimate), unit_attrs)}
    attrs: dict[str, Any] = {}
    if uncertainty is not None:
        for name, values in zip(("sd", "lower", "upper"), uncertainty, strict=True):
            variables[name] = (tuple(dims), np.array(values), unit_attrs)
        attrs = {"prob": prob, "interval": "equal-tailed"}
    if draws is not None:
        variables["draws"] = (("chain", "draw", *dims), draws, unit_attrs)
        coords = {**coords, "chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    return xr.Dataset(variables, coords, attrs)


def describe_draws(draws: Array, prob: float) -> DrawStatistics:
    """Compute the mean, the sd and the interval of pooled draws along their first axis."""
    if draws.ndim > 1 and draws.shape[-1] > 1 and draws.size > 2 * _VALUES_PER_CHUNK:
        chunk_count = min(draws.size // _VALUES_PER_CHUNK, draws.shape[-1])
        chunks = np.array_split(draws, chunk_count, axis=-1)
        return _concatenate([describe_draws(chunk, prob) for chunk in chunks], axis=-1)
    ordered = np.sort(np.moveaxis(draws, 0, -1), axis=-1)
    lower, upper = (_quantile_of_sorted(ordered, level) for level in interval_levels(prob))
    return DrawStatistics(ordered.mean(axis=-1), ordered.std(axis=-1), lower, upper)


def _quantile_of_sorted(ordered: Array, level: float) -> Array:
    """Interpolate a quantile linearly between order statistics, which lie along the last axis."""
    last = ordered.shape[-1] - 1
    rank, fraction = divmod(level * last, 1)
    below = ordered[..., int(rank)]
    above = ordered[..., min(int(rank) + 1, last)]
    return below + fraction * (above - below)


def _concatenate(chunks: Sequence[DrawStatistics], axis: int) -> DrawStatistics:
    """Join the statistics of consecutive chunks along an axis."""
    return DrawStatistics(*(np.concatenate(parts, axis) for parts in zip(*chunks, strict=True)))


def summarize_in_stretches(
    draws_at: Callable[[slice], Array],
    shape: tuple[int, int],
    dims: Sequence[str],
    coords: Mapping[str, Any],
    prob: float,
    keep_draws: KeepDraws,
    units: str | None = None,
    gaps: Array | bool = False,
) -> xr.Dataset:
    """Like `summarize`, but with the draws of only one stretch of rows in memory at a time.

    ``draws_at(rows)`` returns pooled draws over (draw, *dims) for a slice of the `time` dimension.
    `shape` is (chains, draws).
    """
    rows = len(coords["time"])
    time_axis = list(dims).index("time")
    total_draws = shape[0] * shape[1]
    values_per_row = draws_at(slice(0, 1)).size
    # The answer has four statistics for each entry.
    check_memory(4 * rows * values_per_row / total_draws, "The answer", "Ask for less of it")
    chosen = chosen_draws(keep_draws, shape)
    if chosen is not None:
        # The kept draws exist twice while their stretches are joined.
        floats = 2 * rows * values_per_row * chosen.size / total_draws
        check_memory(floats, "The draws of every row", "Give keep_draws a smaller number")

    rows_per_stretch = max(1, _VALUES_PER_CHUNK // max(values_per_row, 1))
    statistics = []
    kept_stretches = []
    for start in range(0, rows, rows_per_stretch):
        draws = draws_at(slice(start, min(start + rows_per_stretch, rows)))
        statistics.append(describe_draws(draws, prob))
        if chosen is not None:
            kept_stretches.append(draws[chosen])
    mean, sd, lower, upper = _concatenate(statistics, time_axis)
    # Kept draws have (chain, draw) in front of `dims`.
    kept = np.concatenate(kept_stretches, axis=time_axis + 2) if kept_stretches else None
    uncertainty = sd, lower, upper
    return result(dims, coords, mean, uncertainty, prob=prob, draws=kept, units=units, gaps=gaps)


def summarize(
    draws: Array,
    dims: Sequence[str],
    coords: Mapping[str, Any],
    prob: float,
    keep_draws: KeepDraws,
    units: str | None = None,
    gaps: Array | bool = False,
) -> xr.Dataset:
    """Summarise draws over (chain, draw, *dims) as a result whose estimate is their mean."""
    pooled = draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
    mean, sd, lower, upper = describe_draws(pooled, prob)
    chosen = chosen_draws(keep_draws, draws.shape)
    kept = None if chosen is None else pooled[chosen]
    uncertainty = sd, lower, upper
    return result(dims, coords, mean, uncertainty, prob=prob, draws=kept, units=units, gaps=gaps)


def summarize_each(
    dim: str,
    parts: Iterable[tuple[str, Array]],
    shape: tuple[int, int],
    time: Any,
    prob: float,
    keep_draws: KeepDraws,
    units: str | None,
) -> xr.Dataset:
    """Summarise several named quantities as one result over (`dim`, time).

    `parts` yields each name with its pooled draws, over (draw, time), or (draw, 1) for a constant.
    Only one part is in memory at a time. `shape` is (chains, draws).
    """
    results = {}
    for name, pooled in parts:
        draws = np.broadcast_to(pooled.reshape(*shape, -1), (*shape, len(time)))
        results[name] = summarize(draws, ["time"], {"time": time}, prob, keep_draws, units)
    names = pd.Index(list(results), name=dim, dtype=object)
    return xr.concat(results.values(), names, data_vars="all").transpose(..., dim, "time")
