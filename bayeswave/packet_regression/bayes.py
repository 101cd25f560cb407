"""The `bayes` method: a pilot fit settles the model, the kernel samples it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import until_converged
from bayeswave.inference.families import FAMILIES, GAMMA, pointwise, slopes
from bayeswave.inference.fit import BayesianFit, data_groups
from bayeswave.inference.kernel import sample
from bayeswave.inference.selection import moment_precision
from bayeswave.packet_regression.design import Design, choose_depth, training_columns
from bayeswave.packet_regression.fit import PacketFit
from bayeswave.packet_regression.model import PacketKernel, PacketSetup
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.response import (
    BernoulliResponse,
    GammaResponse,
    NormalResponse,
    Response,
    calm_threshold,
)
from bayeswave.packet_regression.streams import lag_one

if TYPE_CHECKING:
    from bayeswave.packet_regression.estimator import PacketRegression

_DEFAULT_LEVELS = 5
_SHIFTS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_LEAST_OFFSET = 0.3


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianPacketFit(PacketFit, BayesianFit):
    """A `PacketRegression` fitted by `bayes`."""

    design: Design
    setup: PacketSetup
    posterior: xr.Dataset

    @cached_property
    def _kernel(self) -> PacketKernel:
        return PacketKernel(self.records, self.design, self.response, self.setup)

    @property
    def _posterior(self) -> xr.Dataset:
        effects = {
            f"{name}_effect": self.posterior[f"{name}_included"] * self.posterior[f"{name}_slab"]
            for name in ("input", "packet")
        }
        return self.posterior.assign(effects)

    @cached_property
    def _coefficients(self) -> Array:
        draws = self._posterior
        names = [f"{part}_effect" for part in ("direction", "input", "packet")]
        parts = [draws[name].to_numpy() for name in names if name in draws]
        return np.concatenate([draws["intercept"].to_numpy()[..., None], *parts], axis=2)

    @property
    def _precision(self) -> Array:
        if "sigma" in self.posterior:
            return self.posterior["sigma"].to_numpy() ** -2.0
        return self.posterior.get("shape", xr.ones_like(self.posterior["intercept"])).to_numpy()

    def _identified(self) -> dict[str, Array]:
        columns = self._kernel.columns
        some = np.linspace(0, columns.shape[1] - 1, 24).astype(int)
        return {
            "linear predictor": self._coefficients @ columns[:, some],
            "dispersion": self._precision,
            "model size": self.posterior["packet_included"].to_numpy().sum(axis=2),
        }

    def _data_groups(self) -> dict[str, xr.Dataset]:
        kernel, family = self._kernel, FAMILIES[self.setup.family]
        check_memory(len(self._pooled) * len(kernel.y), "The log likelihood", "Lower draws")
        observations = self.response.observations(kernel.y)
        values = self._pooled @ kernel.columns
        for eta, precision in zip(values, self._precision.ravel(), strict=True):
            eta[:] = self.setup.weight * pointwise(family, *observations, eta, precision)
        observed = xr.DataArray(kernel.y, {"row": kernel.coords["row"]})
        return data_groups("y", observed, values.reshape(*self._precision.shape, -1))

    def _method_facts(self) -> dict[str, Any]:
        size = float(self.posterior["packet_included"].sum("packet").mean())
        facts: dict[str, Any] = {
            "packets in the model": f"{size:.1f} of {self.posterior.sizes['packet']:,}",
            "likelihood weight": self.setup.weight,
        }
        if isinstance(self.response, GammaResponse):
            facts |= {"shift": self.response.shift, "calm below": self.response.calm}
        return facts | self._sampling_facts()


def fit_bayes(estimator: "PacketRegression", records: Records, sampling: Sampling) -> PacketFit:
    """Settle the response, the design and the weight, then sample."""
    design, response = _choose_scales(estimator, records)
    levels = choose_depth(estimator.levels, estimator.wavelet, records, _DEFAULT_LEVELS, spare=2)
    design = replace(design, levels=levels).trained(records)
    setup = _pilot(estimator, records, design, response)
    kernel = PacketKernel(records, design, response, setup)

    def attempt(how: Sampling) -> BayesianPacketFit:
        return BayesianPacketFit(
            estimator=estimator, sampling=how, records=records, design=design, response=response,
            setup=setup, posterior=sample(kernel, how, "Selecting packets"),
        )  # fmt: skip

    return until_converged(attempt, sampling)


def _choose_scales(estimator: "PacketRegression", records: Records) -> tuple[Design, Response]:
    """The shift of a Gamma target, by profile likelihood without packets, and the offsets to match.

    A plain Gamma's scatter grows in proportion to its mean, but the scatter of wind grows more
    slowly. Shifting both series by the same share of their means keeps their relation near linear.
    """
    y, x = records.y.column[records.rows], records.inputs.x.values[records.rows]

    def design_for(share: float) -> Design:
        offset = estimator.offset or max(share, _LEAST_OFFSET) * x.mean(axis=0)
        offsets = np.where(records.speeds, offset, np.nan)
        return Design(estimator.wavelet, 0, estimator.causal, estimator.harmonics, offsets)

    if estimator.family != "gamma":
        plain = NormalResponse() if estimator.family == "normal" else BernoulliResponse()
        return design_for(_SHIFTS[-1]), plain
    calm = max(estimator.calm or 0.0, calm_threshold(y))
    shifts = (
        [share * y.mean() for share in _SHIFTS] if estimator.shift is None else [estimator.shift]
    )
    options = [(design_for(s / y.mean()), GammaResponse(float(s), calm)) for s in shifts]
    scores = [
        _profile(training_columns(design.trained(records), records), *response.observations(y))
        for design, response in options
    ]
    # A larger shift must earn its place, so data that are truly Gamma keep a shift of zero.
    return options[int(np.argmax(np.array(scores) - 4.0 * (np.array(shifts) > 0)))]


def _profile(columns: Array, y: Array, censored: Array) -> float:
    """About the greatest log likelihood of a Gamma GLM on these columns."""
    eta = np.full(len(y), np.log(y.mean()))
    solver = np.linalg.pinv(columns.T, rcond=1e-8)
    for _ in range(8):
        precision = moment_precision(GAMMA, y, eta)
        score = slopes(GAMMA, y, censored, eta, precision)[0]
        eta = eta + np.clip(solver @ score @ columns, -1, 1)
    trials = precision * np.exp(np.linspace(-1.5, 1.5, 31))
    return max(pointwise(GAMMA, y, censored, eta, shape).sum() for shape in trials)


def _pilot(
    estimator: "PacketRegression", records: Records, design: Design, response: Response
) -> PacketSetup:
    """A rough fit, for the surrogate's anchor and the residuals' serial correlation."""
    y = records.y.column[records.rows]
    linked, family = response.link(y), FAMILIES[estimator.family]
    spread = float(np.std(linked)) or 1.0
    values = response.observations(y)[0]
    centre = float(np.log(values.mean()) if family == GAMMA else linked.mean())
    priors = {
        "intercept_mean": centre,
        "intercept_sd": 2 * spread,
        "input_sd": spread,
        "direction_scale": 0.2 * spread,
        "packet_scale": 0.2 * spread,
        "shape": 2 / spread**2,
        "sigma": 0.7 * spread,
    } | dict(estimator.priors or {})
    anchor, weight = np.full(len(y), centre), estimator.likelihood_weight or 1.0
    precision = moment_precision(family, values, anchor)
    setup = PacketSetup(
        estimator.family, priors, estimator.expected_model_size, weight, anchor, precision, 0
    )
    kernel = PacketKernel(records, design, response, setup)
    # Wide slabs let the pilot reach effects far larger than the prior expects.
    sd = np.maximum(kernel.prior_sd(), 0.5 * spread)
    selector, precision, size = kernel.selector.settled(sd, precision, priors["intercept_mean"])
    if estimator.likelihood_weight is None:
        residuals = np.full(len(records.y), np.nan)
        residuals[records.rows] = selector.data.score
        rho = np.clip(lag_one(residuals), 0, 0.98)
        weight = float((1 - rho) / (1 + rho))
        selector, precision, size = selector.weighted(weight).settled(
            sd, precision, priors["intercept_mean"]
        )
    return replace(
        setup, weight=weight, anchor=selector.data.anchor, precision=precision, typical_size=size
    )
