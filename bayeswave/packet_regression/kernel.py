"""The fast sampler of the model in `model.py`.

One sweep has four steps:

1. `Selector` updates the inclusion indicators and the coefficients together.
2. Metropolis steps update the precision, and a Student-t's degrees of freedom.
3. Each group's variance is drawn from its inverse-gamma conditional, with the slabs of excluded
   columns integrated out.
4. Those slabs are drawn afresh from their prior.

`response.py` says what the precision is in each family.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.typing import Array, State
from bayeswave.inference.kernel import Kernel
from bayeswave.packet_regression.features import Design
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.response import Response
from bayeswave.packet_regression.setup import (
    DISPERSION,
    FREEDOM_PRIOR_RATE,
    FREEDOM_PRIOR_SHAPE,
    LOG_PRECISION_SD,
    SMOOTH_DIMS,
    PacketSetup,
    Regressors,
)
from bayeswave.samplers.families import FAMILIES, pointwise_log_likelihood, update_precision
from bayeswave.samplers.metropolis import move_positive
from bayeswave.samplers.selection import SURROGATE_FREEDOM, Selector

# Convergence is diagnosed on eta at this many evenly spaced rows.
_MONITORED_ROWS = 24
# The sd of the log of a chain's first precision about the pilot's, which starts chains apart.
_START_LOG_SD = 0.3
# A chain begins with this many sweeps that accept every proposal, which take it near the mode.
_STARTING_SWEEPS = 3
# Over the root of the effective number of rows, this is about 2.4 posterior sds of the log
# precision, which is the best step for a random walk.
_PRECISION_STEP = 4
# The steps of the log degrees of freedom are this many times as wide as those of the log precision.
_FREEDOM_STEP_FACTOR = 4


class PacketKernel(Kernel):
    """The Markov transition of a Bayesian packet regression."""

    def __init__(
        self, records: Records, design: Design, response: Response, setup: PacketSetup
    ) -> None:
        self.response = response
        self.setup = setup
        self.regressors = Regressors(records, design, setup.expected_model_size)
        self.innovations = self.regressors.innovations(setup)
        self.coords = self.regressors.coords

        dims: dict[str, tuple[str, ...]] = {"intercept": ()}
        for group in self.regressors.smooth:
            dims |= {f"{group}_variance": (), f"{group}_effect": (SMOOTH_DIMS[group],)}
        if self.coords["input"]:
            dims |= {"input_included": ("input",), "input_slab": ("input",)}
        dims |= {"packet_variance": (), "packet_included": ("packet",), "packet_slab": ("packet",)}
        if setup.family in DISPERSION:
            dims[DISPERSION[setup.family]] = ()
        if setup.family == "student":
            dims["freedom_above_2"] = ()
        self.dims = dims

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.packet_regression.model import packet_model

        return packet_model(self.regressors, self.response, self.setup, distributions)

    @cached_property
    def selector(self) -> Selector:
        """The sampler of indicators and coefficients, with its surrogate at the setup's anchor."""
        y, censored = self.response.observations(self.innovations.y)
        return Selector.around(
            FAMILIES[self.setup.family],
            y,
            censored,
            columns=self.innovations.columns,
            inclusion=self.regressors.inclusion,
            anchor=self.setup.anchor,
            precision=self.setup.precision,
            weight=self.setup.weight,
            typical_size=self.setup.typical_size,
        )

    def prior_sd(self, state: State) -> Array:
        """The prior sd of each column's coefficient, given that the column is in the model.

        A group whose variance is not yet in the `state` takes its prior scale.
        """
        priors = self.setup.priors
        sd = np.full(len(self.regressors.columns), priors["intercept_sd"])
        sd[self.regressors.inputs] = priors["input_sd"]
        for group, columns in self.regressors.variance_groups.items():
            variance = state.get(f"{group}_variance", priors[f"{group}_scale"] ** 2)
            sd[columns] = variance**0.5
        return sd

    def start(self, rng: np.random.Generator) -> State:
        inclusion = self.regressors.inclusion
        included = rng.random(len(inclusion)) < inclusion
        precision = self.setup.precision * np.exp(_START_LOG_SD * rng.standard_normal())
        state: State = {}
        self._write(state, included, np.zeros(len(included)), precision, SURROGATE_FREEDOM)
        for _ in range(_STARTING_SWEEPS):
            self.step(state, rng, exact=False)
        return state

    def step(self, state: State, rng: np.random.Generator, exact: bool = True) -> None:
        """Move `state` on by one sweep. Without `exact`, the selector accepts every proposal."""
        included, slabs = self._read(state)
        precision = float(precision_of(state))
        freedom = float(freedom_of(state))
        # The selector changes `included` and `slabs` in place.
        eta = self.selector.step(
            included,
            slabs,
            self.prior_sd(state),
            precision,
            rng,
            offset=self.setup.priors["intercept_mean"],
            exact=exact,
            freedom=freedom,
        )
        if self.setup.family in DISPERSION:
            precision, freedom = self._update_noise(eta, precision, freedom, rng)

        for group, columns in self.regressors.variance_groups.items():
            effects = slabs[columns][included[columns]]
            prior_shape, prior_rate = self.setup.variance_prior(group)
            shape = prior_shape + len(effects) / 2
            rate = prior_rate + effects @ effects / 2
            state[f"{group}_variance"] = rate / rng.gamma(shape)

        from_prior = self.prior_sd(state) * rng.standard_normal(len(slabs))
        self._write(state, included, np.where(included, slabs, from_prior), precision, freedom)

    def deterministics(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        return _selected_effects(posterior)

    def monitored_quantities(self, posterior: xr.Dataset) -> dict[str, Array]:
        rows = np.linspace(0, len(self.regressors.y) - 1, _MONITORED_ROWS).astype(int)
        quantities = {
            "linear predictor": coefficients_of(posterior) @ self.regressors.columns[:, rows],
            "dispersion": precision_of(posterior) * np.ones(posterior["intercept"].shape),
            "model size": posterior["packet_included"].to_numpy().sum(axis=2),
        }
        if "freedom_above_2" in posterior:
            quantities["degrees of freedom"] = freedom_of(posterior)
        return quantities

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return {"time": ("row", self.regressors.time), **self.packet_labels}

    @property
    def packet_labels(self) -> dict[str, tuple[str, Any]]:
        """The packets' source, phase, level, band and period, as coordinates over `packet`."""
        table = self.regressors.packet_table
        return {name: ("packet", table[name].tolist()) for name in table}

    def _update_noise(
        self, eta: Array, precision: float, freedom: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        """Update the precision and the degrees of freedom by Metropolis steps on their logs."""
        setup, data = self.setup, self.selector.data
        prior_median = (
            setup.priors["shape"] if "shape" in self.dims else setup.priors["sigma"] ** -2
        )
        prior_log_mean = float(np.log(prior_median))
        if setup.family in ("gamma", "normal"):
            prior = prior_log_mean, LOG_PRECISION_SD
            precision = update_precision(
                data.family, data.y, data.censored, eta, setup.weight, precision, prior, rng
            )
            return precision, freedom

        def log_likelihood(precision: float, freedom: float) -> float:
            by_row = pointwise_log_likelihood(
                data.family, data.y, data.censored, eta, precision, freedom
            )
            return setup.weight * by_row.sum()

        # Both of these are densities of the log of their argument, so they include the Jacobian.
        def precision_log_density(value: float) -> float:
            prior_score = (np.log(value) - prior_log_mean) / LOG_PRECISION_SD
            return log_likelihood(value, freedom) - 0.5 * prior_score**2

        def freedom_log_density(above_2: float) -> float:
            return (
                log_likelihood(precision, 2 + above_2)
                + FREEDOM_PRIOR_SHAPE * np.log(above_2)
                - FREEDOM_PRIOR_RATE * above_2
            )

        width = _PRECISION_STEP / np.sqrt(setup.weight * len(eta) + 1)
        precision = move_positive(precision_log_density, precision, _proposal_sds(width), rng)
        if setup.family == "student":
            proposal_sds = _proposal_sds(_FREEDOM_STEP_FACTOR * width)
            freedom = 2 + move_positive(freedom_log_density, freedom - 2, proposal_sds, rng)
        return precision, freedom

    def _read(self, state: State) -> tuple[Array, Array]:
        """Each column's indicator and slab. The intercept's slab is less its prior mean."""
        regressors = self.regressors
        included = np.ones(len(regressors.columns), dtype=bool)
        included[regressors.inputs] = state.get("input_included", [])
        included[regressors.packets] = state["packet_included"]
        slabs = [
            [state["intercept"] - self.setup.priors["intercept_mean"]],
            *(state[f"{group}_effect"] for group in regressors.smooth),
            state.get("input_slab", []),
            state["packet_slab"],
        ]
        return included, np.concatenate(slabs)

    def _write(
        self, state: State, included: Array, slabs: Array, precision: float, freedom: float
    ) -> None:
        """Store what `_read` gives, and the noise's parameters, as the model's variables."""
        regressors = self.regressors
        state["intercept"] = slabs[0] + self.setup.priors["intercept_mean"]
        for group, columns in regressors.smooth.items():
            state[f"{group}_effect"] = slabs[columns]
        for name, columns in (("input", regressors.inputs), ("packet", regressors.packets)):
            state[f"{name}_included"] = included[columns].astype("i1")
            state[f"{name}_slab"] = slabs[columns]
        noise = {"shape": precision, "sigma": precision**-0.5, "freedom_above_2": freedom - 2}
        state.update({name: value for name, value in noise.items() if name in self.dims})


def _proposal_sds(width: float) -> tuple[float, ...]:
    """The sds of three successive Metropolis proposals on the log scale.

    The first, `width`, suits a parameter that the data determine well. The others are wider, for a
    shape or degrees of freedom so large that the data hardly bound them from above.
    """
    return width, 3 * width, 1.5


def coefficients_of(posterior: xr.Dataset) -> Array:
    """The coefficients of the design matrix, over (chain, draw, column); zero where excluded."""
    parts = [posterior["intercept"].to_numpy()[..., None]]
    for group in SMOOTH_DIMS:
        if f"{group}_effect" in posterior:
            parts.append(posterior[f"{group}_effect"].to_numpy())
    parts += [effect.to_numpy() for effect in _selected_effects(posterior).values()]
    return np.concatenate(parts, axis=2)


def precision_of(variables: State | xr.Dataset) -> Array:
    """The shape, or one over sigma squared; 1 for a family that has neither."""
    if "sigma" in variables:
        return np.asarray(variables["sigma"] ** -2.0)
    return np.asarray(variables.get("shape", 1.0))


def freedom_of(variables: State | xr.Dataset) -> Array:
    """The Student-t's degrees of freedom. Other families get 2, which they ignore."""
    return 2 + np.asarray(variables.get("freedom_above_2", 0.0))


def _selected_effects(posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """The coefficients of the inputs and of the packets, each an indicator times a slab."""
    return {
        f"{name}_effect": posterior[f"{name}_included"] * posterior[f"{name}_slab"]
        for name in ("input", "packet")
        if f"{name}_slab" in posterior
    }
