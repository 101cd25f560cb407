"""The Gibbs sampler of the transfer function's model, for one wavelet at one shift."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array, State
from bayeswave.families.student import FREEDOM_PRIOR
from bayeswave.inference.groups import data_groups, over_draws
from bayeswave.inference.kernel import Kernel
from bayeswave.inference.row_errors import RowErrors
from bayeswave.samplers import student
from bayeswave.samplers.metropolis import move_each
from bayeswave.samplers.varying import fitted_values
from bayeswave.samplers.volatility import interpolate_sd, relative_sd, sd_at_knots, update_noise
from bayeswave.transfer.features import NOISE_SHAPE, TransferDesign, interpolate_grid
from bayeswave.transfer.regressors import Terms
from bayeswave.wavelets.filters import WaveletLike

# A chain's noise variance starts at a random share of y's variance, from this range.
_INITIAL_NOISE_SHARES = (0.01, 0.1)
# A chain's degrees of freedom start at a random value in this range.
_INITIAL_FREEDOMS = (4, 10)
# Convergence is monitored on each coefficient at no more than this many evenly spaced cells.
_MONITORED_CELLS = 6


class TransferKernel(Kernel):
    """Collapsed Gibbs sampling of the coefficient functions, and then of the noise.

    Student-t noise is written as a scale mixture of normals, whose weights are drawn in each sweep.
    `TransferDesign` describes the attributes that are copied from it.
    """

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
        self.design = design = TransferDesign(terms, resolution, noise, priors, wavelet, shift)
        self.data = design.data
        self.functions = design.functions
        self.rows = design.rows
        self.places = design.places
        self.knots = design.knots
        self.coords = design.coords
        # With white normal noise, every sweep has the same normal equations.
        self._unweighted_equations = self._normal_equations(np.ones(len(self.rows)))

        self.dims: dict[str, tuple[str, ...]] = {"constant": ("term",), "noise_variance": ()}
        if resolution:
            self.dims |= {
                "sparsity": ("term_level", "parent"),
                "slab_variance": ("term_level",),
                "included": ("coefficient",),
                "slab": ("coefficient",),
            }
        if self.knots.steps:
            self.dims["noise_steps"] = ("noise_step",)
        if self.has_heavy_tails:
            self.dims["freedom"] = ()

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.transfer.model import transfer_model

        return transfer_model(self.design, self.has_heavy_tails, distributions)

    def deterministics(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        grid = self.data.uncentre(self.grid_values(posterior))
        floats = 3 * grid[..., 0].size * len(self.rows)
        check_memory(floats, "The coefficients' draws", "Lower draws")
        dims = "term", "time"
        coords = {dim: self.coords[dim] for dim in dims}
        return {"coefficients": over_draws(interpolate_grid(grid, self.places), dims, coords)}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return self.design.labels()

    def start(self, rng: np.random.Generator) -> State:
        share = rng.uniform(*_INITIAL_NOISE_SHARES)
        noise: State = {
            "noise_variance": np.var(self.data.y) * share + self.design.noise_rate,
            "noise_steps": np.zeros(self.knots.steps),
        }
        if self.has_heavy_tails:
            noise["freedom"] = rng.uniform(*_INITIAL_FREEDOMS)
        return self.functions.start(rng) | noise

    def step(self, state: State, rng: np.random.Generator) -> None:
        design = self.design
        noise_steps = state.get("noise_steps", np.zeros(0))
        mixing_weights = np.ones(len(self.rows))
        gram, moment = self._unweighted_equations
        if len(noise_steps) or self.has_heavy_tails:
            relative_precisions = relative_sd(self.knots, noise_steps) ** -2
            if self.has_heavy_tails:
                squares = relative_precisions * self._state_residuals(state) ** 2
                self._update_freedom(state, squares, rng)
                standardised = squares / state["noise_variance"]
                mixing_weights = student.draw_weights(standardised, state["freedom"], rng)
            gram, moment = self._normal_equations(relative_precisions * mixing_weights)

        precision = 1 / float(state["noise_variance"])
        self.functions.update(state, (gram, moment, precision), design.constant_sd, rng)

        squares = mixing_weights * self._state_residuals(state) ** 2
        noise_prior = NOISE_SHAPE, design.noise_rate, design.noise_drift
        # This also updates `noise_steps` in place.
        state["noise_variance"] = update_noise(squares, self.knots, noise_steps, noise_prior, rng)

    def _normal_equations(self, weights: Array) -> tuple[Array, Array]:
        """X'WX and X'Wy for all constants and wavelet coefficients, given the rows' `weights`."""
        return self.functions.moments(self.rows, self.data.regressors, self.data.y, weights)

    def _state_residuals(self, state: State) -> Array:
        """The residuals at the fitted rows in one state."""
        details = state.get("included", 0) * state.get("slab", np.zeros(0))
        return self.residuals(self.functions.values(state["constant"], details))

    def _update_freedom(self, state: State, squares: Array, rng: np.random.Generator) -> None:
        """Make a Metropolis update of the degrees of freedom, together with the noise variance.

        The data determine ``scale * exp(1 / freedom)`` far better than either factor, so the update
        holds that product fixed. The mixing weights are integrated out. `squares` holds the squared
        residuals, rescaled to the noise at the first knot.
        """
        log_squared_product = np.log(state["noise_variance"]) + 2 / state["freedom"]
        rate = self.design.noise_rate

        def log_density(log_freedom: Array) -> Array:
            freedom = np.exp(log_freedom)
            log_variance = log_squared_product - 2 / freedom
            by_row = student.log_densities(squares / np.exp(log_variance), freedom)
            log_likelihood = by_row.sum() - len(squares) * log_variance / 2
            variance_prior = -NOISE_SHAPE * log_variance - rate * np.exp(-log_variance)
            return np.asarray(
                log_likelihood + variance_prior + FREEDOM_PRIOR.log_density(log_freedom)
            )

        with np.errstate(all="ignore"):  # a proposal may overflow, and is then rejected
            freedom = float(np.exp(move_each(log_density, np.log(state["freedom"]), rng)))
        state["freedom"] = freedom
        state["noise_variance"] = np.exp(log_squared_product - 2 / freedom)

    def grid_values(self, posterior: xr.Dataset) -> Array:
        """The centred regression's coefficients, in a new array over (chain, draw, term, cell)."""
        constants = posterior["constant"].to_numpy()
        if "slab" not in posterior:
            return constants[..., None].copy()
        details = posterior["included"].to_numpy() * posterior["slab"].to_numpy()
        return self.functions.values(constants, details)

    def residuals(self, grid: Array) -> Array:
        """The residuals over (..., row), from `grid_values` over (..., term, cell)."""
        y, regressors = self.data.y, self.data.regressors
        draws = grid.reshape(-1, *grid.shape[-2:])
        residuals = [y - fitted_values(draw, *self.places, regressors) for draw in draws]
        return np.reshape(residuals, (*grid.shape[:-2], -1))

    def monitored_quantities(self, posterior: xr.Dataset) -> dict[str, Array]:
        grid = self.grid_values(posterior)
        cells = grid.shape[-1]
        monitored = slice(cells // (2 * _MONITORED_CELLS), None, cells // _MONITORED_CELLS + 1)
        noise = sd_at_knots(posterior).mean(axis=2)
        if self.has_heavy_tails:  # see `_update_freedom`
            noise = noise * np.exp(1 / posterior["freedom"].to_numpy())
        return {"coefficients": grid[..., monitored], "noise": noise}

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        """ArviZ's groups of the observed y and of its pointwise log likelihood."""
        sd = interpolate_sd(sd_at_knots(posterior), self.design.times)
        observed = xr.DataArray(self.data.y_mean + self.data.y, {"row": self.rows})
        residuals = self.residuals(self.grid_values(posterior))
        errors = RowErrors(residuals, sd, posterior.get("freedom"))
        return data_groups("y", observed, errors.log_likelihood())
