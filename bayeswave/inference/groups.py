"""The groups of ArviZ's container, such as `posterior` and `log_likelihood`, as plain Datasets.

Nothing here imports ArviZ. `core.stack.as_idata` puts the groups into its container.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array


def trace_groups(posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """The groups `posterior` and `sample_stats`.

    The statistic `moved` says whether a draw differs from the one before. The posterior of an
    edited model also carries the statistics of PyMC's steps, as coordinates over (chain, draw).
    Those are moved into `sample_stats`.
    """
    moved = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]), dtype=bool)
    moved[:, 0] = True
    for variable in posterior.data_vars.values():
        values = variable.to_numpy().reshape(*moved.shape, -1)
        moved[:, 1:] |= (values[:, 1:] != values[:, :-1]).any(axis=2)
    step_statistics = {
        name: coordinate.variable
        for name, coordinate in posterior.coords.items()
        if coordinate.dims == ("chain", "draw")
    }
    coords = {dim: posterior.indexes[dim] for dim in ("chain", "draw")}
    return {
        "posterior": posterior.drop_vars(list(step_statistics)).copy(deep=True),
        "sample_stats": xr.Dataset(step_statistics | {"moved": (("chain", "draw"), moved)}, coords),
    }


def data_groups(
    name: str, observed: xr.DataArray, log_likelihood: Array | None = None
) -> dict[str, xr.Dataset]:
    """The group `observed_data` for one observed variable, and its `log_likelihood` if given.

    `log_likelihood` is over (chain, draw), followed by the leading dimensions of `observed`.
    """
    groups = {"observed_data": observed.to_dataset(name=name)}
    if log_likelihood is not None:
        groups["log_likelihood"] = _labelled_like(observed, log_likelihood).to_dataset(name=name)
    return groups


def over_draws(values: Array, dims: tuple[str, ...], coords: Mapping[Any, Any]) -> xr.DataArray:
    """Label values over (chain, draw, *dims). The chains and the draws are numbered from 0."""
    numbering = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    return xr.DataArray(values, {**numbering, **coords}, ("chain", "draw", *dims))


def over_time(values: Array, index: pd.Index, channels: Any = None) -> xr.DataArray:
    """Label observed values over time, or over (time, channel) if `channels` are given."""
    coords: dict[str, Any] = {"time": time_coordinate(index)}
    if channels is not None:
        coords["channel"] = list(channels)
    return xr.DataArray(values, coords)


def _labelled_like(observed: xr.DataArray, values: Array) -> xr.DataArray:
    """Label values over (chain, draw, ...) with the leading dimensions of `observed`."""
    dims = tuple(map(str, observed.dims[: values.ndim - 2]))
    unused_dims = observed.dims[len(dims) :]
    template = observed.isel(dict.fromkeys(unused_dims, 0), drop=True)
    return over_draws(values, dims, template.coords)


@dataclass(frozen=True, eq=False)
class ArvizExport:
    """What ``fit.to_arviz()`` exports. Draws are over (chain, draw, ...), in the user's units.

    Attributes
    ----------
    posterior
        The draws of the quantities that the fit reports, with all members of an average together.
    y
        The observations.
    predictive
        Posterior predictive draws of `y`.
    log_likelihood
        The pointwise log likelihood, which ArviZ's leave-one-out functions need in the shape of
        `y`. With several channels, each value is conditional on the channels before it.
    """

    posterior: Mapping[str, xr.DataArray]
    y: xr.DataArray
    predictive: Array
    log_likelihood: Array

    def groups(self) -> dict[str, xr.Dataset]:
        """The Datasets by the names of ArviZ's groups."""
        posterior = xr.Dataset(self.posterior)
        # ArviZ 1 cannot summarise variables of which only some have a non-index coordinate. So
        # such coordinates go into `constant_data`.
        auxiliary = [name for name in posterior.coords if name not in posterior.dims]
        groups = {"posterior": posterior.drop_vars(auxiliary)}
        if auxiliary:
            groups["constant_data"] = posterior.reset_coords(auxiliary)[auxiliary]
        predictive = _labelled_like(self.y, self.predictive)
        groups["posterior_predictive"] = predictive.to_dataset(name="y")
        log_likelihood = self.log_likelihood
        if log_likelihood.shape[3:] == (1,):  # a single channel gets no dimension
            log_likelihood = log_likelihood[..., 0]
        return groups | data_groups("y", self.y, log_likelihood)


def normal_log_likelihood(errors: Array, sd: Array) -> Array:
    """The log density of each error, under a normal distribution with mean zero."""
    return -0.5 * (errors / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
