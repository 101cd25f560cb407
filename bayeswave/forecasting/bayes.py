"""The `bayes` method: sample the additive model, and average it with the model of counts.

The additive model is the forecaster's preset of `bw.terms`. The model of intermittent counts is
fitted only with ``family="counts"``, or as a second member for a series that has zeros.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bayeswave.additive.posterior import sample
from bayeswave.core.sampling import Sampling
from bayeswave.forecasting import counts, weighing
from bayeswave.forecasting.additive_fit import AdditiveForecastFit, additive_member, job_of
from bayeswave.forecasting.composition import occurrence_composition
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.preset import Preset
from bayeswave.forecasting.sampling import sample_occurrence
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.inference.averaging import Mixture
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.opening import member_of
from bayeswave.inference.weighing import leave_one_out_score
from bayeswave.time.series import Series

# `build` uses this short run to find out which of the two models has more weight.
_PILOT_SAMPLING = Sampling(
    seed=0, draws=100, tune=50, chains=1, cores=1, engine="direct", progress=None
)
# With less weight the model of counts would supply under eight of the usual 800 paths, so it is
# dropped.
_MIN_WEIGHT = 0.01


def build_model(estimator: ForecastSettings, y: Series, x: Series | None) -> Any:
    """The unsampled ``pm.Model``. If two models apply, it is the one with more weight."""
    if estimator.family == "counts":
        counts.require_counts(estimator, y, x)
        return counts.build_counts(estimator, y)
    preset = Preset.of(estimator, y, x)
    if preset.occurrence is not None and counts.is_candidate(estimator, x):
        additive = _fit_additive(estimator, y, x, preset, _PILOT_SAMPLING, model=None)
        average = _average_with_counts(additive)
        return average._job.model(average._member)
    return job_of(estimator, y, x, preset).model()


def fit_bayes(
    estimator: ForecastSettings, y: Series, x: Series | None, sampling: Sampling, model: Any = None
) -> ForecastFit:
    """Sample each model that applies, and weight them. An edited `model` is sampled alone."""
    if estimator.family == "counts":
        counts.require_counts(estimator, y, x)
    if estimator.family == "counts" or member_of(model) == counts.MEMBER:
        return with_warnings(counts.fit_counts(estimator, y, sampling, model))
    preset = Preset.of(estimator, y, x)
    fit: Any = _fit_additive(estimator, y, x, preset, sampling, model)
    if preset.occurrence is not None and model is None and counts.is_candidate(estimator, x):
        fit = _average_with_counts(fit)
    fit = with_warnings(fit)
    # The checks have run, so free the cached sampler. Its tables can be larger than the draws.
    vars(fit._sizes_kernel).pop("sweeper", None)
    return fit


def _fit_additive(
    estimator: ForecastSettings,
    y: Series,
    x: Series | None,
    preset: Preset,
    sampling: Sampling,
    model: Any,
) -> AdditiveForecastFit:
    """Fit the additive model as the only member.

    The model of the sizes and that of their occurrence share no parameter, so their posteriors are
    independent, and they are sampled separately.
    """
    job = job_of(estimator, y, x, preset)
    member = additive_member(preset)
    kernel = job.kernel_of(**member)
    edit = job.edit(model)
    size_run = sample(kernel, sampling, edit)

    convergence = size_run.convergence
    occurrence_posterior = None
    occurrence = occurrence_composition(preset, y, x)
    if occurrence is not None:
        occurrence_run = sample_occurrence(occurrence, sampling, "zeros")
        occurrence_posterior = occurrence_run.posterior
        convergence = convergence | occurrence_run.convergence

    mixture = Mixture(
        settings=[member],
        weights=np.ones(1),
        checks=[convergence],
        thins=[size_run.sampling.thin],
        posterior=size_run.posterior,
    )
    fit = AdditiveForecastFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        x=x,
        preset=preset,
        mixture=mixture,
        zeros=occurrence_posterior,
        edit=edit,
    )
    # Fill the cached property: the checks need this kernel's sampler, which is slow to set up.
    vars(fit)["_sizes_kernel"] = kernel
    return fit


def _average_with_counts(fit: AdditiveForecastFit) -> AdditiveForecastFit:
    """Fit the model of counts, and add it as a second member unless its weight is negligible."""
    count_fit = counts.fit_counts(fit.estimator, fit.y, fit.sampling, model=None)
    draws = np.linspace(0, fit.sampling.total - 1, weighing.SCORED_DRAWS).astype(int)
    count_score = leave_one_out_score(count_fit._log_likelihood(draws))
    of_sizes, of_occurrence = fit._log_densities(draws)
    additive_score = leave_one_out_score(of_sizes) + leave_one_out_score(of_occurrence)
    weight = weighing.weight_of_counts(count_score, additive_score, fit._composition.history.column)
    if weight < _MIN_WEIGHT:
        return fit

    mixture = replace(
        fit.mixture,
        settings=fit.mixture.settings + count_fit.mixture.settings,
        weights=np.array([1 - weight, weight]),
        checks=fit.mixture.checks + count_fit.mixture.checks,
        thins=fit.mixture.thins + count_fit.mixture.thins,
    )
    average = replace(fit, mixture=mixture, counts=count_fit)
    vars(average)["_sizes_kernel"] = fit._sizes_kernel
    return average
