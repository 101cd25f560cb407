"""The Bayesian transfer function in one basis: its PyMC model, and the kernel that samples it."""

from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array
from bayeswave.inference.fit import data_groups, normal_log_likelihood
from bayeswave.inference.kernel import State
from bayeswave.inference.varying import Functions, fitted
from bayeswave.inference.volatility import (
    Knots,
    knots_for,
    relative_sd,
    sd_at_knots,
    sd_between,
    update_noise,
)
from bayeswave.transfer.terms import Terms
from bayeswave.wavelets.filters import WaveletLike

PRIORS = ("ar_sd", "input_sd", "intercept_sd", "variation", "noise_scale", "noise_drift")
NOISE_SHAPE = 0.5


class Centred:
    """The fitted rows. With an intercept, means are taken out, so that it is free of the slopes."""

    def __init__(self, terms: Terms) -> None:
        y, regressors = terms.y.column[terms.rows], terms.regressors[:, terms.rows]
        self.level = y.mean() * terms.intercept
        self.means = regressors.mean(axis=1) * terms.intercept
        self.means[-1] *= not terms.intercept
        self.y = y - self.level
        self.regressors = np.ascontiguousarray(regressors - self.means[:, None])
        self.intercept = terms.intercept

    def restore(self, values: Array) -> Array:
        """Coefficients over (..., term, cell), with the intercept of the uncentred series."""
        if self.intercept:
            values[..., -1, :] += self.level - np.tensordot(self.means, values, (0, -2))
        return values


class TransferKernel:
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
        self.data = data = Centred(terms)
        self.rows, self.times = terms.rows, terms.rows / (len(terms.y) - 1)
        size, count = float(np.sqrt(np.mean(data.y**2))) or 1.0, len(terms.names)
        spreads = np.sqrt(np.mean(data.regressors**2, axis=1))
        self.sd = size / np.where(
            spreads > 1e-12 * np.abs(data.means), spreads, np.abs(data.means) + (data.means == 0)
        )
        self.sd[:] = priors.get("input_sd", self.sd)
        self.sd[: terms.ar] = priors.get("ar_sd", 1.0)
        if terms.intercept:
            self.sd[-1] = priors.get("intercept_sd", size)
        self.noise_prior = (
            NOISE_SHAPE,
            NOISE_SHAPE * priors.get("noise_scale", 0.01 * size) ** 2,
            float(priors.get("noise_drift", 0.4)),
        )
        check_memory(
            3 * (count * 2**resolution) ** 2,
            f"{count} terms at this resolution",
            "Lower resolution",
        )
        self.functions = Functions(
            len(terms.y), resolution, wavelet, shift, priors.get("variation", 0.3) * self.sd
        )
        self.places = self.functions.places(self.rows)
        knots = knots_for(len(self.rows)) if noise == "changing" else 1
        self.knots = Knots.at(self.times * (knots - 1), knots)
        self.unit_moments = self.functions.moments(
            self.rows, data.regressors, data.y, np.ones(len(data.y))
        )
        tree = self.functions.tree
        self.coords: dict[str, Any] = {
            "row": self.rows,
            "term": terms.names,
            "coefficient": np.arange(len(tree.level)),
            "term_level": [
                f"{name}:{j + 1}" for name in terms.names for j in range(len(tree.rate) // count)
            ],
            "parent": ["out", "in"],
            "noise_step": np.arange(self.knots.steps),
        }
        self.dims: dict[str, tuple[str, ...]] = {"constant": ("term",), "noise_variance": ()}
        if resolution:
            self.dims |= {"sparsity": ("term_level", "parent"), "slab_variance": ("term_level",)}
            self.dims |= {"included": ("coefficient",), "slab": ("coefficient",)}
        if self.knots.steps:
            self.dims["noise_steps"] = ("noise_step",)

    def model(self) -> Any:
        from bayeswave.inference.stack import new_model, pm, pt
        from bayeswave.inference.varying_block import evaluate

        data, tree = self.data, self.functions.tree
        with new_model(self.coords) as model:
            constants = pm.Normal("constant", 0, self.sd, dims="term")
            details = (
                tree.add_to_model("", "coefficient", "term_level") if "slab" in self.dims else None
            )
            coefficients = evaluate(self.functions, constants, details, self.rows)
            sd = pm.InverseGamma("noise_variance", *self.noise_prior[:2]) ** 0.5
            if self.knots.steps:
                steps = pm.Normal("noise_steps", 0, self.noise_prior[2], dims="noise_step")
                sd = sd * pt.exp(self.knots.log_sd(steps))
            mean = data.level + (coefficients * data.regressors).sum(axis=0)
            pm.Normal("y", mean, sd, observed=data.level + data.y, dims="row")
        return model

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
