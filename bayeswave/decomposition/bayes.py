"""The `bayes` method: each posterior draw of the signal goes through the paper's split."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.decomposition.features import prepare, read
from bayeswave.decomposition.fit import DecompositionFit, energies
from bayeswave.decomposition.settings import DecompositionSettings, denoiser, padding_of
from bayeswave.decomposition.splitting import padded, pyramid
from bayeswave.inference import checks
from bayeswave.inference.fit import BayesianFit, with_warnings
from bayeswave.inference.groups import (
    WholeAnswer,
)
from bayeswave.inference.mixture import Member
from bayeswave.inference.opening import Job
from bayeswave.shrinkage.bayes import BayesianShrinkageFit, sample_shrinkage
from bayeswave.shrinkage.bayes import job_of as shrinkage_job
from bayeswave.shrinkage.checks import check_residuals
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.interval import spread_shifts

_BATCHES = 50


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianDecompositionFit(DecompositionFit, BayesianFit):
    """A `Decomposition` fitted by `bayes`. `shrinkage` is the fit to what the polynomial left."""

    shrinkage: BayesianShrinkageFit

    @property
    def members(self) -> tuple[Member, ...]:
        """The posteriors that the shrinkage averages."""
        return self.shrinkage.members

    @property
    def weights(self) -> Array:
        """Each member's weight."""
        return self.shrinkage.weights

    @property
    def _job(self) -> Job:
        return replace(self.shrinkage._job, estimator=self.estimator, data=self.y)

    @property
    def _member(self) -> dict[str, Any]:
        return self.shrinkage._member

    @property
    def _posterior(self) -> xr.Dataset:
        return self.shrinkage._posterior

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return self.shrinkage._diagnostics

    @property
    def _thin(self) -> int:
        return self.shrinkage._thin

    @property
    def _log_jacobian(self) -> Array:
        """What turns each observed row's density on the working scale into that of y."""
        seen = self.y.column[~np.isnan(self.y.column)]
        return -np.log(seen) if self.estimator.log else np.zeros(len(seen))

    def _data_groups(self, kernel: Any, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        groups = self.shrinkage._data_groups(kernel, posterior)
        groups["log_likelihood"] += self._log_jacobian
        return groups

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        inner, seen = self.shrinkage._whole_answer(draws, rng), ~np.isnan(self.y.column)
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        components = self.components(keep_draws=keep_draws)["draws"]
        signal = components.sel(component=["trend", "seasonal"]).sum("component")
        predictive = inner.predictive + self.polynomial[seen]
        return WholeAnswer(
            {"components": components, "signal": signal},
            inner.y.copy(data=self.y.column[seen]),
            np.exp(predictive) if self.estimator.log else predictive,
            inner.log_likelihood + self._log_jacobian,
        )

    def _run_checks(self) -> list[checks.Check]:
        remedy = "Use noise='changing'."
        if self.estimator.noise == "changing":
            remedy = "Raise priors['noise_drift']."
        return check_residuals(self.shrinkage._scores, self.y.index, remedy)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    def _pyramids(self) -> Iterator[tuple[list[Array], int]]:
        return _pyramids(self.estimator, self.shrinkage)

    def _method_facts(self) -> dict[str, Any]:
        return self.shrinkage._noise_facts() | self._sampling_facts()


def _pyramids(
    estimator: DecompositionSettings, shrinkage: BayesianShrinkageFit
) -> Iterator[tuple[list[Array], int]]:
    """Each batch of draws is split at another shift, so no one alignment shapes the answer."""
    deviations = shrinkage.deviations.reshape(-1, len(shrinkage.y))
    deviations = deviations - deviations.mean(axis=0)
    batches = np.array_split(deviations, min(_BATCHES, len(deviations)))
    for batch, shift in zip(batches, spread_shifts(len(batches), len(shrinkage.y)), strict=True):
        values = padded(shrinkage.estimate + batch, padding_of(estimator))
        yield pyramid(np.roll(values, shift, axis=1), get_wavelet(estimator.wavelet)), shift


def job_of(estimator: DecompositionSettings, y: Series) -> Job:
    """The shrinkage of what the polynomial leaves."""
    values, _, polynomial = prepare(y, estimator.log, estimator.trend_degree)
    job = shrinkage_job(denoiser(estimator), y.with_values(values - polynomial))
    return replace(job, estimator=estimator, data=y)


def fit_bayes(
    estimator: DecompositionSettings, y: Series, sampling: Sampling, model: Any = None
) -> DecompositionFit:
    """Shrink what the polynomial leaves, and read the posterior mean of its scalogram."""
    floats = 12 * sampling.total * len(y)
    check_memory(floats, "The draws of the components", "Lower draws, or use method='threshold'")
    values, degree, polynomial = prepare(y, estimator.log, estimator.trend_degree)
    edit = job_of(estimator, y).edit(model)
    shrinkage = sample_shrinkage(
        denoiser(estimator), y.with_values(values - polynomial), sampling, edit
    )
    energy = energies(_pyramids(estimator, shrinkage), len(y), padding_of(estimator)).mean(axis=0)
    reading = read(estimator, y, energy, float(shrinkage.noise_draws.mean()))
    fit = BayesianDecompositionFit(
        estimator=estimator, sampling=sampling, y=y, degree=degree, polynomial=polynomial,
        reading=reading, shrinkage=shrinkage, edit=edit,
    )  # fmt: skip
    return with_warnings(fit)
