"""The fast sampler of the transfer function's model, in one basis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, State
from bayeswave.inference.groups import data_groups, normal_log_likelihood, over_draws
from bayeswave.inference.kernel import Kernel
from bayeswave.samplers.varying import fitted
from bayeswave.samplers.volatility import (
    relative_sd,
    sd_at_knots,
    sd_between,
    update_noise,
)
from bayeswave.transfer.features import Design
from bayeswave.transfer.terms import Terms
from bayeswave.wavelets.filters import WaveletLike


class TransferKernel(Kernel):
    """Collapsed Gibbs sampling of the coefficient functions, then the noise."""

    def __init__(
        self,
        terms: Terms,
        resolution: int,
        noise: str,
        priors: dict[str, float],
        wavelet: WaveletLike,
        shift: int,
    ) -> None:
        self.design = design = Design(terms, resolution, noise, priors, wavelet, shift)
        self.data, self.functions, self.coords = design.data, design.functions, design.coords
        self.rows, self.times, self.places = design.rows, design.times, design.places
        self.knots, self.sd, self.noise_prior = design.knots, design.sd, design.noise_prior
        ones = np.ones(len(self.rows))
        self.unit_moments = self.functions.moments(
            self.rows, self.data.regressors, self.data.y, ones
        )
        self.dims: dict[str, tuple[str, ...]] = {"constant": ("term",), "noise_variance": ()}
        if resolution:
            self.dims |= {"sparsity": ("term_level", "parent"), "slab_variance": ("term_level",)}
            self.dims |= {"included": ("coefficient",), "slab": ("coefficient",)}
        if self.knots.steps:
            self.dims["noise_steps"] = ("noise_step",)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.transfer.model import transfer_model

        return transfer_model(self.design, distributions)

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        grid, (left, right, share) = self.data.restore(self.values(posterior)), self.places
        check_memory(3 * grid[..., 0].size * len(share), "The coefficients' draws", "Lower draws")
        values = grid[..., left] * (1 - share) + grid[..., right] * share
        dims = "term", "time"
        return {"coefficients": over_draws(values, dims, {dim: self.coords[dim] for dim in dims})}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return self.design.labels()

    def start(self, rng: np.random.Generator) -> State:
        variance = (np.var(self.data.y) * rng.uniform(0.01, 0.1)) + self.noise_prior[1]
        return self.functions.start(rng) | {
            "noise_variance": variance,
            "noise_steps": np.zeros(self.knots.steps),
        }

    def step(self, state: State, rng: np.random.Generator) -> None:
        data, steps = self.data, state.get("noise_steps", np.zeros(0))
        gram, moment = self.unit_moments
        if len(steps):
            weights = relative_sd(self.knots, steps) ** -2
            gram, moment = self.functions.moments(self.rows, data.regressors, data.y, weights)
        precision = 1 / float(state["noise_variance"])
        self.functions.update(state, (gram, moment, precision), self.sd, rng)
        values = self.functions.values(state["constant"], state["included"] * state["slab"])
        errors = data.y - fitted(values, *self.places, data.regressors)
        state["noise_variance"] = update_noise(errors**2, self.knots, steps, self.noise_prior, rng)

    def values(self, posterior: xr.Dataset) -> Array:
        """The centred model's grid values, over (chain, draw, term, cell)."""
        constants = posterior["constant"].to_numpy()
        if "slab" not in posterior:
            return constants[..., None].copy()
        return self.functions.values(
            constants, posterior["included"].to_numpy() * posterior["slab"].to_numpy()
        )

    def errors(self, values: Array) -> Array:
        """The residuals over (..., row) of grid values over (..., term, cell)."""
        flat = values.reshape(-1, *values.shape[-2:])
        errors = [self.data.y - fitted(one, *self.places, self.data.regressors) for one in flat]
        return np.reshape(errors, (*values.shape[:-2], -1))

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        values = self.values(posterior)
        some = values[..., values.shape[3] // 12 :: max(1, values.shape[3] // 6 + 1)]
        return {"coefficients": some, "noise": sd_at_knots(posterior).mean(axis=2)}

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        sd = sd_between(sd_at_knots(posterior), self.times)
        observed = xr.DataArray(self.data.level + self.data.y, {"row": self.rows})
        return data_groups(
            "y", observed, normal_log_likelihood(self.errors(self.values(posterior)), sd)
        )
