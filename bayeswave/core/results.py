"""The one shape that every estimated quantity has."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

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
# Draws are summarised in stretches of so many values, which bounds the memory that it takes.
_VALUES_AT_ONCE = 2_000_000


def chosen_draws(keep_draws: KeepDraws, shape: tuple[int, ...]) -> Array | None:
    """Which pooled draws to keep, over (chain, draw), out of so many chains and draws."""
    total = shape[0] * shape[1]
    if keep_draws is None or isinstance(keep_draws, bool | np.bool_):
        return np.arange(total).reshape(shape[:2]) if keep_draws else None
    check_count("keep_draws", keep_draws, 0)
    if keep_draws > total:
        raise InputError(
            f"keep_draws={keep_draws} is more than the fit's {total:,} draws. Lower it, or fit "
            "with more draws."
        )
    return np.linspace(0, total - 1, keep_draws).round().astype(int)[None] if keep_draws else None


def time_coordinate(index: pd.Index) -> pd.Index:
    """An index, named so that xarray takes it for the `time` dimension."""
    return index.rename("time")


def tails(prob: float) -> tuple[float, float]:
    """The probabilities at the two ends of an equal-tailed interval."""
    check_prob(prob)
    return (1 - prob) / 2, (1 + prob) / 2


def result(
    dims: Sequence[str],
    coords: Mapping[str, Any],
    estimate: Any,
    spread: tuple[Any, Any, Any] | None = None,
    *,
    prob: float | None = None,
    draws: Array | None = None,
    units: str | None = None,
    gaps: Array | bool = False,
) -> xr.Dataset:
    """Label an estimate, its `spread` (sd, lower, upper) and its draws over (chain, draw, ...).

    Every answer passes through here, and must be finite except at its `gaps`.
    """
    if prob is not None:
        check_prob(prob)
    for values in (estimate, *(spread or ())):
        require_finite(values, "The answer", gaps)
    labels = {"units": units} if units else {}
    variables: dict[str, Any] = {"estimate": (tuple(dims), np.array(estimate), labels)}
    attrs: dict[str, Any] = {}
    if spread is not None:
        for name, values in zip(("sd", "lower", "upper"), spread, strict=True):
            variables[name] = (tuple(dims), np.array(values), labels)
        attrs = {"prob": prob, "interval": "equal-tailed"}
    if draws is not None:
        variables["draws"] = (("chain", "draw", *dims), draws, labels)
        coords = {**coords, "chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    return xr.Dataset(variables, coords, attrs)


def describe_draws(draws: Array, prob: float) -> tuple[Array, Array, Array, Array]:
    """The mean, sd, lower and upper end of draws along the first axis."""
    if draws.ndim > 1 and draws.shape[-1] > 1 and draws.size > 2 * _VALUES_AT_ONCE:
        count = min(draws.size // _VALUES_AT_ONCE, draws.shape[-1])
        parts = [describe_draws(part, prob) for part in np.array_split(draws, count, axis=-1)]
        mean, sd, lower, upper = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
        return mean, sd, lower, upper
    ordered = np.sort(np.moveaxis(draws, 0, -1), axis=-1)
    ends = []
    for tail in tails(prob):
        below, share = divmod(tail * (len(draws) - 1), 1)
        low, high = ordered[..., int(below)], ordered[..., min(int(below) + 1, len(draws) - 1)]
        ends.append(low + share * (high - low))
    return ordered.mean(axis=-1), ordered.std(axis=-1), ends[0], ends[1]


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
    """Like `summarize`, without holding all draws. `shape` is (chains, draws).

    ``draws_at(rows)`` gives pooled draws over (draw, *dims), for a stretch of the `time` dimension.
    """
    rows, axis = len(coords["time"]), list(dims).index("time")
    each = draws_at(slice(0, 1)).size
    check_memory(4 * rows * each / (shape[0] * shape[1]), "The answer", "Ask for less of it")
    chosen = chosen_draws(keep_draws, shape)
    if chosen is not None:
        floats = 2 * rows * each * chosen.size / (shape[0] * shape[1])
        check_memory(floats, "The draws of every row", "Give keep_draws a smaller number")
    size, parts, some = max(1, _VALUES_AT_ONCE // max(each, 1)), [], []
    for start in range(0, rows, size):
        draws = draws_at(slice(start, min(start + size, rows)))
        parts.append(describe_draws(draws, prob))
        some += [] if chosen is None else [draws[chosen]]
    mean, sd, lower, upper = (np.concatenate(part, axis=axis) for part in zip(*parts, strict=True))
    kept = np.concatenate(some, axis=axis + 2) if some else None
    spread = sd, lower, upper
    return result(dims, coords, mean, spread, prob=prob, draws=kept, units=units, gaps=gaps)


def summarize(
    draws: Array,
    dims: Sequence[str],
    coords: Mapping[str, Any],
    prob: float,
    keep_draws: KeepDraws,
    units: str | None = None,
    gaps: Array | bool = False,
) -> xr.Dataset:
    """The result that draws over (chain, draw, ...) stand for."""
    pooled = draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
    mean, sd, lower, upper = describe_draws(pooled, prob)
    chosen = chosen_draws(keep_draws, draws.shape)
    kept = None if chosen is None else pooled[chosen]
    spread = sd, lower, upper
    return result(dims, coords, mean, spread, prob=prob, draws=kept, units=units, gaps=gaps)


def summarize_each(
    dim: str,
    parts: Iterable[tuple[str, Array]],
    shape: tuple[int, int],
    time: Any,
    prob: float,
    keep_draws: KeepDraws,
    units: str | None,
) -> xr.Dataset:
    """Named quantities as one result over (`dim`, time). `shape` is (chains, draws).

    Each has pooled draws over (draw, time or 1), and only one is in memory at a time.
    """
    found = {}
    for name, pooled in parts:
        draws = np.broadcast_to(pooled.reshape(*shape, -1), (*shape, len(time)))
        found[name] = summarize(draws, ["time"], {"time": time}, prob, keep_draws, units)
    names = pd.Index(list(found), name=dim, dtype=object)
    return xr.concat(found.values(), names, data_vars="all").transpose(..., dim, "time")
