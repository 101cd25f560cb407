"""The `bayes` method: a pilot fit settles the model, the kernel samples it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from bayeswave.core.limits import check_memory
from bayeswave.core.priors import numbers_in
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference.checks import Check
from bayeswave.inference.engines import sample
from bayeswave.inference.fit import BayesianFit, until_converged
from bayeswave.inference.groups import WholeAnswer, data_groups, over_draws, over_time
from bayeswave.inference.kernel import Edit
from bayeswave.inference.opening import Job
from bayeswave.packet_regression.checks import check_regression
from bayeswave.packet_regression.features import Design
from bayeswave.packet_regression.fit import PacketFit
from bayeswave.packet_regression.kernel import (
    PacketKernel,
    coefficients_of,
    freedom_of,
    precision_of,
)
from bayeswave.packet_regression.pilot import settle
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.response import GammaResponse, Response, StudentResponse
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.packet_regression.setup import PacketSetup
from bayeswave.samplers.families import FAMILIES, pointwise

# A hundred draws add a hundredth of the coefficients' variance to a prediction's error.
_BRIEF: dict[str, Any] = {
    "draws": 100, "tune": 40, "chains": 1, "thin": 1, "engine": "direct", "progress": False,
}  # fmt: skip


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianPacketFit(PacketFit, BayesianFit):
    """A `PacketRegression` fitted by `bayes`."""

    design: Design
    setup: PacketSetup
    posterior: xr.Dataset

    @property
    def _job(self) -> Job:
        kernel_of = partial(PacketKernel, self.records, self.design, self.response, self.setup)
        return Job(self.estimator, self.records, kernel_of)

    @property
    def _posterior(self) -> xr.Dataset:
        return self.posterior

    @cached_property
    def _coefficients(self) -> Array:
        return coefficients_of(self.posterior)

    @property
    def _precision(self) -> Array:
        return precision_of(self.posterior) * np.ones(self.sampling.shape)

    def _refitted(self, records: Records) -> PacketFit:
        estimator = replace(self.estimator, priors=numbers_in(self.estimator.priors))
        design, response, setup = settle(estimator, records)
        brief = replace(self.sampling, **_BRIEF)
        posterior = sample(PacketKernel(records, design, response, setup), brief, "Validating")
        return _fit_from(estimator, brief, records, (design, response, setup), posterior, None)

    def _data_groups(self, kernel: PacketKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        values = self._log_likelihood(np.arange(self.sampling.total).reshape(self.sampling.shape))
        values *= self.setup.weight
        return data_groups("y", xr.DataArray(kernel.x.y, {"row": kernel.coords["row"]}), values)

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        x, weight = self._kernel.x, self.setup.weight
        check_memory(6 * draws.size * len(x.y), "The whole answer", "Give keep_draws a number")
        y, coefficients = over_time(x.y, x.time), self._pooled[draws]
        eta, precision = coefficients @ x.columns, self._precision.ravel()[draws][..., None]
        packets = {key: label for key, label in self._kernel.labels.items() if label[0] == "packet"}
        posterior = {
            "mean": over_draws(self.response.moment(eta, precision), ("time",), y.coords),
            "packets": over_draws(
                coefficients[..., x.packets], ("packet",), {"packet": x.coords["packet"], **packets}
            ),
        }
        for name, values in self.posterior.data_vars.items():
            if values.ndim == 2:
                posterior[str(name)] = over_draws(values.to_numpy().ravel()[draws], (), {})
        density = _for_leave_one_out(self._log_likelihood(draws), weight)
        return WholeAnswer(posterior, y, self.response.draw(eta, precision, rng), density)

    def _log_likelihood(self, draws: Array) -> Array:
        """Untempered, over (chain, draw, row). With a memory, each row is given those before it."""
        x, family, draws_at = self._kernel.innovations, FAMILIES[self.setup.family], draws.ravel()
        check_memory(draws.size * len(x.y), "The log likelihood", "Lower draws")
        observations, values = self.response.observations(x.y), self._pooled[draws_at] @ x.columns
        if self.setup.memory is not None:
            values += self.setup.priors["intercept_mean"] * (1 - x.columns[0])
        freedoms = freedom_of(self.posterior) * np.ones(self.sampling.shape)
        noises = zip(self._precision.ravel()[draws_at], freedoms.ravel()[draws_at], strict=True)
        for eta, noise in zip(values, noises, strict=True):
            eta[:] = pointwise(family, *observations, eta, *noise) - np.log(x.sd)
        return values.reshape(*draws.shape, -1)

    def _run_checks(self) -> list[Check]:
        eta = self._pooled.mean(axis=0) @ self._kernel.x.columns
        precision, rng = float(np.median(self._precision)), self.sampling.rng("check")
        return check_regression(self.records, self.response, self.setup, eta, precision, rng)

    def _method_facts(self) -> dict[str, Any]:
        size = float(self.posterior["packet_included"].sum("packet").mean())
        facts: dict[str, Any] = {
            "packets in the model": f"{size:.1f} of {self.posterior.sizes['packet']:,}",
            "likelihood weight": self.setup.weight,
        }
        if self.setup.memory is not None:
            facts["residuals' memory"] = "modelled"
        if isinstance(self.response, GammaResponse):
            facts |= {"shift": self.response.shift, "calm below": self.response.calm}
        if isinstance(self.response, StudentResponse):
            facts["degrees of freedom"] = self.response.freedom
        return facts | self._sampling_facts()


def _for_leave_one_out(log_likelihood: Array, weight: float) -> Array:
    """Values over (chain, draw, row) from which ArviZ finds a tempered fit's elpd_loo and p_loo.

    A row entered the posterior to the power `weight`. So leaving it out takes the importance
    ratios p^-weight, and costs `weight` times the variance of its log likelihood. ArviZ knows of no
    weight, and finds the cost to be the variance itself. The log likelihood is therefore scaled by
    the root of the weight, and then moved so that each row's elpd is exact.
    """

    def log_mean(logs: Array) -> Array:
        return logsumexp(logs, axis=(0, 1)) - np.log(logs[..., 0].size)

    left_out = log_mean((1 - weight) * log_likelihood) - log_mean(-weight * log_likelihood)
    scaled = np.sqrt(weight) * log_likelihood
    return scaled + left_out + log_mean(-scaled)


def build_model(estimator: PacketSettings, records: Records) -> Any:
    """The unsampled ``pm.Model``."""
    kernel_of = partial(PacketKernel, records, *settle(estimator, records))
    return Job(estimator, records, kernel_of).model()


def fit_bayes(
    estimator: PacketSettings, records: Records, sampling: Sampling, model: Any = None
) -> PacketFit:
    """Settle the response, the design and the weight, then sample."""
    settled = settle(estimator, records)
    kernel = PacketKernel(records, *settled)
    edit = Job(estimator, records, lambda: kernel).edit(model)

    def attempt(how: Sampling, after: xr.Dataset | None) -> BayesianPacketFit:
        posterior = sample(kernel, how, "Selecting packets", edit=edit, after=after)
        return _fit_from(estimator, how, records, settled, posterior, edit)

    return until_converged(attempt, sampling)


def _fit_from(
    estimator: PacketSettings,
    sampling: Sampling,
    records: Records,
    settled: tuple[Design, Response, PacketSetup],
    posterior: xr.Dataset,
    edit: Edit | None,
) -> BayesianPacketFit:
    design, response, setup = settled
    if isinstance(response, StudentResponse):
        response = replace(response, freedom=float(np.median(freedom_of(posterior))))
    return BayesianPacketFit(
        estimator=estimator, sampling=sampling, records=records, design=design, response=response,
        setup=setup, posterior=posterior, edit=edit,
    )  # fmt: skip
