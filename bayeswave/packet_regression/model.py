"""The Bayesian packet regression: its PyMC model, and the kernel that samples it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference.families import FAMILIES, update_precision
from bayeswave.inference.kernel import State
from bayeswave.inference.selection import Selector
from bayeswave.packet_regression.design import Design, training_columns
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.reporting import packet_names
from bayeswave.packet_regression.response import GammaResponse, Response

PRIORS = (
    "intercept_mean",
    "intercept_sd",
    "input_sd",
    "direction_scale",
    "packet_scale",
    "shape",
    "sigma",
)
INPUT_INCLUSION = 0.5
#: The shape of the inverse-gamma prior on each learned variance.
VARIANCE_SHAPE = 1.5
#: The sd of the log of the Gamma's shape, or of the normal's precision.
LOG_PRECISION_SD = 2.0
_DISPERSION = {"gamma": "shape", "normal": "sigma"}


@storable
@dataclass(frozen=True, eq=False)
class PacketSetup:
    """What was settled before sampling: the priors, and where the surrogate is anchored."""

    family: str
    priors: dict[str, float]
    expected_model_size: float
    weight: float
    anchor: Array
    precision: float
    typical_size: float


class PacketKernel:
    """Informed selection of packets, then the dispersion and the two learned variances."""

    def __init__(
        self, records: Records, design: Design, response: Response, setup: PacketSetup
    ) -> None:
        self.response, self.setup = response, setup
        self.y = records.y.column[records.rows]
        self.columns = training_columns(design, records)
        table = design.packet_table(records.inputs)
        self.coords: dict[str, Any] = {
            "row": records.rows,
            "term": design.direction_terms(records.inputs),
            "input": records.inputs.x.names,
            "packet": packet_names(table).tolist(),
        }
        ends = np.cumsum([1, *(len(self.coords[dim]) for dim in ("term", "input", "packet"))])
        self.terms, self.inputs, self.packets = map(slice, ends[:-1], ends[1:])
        # Deep levels hold most packets. Halving the odds every two levels keeps them from
        # crowding out the few short ones.
        share = 2.0 ** (-table["level"].to_numpy(float) / 2)
        self.inclusion = np.ones(len(self.columns))
        self.inclusion[self.inputs] = INPUT_INCLUSION
        self.inclusion[self.packets] = np.minimum(
            setup.expected_model_size * share / share.sum(), 0.5
        )
        self.dims: dict[str, tuple[str, ...]] = {"intercept": ()}
        if self.coords["term"]:
            self.dims |= {"direction_variance": (), "direction_effect": ("term",)}
        self.dims |= {"input_included": ("input",), "input_slab": ("input",)}
        self.dims |= {
            "packet_variance": (),
            "packet_included": ("packet",),
            "packet_slab": ("packet",),
        }
        if setup.family in _DISPERSION:
            self.dims[_DISPERSION[setup.family]] = ()

    def model(self) -> Any:
        from bayeswave.inference.spike_and_slab import spike_and_slab
        from bayeswave.inference.stack import new_model, pm

        priors, columns = self.setup.priors, self.columns
        with new_model(self.coords) as model:
            eta = pm.Normal("intercept", priors["intercept_mean"], priors["intercept_sd"])
            if self.coords["term"]:
                variance = pm.InverseGamma("direction_variance", *self._variance_prior("direction"))
                turning = pm.Normal("direction_effect", 0, variance**0.5, dims="term")
                eta = eta + turning @ columns[self.terms]
            inputs = spike_and_slab("input", INPUT_INCLUSION, priors["input_sd"], "input")
            variance = pm.InverseGamma("packet_variance", *self._variance_prior("packet"))
            packets = spike_and_slab(
                "packet", self.inclusion[self.packets], variance**0.5, "packet"
            )
            self._observe(eta + inputs @ columns[self.inputs] + packets @ columns[self.packets])
        return model

    def _observe(self, eta: Any) -> None:
        """Add `y`, with its likelihood raised to the setup's weight."""
        from bayeswave.inference.stack import pm, pt

        family, weight, priors = self.setup.family, self.setup.weight, self.setup.priors
        shift, calm = getattr(self.response, "shift", 0.0), getattr(self.response, "calm", 0.0)
        if family == "gamma":
            spread = pm.LogNormal("shape", np.log(priors["shape"]), LOG_PRECISION_SD)
        elif family == "normal":
            spread = pm.LogNormal("sigma", np.log(priors["sigma"]), LOG_PRECISION_SD / 2)
        else:
            spread = pt.constant(1.0)

        def latent(eta: Any, spread: Any, size: Any = None) -> Any:
            if family == "gamma":
                return pm.Gamma.dist(spread, spread * pt.exp(-eta), size=size)
            if family == "normal":
                return pm.Normal.dist(eta, spread, size=size)
            return pm.Bernoulli.dist(logit_p=eta, size=size)

        def reported(eta: Any, spread: Any, size: Any) -> Any:
            y = latent(eta, spread, size) - shift
            return pt.where(y < calm, 0.0, y) if isinstance(self.response, GammaResponse) else y

        def logp(y: Any, eta: Any, spread: Any) -> Any:
            if family != "gamma" or calm == 0:
                return weight * pm.logp(latent(eta, spread), y + shift)
            exact = pm.logp(latent(eta, spread), pt.maximum(y, calm) + shift)
            return weight * pt.where(y < calm, pm.logcdf(latent(eta, spread), calm + shift), exact)

        pm.CustomDist("y", eta, spread, dist=reported, logp=logp, observed=self.y, dims="row")

    @cached_property
    def selector(self) -> Selector:
        """The surrogate, about the anchor of the setup."""
        setup, observations = self.setup, self.response.observations(self.y)
        return Selector.around(
            FAMILIES[setup.family], *observations, self.columns, self.inclusion,
            setup.anchor, setup.precision, setup.weight, setup.typical_size,
        )  # fmt: skip

    def prior_sd(self, state: State | None = None) -> Array:
        """The slab's sd for every column, at the state's variances or at their prior scales."""
        priors = self.setup.priors
        sd = np.full(len(self.columns), priors["intercept_sd"])
        sd[self.inputs] = priors["input_sd"]
        for name, part in (("direction", self.terms), ("packet", self.packets)):
            sd[part] = (state or {}).get(f"{name}_variance", priors[f"{name}_scale"] ** 2) ** 0.5
        return sd

    def start(self, rng: np.random.Generator) -> State:
        included = rng.random(len(self.columns)) < self.inclusion
        precision = self.setup.precision * np.exp(0.3 * rng.standard_normal())
        state: State = {}
        self._write(state, included, np.zeros(len(included)), precision)
        for _ in range(3):
            self.step(state, rng, exact=False)
        return state

    def step(self, state: State, rng: np.random.Generator, exact: bool = True) -> None:
        setup, selector = self.setup, self.selector
        included = np.ones(len(self.columns), dtype=bool)
        included[self.inputs] = state["input_included"]
        included[self.packets] = state["packet_included"]
        mean = setup.priors["intercept_mean"]
        parts = [state["intercept"] - mean], state.get("direction_effect", []), state["input_slab"]
        values = np.concatenate([*parts, state["packet_slab"]])
        precision = float(state["sigma"] ** -2 if "sigma" in state else state.get("shape", 1.0))
        eta = selector.step(included, values, self.prior_sd(state), precision, rng, mean, exact)
        if setup.family in _DISPERSION:
            centre = setup.priors["shape"] if "shape" in state else setup.priors["sigma"] ** -2
            prior = float(np.log(centre)), LOG_PRECISION_SD
            precision = update_precision(
                *selector.data[:3], eta, setup.weight, precision, prior, rng
            )
        # Slabs that are switched off are integrated out here, and then drawn afresh.
        for name, part in (("direction", self.terms), ("packet", self.packets)):
            if f"{name}_variance" in self.dims:
                used, (shape, rate) = values[part][included[part]], self._variance_prior(name)
                state[f"{name}_variance"] = (rate + used @ used / 2) / rng.gamma(
                    shape + len(used) / 2
                )
        values = np.where(included, values, self.prior_sd(state) * rng.standard_normal(len(values)))
        self._write(state, included, values, precision)

    def _variance_prior(self, name: str) -> tuple[float, float]:
        return VARIANCE_SHAPE, VARIANCE_SHAPE * self.setup.priors[f"{name}_scale"] ** 2

    def _write(self, state: State, included: Array, values: Array, precision: float) -> None:
        state["intercept"] = values[0] + self.setup.priors["intercept_mean"]
        state["direction_effect"] = values[self.terms]
        for name, part in (("input", self.inputs), ("packet", self.packets)):
            state[f"{name}_included"] = included[part].astype("i1")
            state[f"{name}_slab"] = values[part]
        if self.setup.family in _DISPERSION:
            name = _DISPERSION[self.setup.family]
            state[name] = precision if name == "shape" else precision**-0.5
