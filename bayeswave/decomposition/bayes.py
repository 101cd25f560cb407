"""The `bayes` method. Without a period, each draw of the signal goes through the paper's split."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.chains import LONGEST_ORDINARY
from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.decomposition import seasonal
from bayeswave.decomposition.features import prepare, read
from bayeswave.decomposition.fit import DecompositionFit, energies, shifted_pyramids
from bayeswave.decomposition.periods import choose_periods
from bayeswave.decomposition.preset import specify
from bayeswave.decomposition.settings import DecompositionSettings, denoiser, padding_of
from bayeswave.inference import checks
from bayeswave.inference.fit import BayesianFit, with_warnings
from bayeswave.inference.groups import (
    WholeAnswer,
)
from bayeswave.inference.mixture import Member
from bayeswave.inference.opening import Job
from bayeswave.shrinkage.bayes import ShrinkageAverageFit, sample_shrinkage
from bayeswave.shrinkage.bayes import job_of as shrinkage_job
from bayeswave.shrinkage.checks import check_residuals
from bayeswave.shrinkage.noise_models import noise_models
from bayeswave.time.series import Series


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianDecompositionFit(DecompositionFit, BayesianFit):
    """A `Decomposition` fitted by `bayes`. `shrinkage` is the fit to what the polynomial left."""

    shrinkage: ShrinkageAverageFit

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

    def _data_groups(self, kernel: Any, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        groups = self.shrinkage._data_groups(kernel, posterior)
        groups["log_likelihood"] += self._log_jacobian
        return groups

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        inner, seen = self.shrinkage._whole_answer(draws, rng), ~np.isnan(self.y.column)
        predictive = inner.predictive + self.polynomial[seen]
        return WholeAnswer(
            self._components_for_arviz(draws),
            inner.y.copy(data=self.y.column[seen]),
            self._unlogged(predictive),
            inner.log_likelihood + self._log_jacobian,
        )

    def _run_checks(self) -> list[checks.Check]:
        inner = self.shrinkage
        return check_residuals(
            inner._scores, self.y.index, inner.noise_kind, "Use period={period}."
        )

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    def _pyramids(self) -> Iterator[tuple[list[Array], int]]:
        return _pyramids(self.estimator, self.shrinkage)

    def _method_facts(self) -> dict[str, Any]:
        return self.shrinkage._noise_facts() | self._sampling_facts()


def _pyramids(
    estimator: DecompositionSettings, shrinkage: ShrinkageAverageFit
) -> Iterator[tuple[list[Array], int]]:
    deviations = shrinkage.deviations.reshape(-1, len(shrinkage.y))
    return shifted_pyramids(estimator, shrinkage.estimate, deviations)


class Plan:
    """What `build` and `fit` share: the seasonal model if there is a period, or a shrinkage."""

    def __init__(self, estimator: DecompositionSettings, y: Series) -> None:
        self.estimator, self.y = estimator, y
        values, self.degree, self.polynomial = prepare(y, estimator.log, estimator.trend_degree)
        self.rest = y.with_values(values - self.polynomial)
        self.periods = choose_periods(estimator, y, values)
        if self.periods:
            working = seasonal.modelled(estimator, y, self.polynomial)
            specification = specify(estimator, working, self.periods)
            self.job = seasonal.job_of(estimator, y, self.polynomial, specification)
        else:
            # A spike is no part of any trend or cycle, whichever way it points.
            self.models = noise_models(denoiser(estimator), self.rest, peak_odds=0.0)
            job = shrinkage_job(self.models[0].members, self.rest)
            self.job = replace(job, estimator=estimator, data=y)

    def fit(self, sampling: Sampling, model: Any) -> DecompositionFit:
        """Sample, and read the posterior mean of the signal's scalogram."""
        estimator, y, remedy = self.estimator, self.y, "Lower draws, or use method='threshold'"
        copies = 7 if len(y) > LONGEST_ORDINARY else 12
        check_memory(copies * sampling.total * len(y), "The draws of the components", remedy)
        if self.periods:
            polynomial = self.degree, self.polynomial
            return with_warnings(
                seasonal.fit_seasonal(self.job, self.periods, polynomial, sampling, model)
            )
        edit = self.job.edit(model)
        shrinkage = sample_shrinkage(self.models, self.rest, sampling, edit, LONGEST_ORDINARY)
        energy = energies(_pyramids(estimator, shrinkage), len(y), padding_of(estimator))
        reading = read(estimator, y, energy.mean(axis=0), float(shrinkage.noise_draws.mean()))
        fit = BayesianDecompositionFit(
            estimator=estimator, sampling=sampling, y=y, degree=self.degree,
            polynomial=self.polynomial, reading=reading, shrinkage=shrinkage, edit=edit,
        )  # fmt: skip
        return with_warnings(fit)
