"""The fast sampler of the packet regression's model."""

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
    FREEDOM_PRIOR,
    LOG_PRECISION_SD,
    SMOOTH_DIMS,
    PacketSetup,
    Regressors,
)
from bayeswave.samplers.families import FAMILIES, pointwise, update_precision
from bayeswave.samplers.metropolis import move_positive
from bayeswave.samplers.selection import SURROGATE_FREEDOM, Selector

# Convergence is judged on the linear predictor at so many rows.
_WATCHED_ROWS = 24


class PacketKernel(Kernel):
    """Informed selection of packets, then the dispersion and the learned variances."""

    def __init__(
        self, records: Records, design: Design, response: Response, setup: PacketSetup
    ) -> None:
        self.x = Regressors(records, design, setup.expected_model_size)
        self.response, self.setup, self.coords = response, setup, self.x.coords
        self.innovations = self.x.innovations(setup)
        dims: dict[str, tuple[str, ...]] = {"intercept": ()}
        for group in self.x.smooth:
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

        return packet_model(self.x, self.response, self.setup, distributions)

    @cached_property
    def selector(self) -> Selector:
        """The surrogate, about the anchor of the setup."""
        setup, observations = self.setup, self.response.observations(self.innovations.y)
        return Selector.around(
            FAMILIES[setup.family],
            *observations,
            columns=self.innovations.columns,
            inclusion=self.x.inclusion,
            anchor=setup.anchor,
            precision=setup.precision,
            weight=setup.weight,
            typical_size=setup.typical_size,
        )

    def prior_sd(self, state: State | None = None) -> Array:
        """The slab's sd for every column, at the state's variances or at their prior scales."""
        priors, x = self.setup.priors, self.x
        sd = np.full(len(x.columns), priors["intercept_sd"])
        sd[x.inputs] = priors["input_sd"]
        for name, part in (*x.smooth.items(), ("packet", x.packets)):
            sd[part] = (state or {}).get(f"{name}_variance", priors[f"{name}_scale"] ** 2) ** 0.5
        return sd

    def start(self, rng: np.random.Generator) -> State:
        included = rng.random(len(self.x.columns)) < self.x.inclusion
        precision = self.setup.precision * np.exp(0.3 * rng.standard_normal())
        state: State = {}
        self._write(state, included, np.zeros(len(included)), precision, SURROGATE_FREEDOM)
        for _ in range(3):
            self.step(state, rng, exact=False)
        return state

    def step(self, state: State, rng: np.random.Generator, exact: bool = True) -> None:
        x, mean = self.x, self.setup.priors["intercept_mean"]
        included = np.ones(len(x.columns), dtype=bool)
        included[x.inputs] = state.get("input_included", [])
        included[x.packets] = state["packet_included"]
        names = *(f"{group}_effect" for group in x.smooth), "input_slab", "packet_slab"
        parts = (state.get(name, []) for name in names)
        values = np.concatenate([[state["intercept"] - mean], *parts])
        precision, freedom = float(precision_of(state)), float(freedom_of(state))
        eta = self.selector.step(
            included,
            values,
            self.prior_sd(state),
            precision,
            rng,
            offset=mean,
            exact=exact,
            freedom=freedom,
        )
        if self.setup.family in DISPERSION:
            precision, freedom = self._move_noise(eta, precision, freedom, rng)
        # Slabs that are switched off are integrated out here, and then drawn afresh.
        for name, part in (*x.smooth.items(), ("packet", x.packets)):
            used, (shape, rate) = values[part][included[part]], self.setup.variance_prior(name)
            state[f"{name}_variance"] = (rate + used @ used / 2) / rng.gamma(shape + len(used) / 2)
        values = np.where(included, values, self.prior_sd(state) * rng.standard_normal(len(values)))
        self._write(state, included, values, precision, freedom)

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        return _effects(posterior)

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        some = np.linspace(0, len(self.x.y) - 1, _WATCHED_ROWS).astype(int)
        found = {
            "linear predictor": coefficients_of(posterior) @ self.x.columns[:, some],
            "dispersion": precision_of(posterior) * np.ones(posterior["intercept"].shape),
            "model size": posterior["packet_included"].to_numpy().sum(axis=2),
        }
        if "freedom_above_2" in posterior:
            found["degrees of freedom"] = freedom_of(posterior)
        return found

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        packets = {name: ("packet", self.x.table[name].tolist()) for name in self.x.table}
        return {"time": ("row", self.x.time), **packets}

    def _move_noise(
        self, eta: Array, precision: float, freedom: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        setup, data = self.setup, self.selector.data[:3]
        centre = setup.priors["shape"] if "shape" in self.dims else setup.priors["sigma"] ** -2
        prior = float(np.log(centre)), LOG_PRECISION_SD
        if setup.family in ("gamma", "normal"):
            return update_precision(*data, eta, setup.weight, precision, prior, rng), freedom

        def of_precision(value: float) -> float:
            likelihood = setup.weight * pointwise(*data, eta, value, freedom).sum()
            return likelihood - 0.5 * ((np.log(value) - prior[0]) / prior[1]) ** 2

        def of_freedom(above_2: float) -> float:
            likelihood = setup.weight * pointwise(*data, eta, precision, 2 + above_2).sum()
            return likelihood + FREEDOM_PRIOR[0] * np.log(above_2) - FREEDOM_PRIOR[1] * above_2

        # About 2.4 posterior sds of the log precision, as suits a random walk.
        width = 4 / np.sqrt(setup.weight * len(eta) + 1)
        precision = move_positive(of_precision, precision, _widths_from(width), rng)
        if setup.family == "student":
            freedom = 2 + move_positive(of_freedom, freedom - 2, _widths_from(4 * width), rng)
        return precision, freedom

    def _write(
        self, state: State, included: Array, values: Array, precision: float, freedom: float
    ) -> None:
        state["intercept"] = values[0] + self.setup.priors["intercept_mean"]
        state.update({f"{group}_effect": values[part] for group, part in self.x.smooth.items()})
        for name, part in (("input", self.x.inputs), ("packet", self.x.packets)):
            state[f"{name}_included"] = included[part].astype("i1")
            state[f"{name}_slab"] = values[part]
        noise = {"shape": precision, "sigma": precision**-0.5, "freedom_above_2": freedom - 2}
        state.update({name: value for name, value in noise.items() if name in self.dims})


def _widths_from(width: float) -> tuple[float, ...]:
    """The sds of a few Metropolis steps, the first of which suits informative data.

    A shape or degrees of freedom may be so large that the data hardly bound them, and the wider
    steps are for that.
    """
    return width, 3 * width, 1.5


def coefficients_of(posterior: xr.Dataset) -> Array:
    """Every column's coefficient, over (chain, draw, column)."""
    smooth = [posterior[name] for group in SMOOTH_DIMS if (name := f"{group}_effect") in posterior]
    parts = [part.to_numpy() for part in (*smooth, *_effects(posterior).values())]
    return np.concatenate([posterior["intercept"].to_numpy()[..., None], *parts], axis=2)


def precision_of(values: State | xr.Dataset) -> Array:
    """The shape, or one over the squared scale; 1 for a family that has neither."""
    return np.asarray(values["sigma"] ** -2.0 if "sigma" in values else values.get("shape", 1.0))


def freedom_of(values: State | xr.Dataset) -> Array:
    """The degrees of freedom of Student's t. Other families ignore them."""
    return 2 + np.asarray(values.get("freedom_above_2", 0.0))


def _effects(posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    return {
        f"{name}_effect": posterior[f"{name}_included"] * posterior[f"{name}_slab"]
        for name in ("input", "packet")
        if f"{name}_slab" in posterior
    }
