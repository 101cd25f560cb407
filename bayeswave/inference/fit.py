"""What every Bayesian fit adds to a fit."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.fit import Fit
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import diagnose
from bayeswave.inference.kernel import Kernel


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianFit(Fit):
    """A fit that holds draws from the posterior of a PyMC model."""

    @property
    @abstractmethod
    def _kernel(self) -> Kernel:
        """The kernel that made the draws, rebuilt from the stored data."""

    @property
    @abstractmethod
    def _posterior(self) -> xr.Dataset:
        """The draws of the kernel's variables."""

    @abstractmethod
    def _identified(self) -> dict[str, Array]:
        """Draws over (chain, draw, ...) of the quantities that convergence is judged on."""

    @abstractmethod
    def _data_groups(self) -> dict[str, xr.Dataset]:
        """The `observed_data` and, where it has a meaning, the `log_likelihood`."""

    @cached_property
    def pymc_model(self) -> Any:
        """The ``pm.Model`` whose posterior was sampled."""
        return self._kernel.model()

    @cached_property
    def idata(self) -> Any:
        """The draws and the data, in the installed ArviZ's own container."""
        from bayeswave.inference.stack import as_idata

        return as_idata(self._groups())

    def _groups(self) -> dict[str, xr.Dataset]:
        return trace_groups(self._posterior) | self._data_groups()

    def diagnostics(self) -> pd.DataFrame:
        """The worst R-hat and bulk effective sample size of each identified quantity."""
        return self._diagnostics.copy()

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnose(self._identified())

    @property
    def _thin(self) -> int:
        return self.sampling.thin

    def _sampling_facts(self) -> dict[str, Any]:
        table = self._diagnostics
        facts: dict[str, Any] = {"draws": f"{self.sampling.chains} x {self.sampling.draws:,}"}
        if self._thin > 1:
            facts["most sweeps for a draw"] = self._thin
        if not table.empty:
            facts["largest R-hat"] = f"{table['r_hat'].max():.3f}"
            facts["fewest effective draws"] = int(table["ess"].min())
        return facts


def trace_groups(posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """The `posterior`, and its `sample_stats`: `moved`, whether a draw differs from the last."""
    moved = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]), dtype=bool)
    moved[:, 0] = True
    for variable in posterior.data_vars.values():
        values = variable.to_numpy().reshape(*moved.shape, -1)
        moved[:, 1:] |= (values[:, 1:] != values[:, :-1]).any(axis=2)
    coords = {dim: posterior[dim] for dim in ("chain", "draw")}
    stats = xr.Dataset({"moved": (("chain", "draw"), moved)}, coords)
    return {"posterior": posterior.copy(deep=True), "sample_stats": stats}


def data_groups(
    name: str, observed: xr.DataArray, log_likelihood: Array | None = None
) -> dict[str, xr.Dataset]:
    """ArviZ's groups for one observed variable; `log_likelihood` is over (chain, draw, ...)."""
    groups = {"observed_data": observed.to_dataset(name=name)}
    if log_likelihood is not None:
        chains, draws = log_likelihood.shape[:2]
        coords = {"chain": range(chains), "draw": range(draws), **observed.coords}
        variable = (("chain", "draw", *observed.dims), log_likelihood)
        groups["log_likelihood"] = xr.Dataset({name: variable}, coords)
    return groups


def normal_log_likelihood(errors: Array, sd: Array) -> Array:
    """The log density of each error."""
    return -0.5 * (errors / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
