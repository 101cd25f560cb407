"""The groups of ArviZ's container, as plain Datasets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array


def trace_groups(posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """The `posterior` and its `sample_stats`.

    Those are `moved`, whether a draw differs from the last, and the statistics of an edited model's
    steps, which travel as coordinates over (chain, draw).
    """
    moved = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]), dtype=bool)
    moved[:, 0] = True
    for variable in posterior.data_vars.values():
        values = variable.to_numpy().reshape(*moved.shape, -1)
        moved[:, 1:] |= (values[:, 1:] != values[:, :-1]).any(axis=2)
    stats = {
        name: c.variable for name, c in posterior.coords.items() if c.dims == ("chain", "draw")
    }
    coords = {dim: posterior.indexes[dim] for dim in ("chain", "draw")}
    return {
        "posterior": posterior.drop_vars(list(stats)).copy(deep=True),
        "sample_stats": xr.Dataset(stats | {"moved": (("chain", "draw"), moved)}, coords),
    }


def data_groups(
    name: str, observed: xr.DataArray, log_likelihood: Array | None = None
) -> dict[str, xr.Dataset]:
    """The groups for one observed variable. `log_likelihood` is over (chain, draw, first dim)."""
    groups = {"observed_data": observed.to_dataset(name=name)}
    if log_likelihood is not None:
        groups["log_likelihood"] = _like(observed, log_likelihood).to_dataset(name=name)
    return groups


def over_draws(values: Array, dims: tuple[str, ...], coords: Mapping[Any, Any]) -> xr.DataArray:
    """Label values over (chain, draw, *dims)."""
    numbers = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    return xr.DataArray(values, {**numbers, **coords}, ("chain", "draw", *dims))


def over_time(values: Array, index: pd.Index, channels: Any = None) -> xr.DataArray:
    """Label observed values over time, or over (time, channel)."""
    coords = {"time": time_coordinate(index)}
    return xr.DataArray(
        values, coords if channels is None else coords | {"channel": list(channels)}
    )


def _like(observed: xr.DataArray, values: Array) -> xr.DataArray:
    dims = tuple(map(str, observed.dims[: values.ndim - 2]))
    kept = observed.isel(dict.fromkeys(observed.dims[len(dims) :], 0), drop=True)
    return over_draws(values, dims, kept.coords)


@dataclass(frozen=True, eq=False)
class WholeAnswer:
    """What `to_arviz` shows. Draws are over (chain, draw, ...), and in the user's units.

    With several channels, `log_likelihood` holds each cell given the channels before it. ArviZ's
    leave-one-out functions need it in the shape of `y`.
    """

    posterior: Mapping[str, xr.DataArray]
    y: xr.DataArray
    predictive: Array
    log_likelihood: Array

    def groups(self) -> dict[str, xr.Dataset]:
        """By ArviZ's names."""
        posterior = xr.Dataset(self.posterior)
        # ArviZ 1 cannot summarise variables of which only some have a further coordinate.
        further = [name for name in posterior.coords if name not in posterior.dims]
        labels = {"constant_data": posterior.reset_coords(further)[further]} if further else {}
        density = self.log_likelihood
        if density.shape[3:] == (1,):
            density = density[..., 0]
        return {
            "posterior": posterior.drop_vars(further),
            **labels,
            "posterior_predictive": _like(self.y, self.predictive).to_dataset(name="y"),
            **data_groups("y", self.y, density),
        }


def normal_log_likelihood(errors: Array, sd: Array) -> Array:
    """The log density of each error."""
    return -0.5 * (errors / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
