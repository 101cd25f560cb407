"""The `bayes` method: the choice between its two models, and the fit without a period.

With a period, the series gets the additive model of `seasonal`. Without one, `Shrinkage` gives
posterior draws of the signal about the polynomial trend, and the paper's split is applied to each.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.chains import LONG_SERIES_ROWS
from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.decomposition import seasonal
from bayeswave.decomposition.features import fit_polynomial, working_values
from bayeswave.decomposition.fit import DecompositionFit, shifted_pyramids
from bayeswave.decomposition.periods import periods_to_decompose
from bayeswave.decomposition.preset import seasonal_specification
from bayeswave.decomposition.scalogram import level_energies, peaks_and_split
from bayeswave.decomposition.settings import DecompositionSettings, denoiser, padding_of
from bayeswave.decomposition.splitting import ShiftedPyramid
from bayeswave.inference import checks
from bayeswave.inference.fit import BayesianFit, with_warnings
from bayeswave.inference.groups import ArvizExport
from bayeswave.inference.mixture import Member
from bayeswave.inference.opening import Job
from bayeswave.shrinkage.bayes import ShrinkageAverageFit, sample_shrinkage, shrinkage_job
from bayeswave.shrinkage.checks import check_residuals
from bayeswave.shrinkage.noise_models import noise_models
from bayeswave.time.series import Series

# For the memory check: the arrays over (draw, row) that the components need.
_ARRAYS_FOR_COMPONENTS = 12
# The number of such arrays that is allowed for when the series is very long.
_ARRAYS_FOR_LONG_SERIES = 7


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianDecompositionFit(DecompositionFit, BayesianFit):
    """A `Decomposition` fitted by `bayes`, without a period.

    Attributes
    ----------
    shrinkage
        The fit of `Shrinkage` to the residuals of the polynomial trend.
    """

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

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """The shrinkage's predictions, with the polynomial added back and any logarithm undone."""
        of_residuals = self.shrinkage._arviz_export(draws, rng)
        is_observed = ~np.isnan(self.y.column)
        predictive = of_residuals.predictive + self.polynomial[is_observed]
        return ArvizExport(
            self._components_for_arviz(draws),
            of_residuals.y.copy(data=self.y.column[is_observed]),
            self._unlogged(predictive),
            of_residuals.log_likelihood + self._log_jacobian,
        )

    def _run_checks(self) -> list[checks.Check]:
        return check_residuals(
            self.shrinkage._residual_scores,
            self.y.index,
            self.shrinkage.noise_kind,
            "Use period={period}.",
        )

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    def _pyramids(self) -> Iterator[ShiftedPyramid]:
        return _signal_pyramids(self.estimator, self.shrinkage)

    def _method_facts(self) -> dict[str, Any]:
        return self.shrinkage._noise_facts() | self._sampling_facts()


def _signal_pyramids(
    estimator: DecompositionSettings, shrinkage: ShrinkageAverageFit
) -> Iterator[ShiftedPyramid]:
    """The wavelet coefficients of the shrinkage's posterior draws of the signal, in batches."""
    deviations = shrinkage.deviations.reshape(-1, len(shrinkage.y))
    return shifted_pyramids(estimator, shrinkage.estimate, deviations)


class DecompositionPlan:
    """The model that `bayes` chooses for a series, from which both `build` and `fit` start.

    Attributes
    ----------
    polynomial, detrended
        The polynomial trend, and the series of its residuals, both after any logarithm.
    periods
        The periods of the seasonal model, or none if the scalogram splits the series.
    noise_models
        Without periods, the candidate models of the noise that `Shrinkage` compares.
    job
        The source of the chosen model's kernel and ``pm.Model``.
    """

    def __init__(self, estimator: DecompositionSettings, y: Series) -> None:
        self.estimator = estimator
        self.y = y
        values = working_values(y, estimator.log)
        self.polynomial = fit_polynomial(values, estimator.trend_degree)
        self.detrended = y.with_values(values - self.polynomial.values)
        self.periods = periods_to_decompose(estimator, y, values)
        if self.periods:
            modelled = seasonal.modelled_series(estimator, y, self.polynomial.values)
            specification = seasonal_specification(estimator, modelled, self.periods)
            self.job = seasonal.job_of(estimator, y, self.polynomial.values, specification)
        else:
            # An isolated spike belongs to no trend or cycle, so it is never taken for signal.
            self.noise_models = noise_models(denoiser(estimator), self.detrended, peak_odds=0.0)
            job = shrinkage_job(self.noise_models[0].members, self.detrended)
            self.job = replace(job, estimator=estimator, data=y)

    def fit(self, sampling: Sampling, model: Any) -> DecompositionFit:
        """Sample the chosen model, or the user's edited `model`, and warn of any failed checks."""
        rows = len(self.y)
        arrays = _ARRAYS_FOR_LONG_SERIES if rows > LONG_SERIES_ROWS else _ARRAYS_FOR_COMPONENTS
        remedy = "Lower draws, or use method='threshold'"
        check_memory(arrays * sampling.total * rows, "The draws of the components", remedy)
        if self.periods:
            return with_warnings(
                seasonal.fit_seasonal(self.job, self.periods, self.polynomial, sampling, model)
            )
        return with_warnings(self._fit_without_period(sampling, model))

    def _fit_without_period(self, sampling: Sampling, model: Any) -> BayesianDecompositionFit:
        """Sample the shrinkage, and find the split in the posterior mean of the scalogram."""
        estimator = self.estimator
        edit = self.job.edit(model)
        shrinkage = sample_shrinkage(
            self.noise_models, self.detrended, sampling, edit, LONG_SERIES_ROWS
        )
        pyramids = _signal_pyramids(estimator, shrinkage)
        energy = level_energies(pyramids, len(self.y), padding_of(estimator)).mean(axis=0)
        noise_sd = float(shrinkage.noise_draws.mean())
        return BayesianDecompositionFit(
            estimator=estimator,
            sampling=sampling,
            y=self.y,
            degree=self.polynomial.degree,
            polynomial=self.polynomial.values,
            reading=peaks_and_split(estimator, self.y, energy, noise_sd),
            shrinkage=shrinkage,
            edit=edit,
        )
