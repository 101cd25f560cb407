"""The `bayes` method: spike-and-slab selection of packets in a generalised linear model.

A pilot fit fixes the design and the priors (`pilot.py`). The kernel (`kernel.py`) then samples the
model (`model.py`).
"""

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
from bayeswave.inference.groups import ArvizExport, data_groups, over_draws, over_time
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
from bayeswave.packet_regression.pilot import PilotResult, run_pilot
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.response_families import GammaResponse, StudentResponse
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.packet_regression.setup import PacketSetup
from bayeswave.samplers.families import FAMILIES, pointwise_log_likelihood

# The short run of each refit in `held_out`. The Monte Carlo error of a hundred draws adds only a
# hundredth of the coefficients' variance to a prediction's squared error.
_REFIT_SAMPLING: dict[str, Any] = {
    "draws": 100,
    "tune": 40,
    "chains": 1,
    "thin": 1,
    "engine": "direct",
    "progress": False,
}


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianPacketFit(PacketFit, BayesianFit):
    """A `PacketRegression` fitted by `bayes`.

    Attributes
    ----------
    setup
        The priors, and the other values that were fixed before sampling.
    posterior
        The draws of the model's free variables, over (chain, draw, ...).
    """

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
        # The kernel cannot sample priors that are PyMC distributions, so those are dropped.
        estimator = replace(self.estimator, priors=numbers_in(self.estimator.priors))
        pilot = run_pilot(estimator, records)
        sampling = replace(self.sampling, **_REFIT_SAMPLING)
        posterior = sample(PacketKernel(records, *pilot), sampling, "Validating")
        return _assemble_fit(estimator, sampling, records, pilot, posterior, edit=None)

    def _data_groups(self, kernel: PacketKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        all_draws = np.arange(self.sampling.total).reshape(self.sampling.shape)
        log_likelihood = self._log_likelihood(all_draws)
        log_likelihood *= self.setup.weight  # as in the PyMC model
        y = xr.DataArray(kernel.regressors.y, {"row": kernel.coords["row"]})
        return data_groups("y", y, log_likelihood)

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        regressors = self._kernel.regressors
        floats = 6 * draws.size * len(regressors.y)
        check_memory(floats, "The whole answer", "Give keep_draws a number")
        y = over_time(regressors.y, regressors.time)
        coefficients = self._pooled_coefficients[draws]
        precision = self._precision.ravel()[draws][..., None]
        eta = coefficients @ regressors.columns

        packet_coords = {"packet": regressors.coords["packet"], **self._kernel.packet_labels}
        posterior = {
            "mean": over_draws(self.response.moment(eta, precision), ("time",), y.coords),
            "packets": over_draws(
                coefficients[..., regressors.packets], ("packet",), packet_coords
            ),
        }
        for name, values in self.posterior.data_vars.items():
            is_scalar = values.ndim == 2  # only chain and draw
            if is_scalar:
                posterior[str(name)] = over_draws(values.to_numpy().ravel()[draws], (), {})
        log_likelihood = _adjusted_for_tempering(self._log_likelihood(draws), self.setup.weight)
        return ArvizExport(posterior, y, self.response.draw(eta, precision, rng), log_likelihood)

    def _log_likelihood(self, draws: Array) -> Array:
        """The untempered log likelihood of each row, over (chain, draw, row).

        `draws` numbers the pooled draws to use, over (chain, draw). With a memory, each row's
        likelihood is conditional on the rows before it.
        """
        innovations = self._kernel.innovations
        check_memory(draws.size * len(innovations.y), "The log likelihood", "Lower draws")
        family = FAMILIES[self.setup.family]
        y, censored = self.response.observations(innovations.y)
        chosen = draws.ravel()
        precisions = self._precision.ravel()[chosen]
        freedoms = (freedom_of(self.posterior) * np.ones(self.sampling.shape)).ravel()[chosen]

        # To save memory, one array holds each draw's eta and then its log likelihood.
        values = self._pooled_coefficients[chosen] @ innovations.columns
        if self.setup.memory is not None:
            # The intercept's prior mean is not whitened in `Innovations.y`, so nor is it here.
            values += self.setup.priors["intercept_mean"] * (1 - innovations.columns[0])
        log_jacobian = -np.log(innovations.sd)
        for eta, precision, freedom in zip(values, precisions, freedoms, strict=True):
            eta[:] = (
                pointwise_log_likelihood(family, y, censored, eta, precision, freedom)
                + log_jacobian
            )
        return values.reshape(*draws.shape, -1)

    def _run_checks(self) -> list[Check]:
        eta = self._pooled_coefficients.mean(axis=0) @ self._kernel.regressors.columns
        precision = float(np.median(self._precision))
        rng = self.sampling.rng("check")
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


def _adjusted_for_tempering(log_likelihood: Array, weight: float) -> Array:
    """Adjust a log likelihood so that ArviZ finds the elpd_loo and p_loo of a tempered posterior.

    A row with likelihood p entered the posterior as p^weight. So its leave-one-out predictive
    density is E[p^(1 - weight)] / E[p^-weight], and it adds about weight * var(log p) to p_loo.
    ArviZ assumes a weight of one: it computes 1 / E[1 / p], and a p_loo of about var(log p).

    The log likelihood is therefore multiplied by the root of the weight, which corrects p_loo. A
    constant is then added to each row, which makes its elpd exact. The array is over (chain, draw,
    row).
    """

    def log_expectation(logs: Array) -> Array:
        """The log of the posterior mean of exp(logs), at each row."""
        return logsumexp(logs, axis=(0, 1)) - np.log(logs[..., 0].size)

    log_numerator = log_expectation((1 - weight) * log_likelihood)
    elpd = log_numerator - log_expectation(-weight * log_likelihood)
    scaled = np.sqrt(weight) * log_likelihood
    return scaled + elpd + log_expectation(-scaled)


def build_model(estimator: PacketSettings, records: Records) -> Any:
    """Run the pilot fit, and return the unsampled ``pm.Model``."""
    kernel_of = partial(PacketKernel, records, *run_pilot(estimator, records))
    return Job(estimator, records, kernel_of).model()


def fit_bayes(
    estimator: PacketSettings, records: Records, sampling: Sampling, model: Any = None
) -> PacketFit:
    """Run the pilot fit, and then sample the estimator's model or the user's edited `model`."""
    pilot = run_pilot(estimator, records)
    kernel = PacketKernel(records, *pilot)
    edit = Job(estimator, records, lambda: kernel).edit(model)

    def attempt(sampling: Sampling, after: xr.Dataset | None) -> BayesianPacketFit:
        posterior = sample(kernel, sampling, "Selecting packets", edit=edit, after=after)
        return _assemble_fit(estimator, sampling, records, pilot, posterior, edit)

    return until_converged(attempt, sampling)


def _assemble_fit(
    estimator: PacketSettings,
    sampling: Sampling,
    records: Records,
    pilot: PilotResult,
    posterior: xr.Dataset,
    edit: Edit | None,
) -> BayesianPacketFit:
    """Make the fit. A Student-t response takes the posterior median of its degrees of freedom."""
    response = pilot.response
    if isinstance(response, StudentResponse):
        response = replace(response, freedom=float(np.median(freedom_of(posterior))))
    return BayesianPacketFit(
        estimator=estimator,
        sampling=sampling,
        records=records,
        design=pilot.design,
        response=response,
        setup=pilot.setup,
        posterior=posterior,
        edit=edit,
    )
