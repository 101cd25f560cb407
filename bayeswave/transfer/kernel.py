"""The fast sampler of the transfer function's model, in one basis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, State
from bayeswave.families.student import FREEDOM
from bayeswave.inference.groups import data_groups, over_draws
from bayeswave.inference.kernel import Kernel
from bayeswave.inference.row_errors import RowErrors
from bayeswave.samplers import student
from bayeswave.samplers.metropolis import move_each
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
        family: str = "normal",
    ) -> None:
        self.has_heavy_tails = family == "student"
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
        if self.has_heavy_tails:
            self.dims["freedom"] = ()

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.transfer.model import transfer_model

        return transfer_model(self.design, self.has_heavy_tails, distributions)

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
        noise = {"noise_variance": variance, "noise_steps": np.zeros(self.knots.steps)}
        tails = {"freedom": rng.uniform(4, 10)} if self.has_heavy_tails else {}
        return self.functions.start(rng) | noise | tails

    def step(self, state: State, rng: np.random.Generator) -> None:
        data, steps = self.data, state.get("noise_steps", np.zeros(0))
        (gram, moment), tails = self.unit_moments, np.ones(len(data.y))
        if len(steps) or self.has_heavy_tails:
            weights = relative_sd(self.knots, steps) ** -2
            if self.has_heavy_tails:
                tails = self._draw_tails(state, weights * self._errors_at(state) ** 2, rng)
            gram, moment = self.functions.moments(
                self.rows, data.regressors, data.y, weights * tails
            )
        precision = 1 / float(state["noise_variance"])
        self.functions.update(state, (gram, moment, precision), self.sd, rng)
        squares = tails * self._errors_at(state) ** 2
        state["noise_variance"] = update_noise(squares, self.knots, steps, self.noise_prior, rng)

    def _errors_at(self, state: State) -> Array:
        details = state.get("included", 0) * state.get("slab", np.zeros(0))
        return self.errors(self.functions.values(state["constant"], details))

    def _draw_tails(self, state: State, squares: Array, rng: np.random.Generator) -> Array:
        """Move the degrees of freedom, and draw the weights under which the errors are normal.

        The data fix the sd times exp(1 / freedom) far better than either, so a step keeps that.
        """
        size = np.log(state["noise_variance"]) + 2 / state["freedom"]
        shape, rate = self.noise_prior[:2]

        def log_density(log_freedom: Array) -> Array:
            freedom = np.exp(log_freedom)
            log_variance = size - 2 / freedom
            densities = student.log_densities(squares / np.exp(log_variance), freedom)
            likelihood = densities.sum() - len(squares) * log_variance / 2
            of_variance = -shape * log_variance - rate * np.exp(-log_variance)
            return np.asarray(likelihood + of_variance + FREEDOM.log_density(log_freedom))

        with np.errstate(all="ignore"):  # a proposal may overflow, and is then refused
            freedom = float(np.exp(move_each(log_density, np.log(state["freedom"]), rng)))
        state["freedom"], state["noise_variance"] = freedom, np.exp(size - 2 / freedom)
        return student.draw_weights(squares / state["noise_variance"], freedom, rng)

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
        noise = sd_at_knots(posterior).mean(axis=2)
        if self.has_heavy_tails:
            noise = noise * np.exp(1 / posterior["freedom"].to_numpy())
        return {"coefficients": some, "noise": noise}

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        sd = sd_between(sd_at_knots(posterior), self.times)
        observed = xr.DataArray(self.data.level + self.data.y, {"row": self.rows})
        errors = RowErrors(self.errors(self.values(posterior)), sd, posterior.get("freedom"))
        return data_groups("y", observed, errors.log_likelihood())
