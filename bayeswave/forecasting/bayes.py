"""The `bayes` method: a preset of the additive model, weighed against the model of counts."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayeswave.additive.posterior import sample
from bayeswave.core.sampling import Sampling
from bayeswave.forecasting import counts, weighing
from bayeswave.forecasting.additive_fit import AdditiveForecastFit, job_of, member_of_preset
from bayeswave.forecasting.composition import occurrence_of
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.preset import Preset
from bayeswave.forecasting.sampling import sample_zeros
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.mixture import Mixture
from bayeswave.inference.opening import member_of
from bayeswave.inference.weighing import leave_one_out
from bayeswave.time.series import Series

# The chains from which `build` tells which of the two models is the heavier.
_SHORT_CHAIN = Sampling(
    seed=0, draws=100, tune=50, chains=1, cores=1, engine="direct", progress=None
)
# A lighter model would supply under eight of the usual 800 paths, and is dropped.
_LEAST_WEIGHT = 0.01


def build_model(estimator: ForecastSettings, y: Series, x: Series | None) -> Any:
    """The unsampled ``pm.Model`` of the heavier member."""
    if estimator.family == "counts":
        counts.require_counts(estimator, y, x)
        return counts.build_counts(estimator, y)
    preset = Preset.of(estimator, y, x)
    if preset.occurrence is not None and counts.may_be_counts(estimator, x):
        fit = _with_counts(_additive(estimator, y, x, preset, _SHORT_CHAIN, None))
        return fit._job.model(fit._member)
    return job_of(estimator, y, x, preset).model()


def fit_bayes(
    estimator: ForecastSettings, y: Series, x: Series | None, sampling: Sampling, model: Any = None
) -> ForecastFit:
    """Sample each member. An edited model is the only one."""
    if estimator.family == "counts":
        counts.require_counts(estimator, y, x)
    if estimator.family == "counts" or member_of(model) == counts.MEMBER:
        return with_warnings(counts.fit_counts(estimator, y, sampling, model))
    preset = Preset.of(estimator, y, x)
    fit: Any = _additive(estimator, y, x, preset, sampling, model)
    if preset.occurrence is not None and model is None and counts.may_be_counts(estimator, x):
        fit = _with_counts(fit)
    fit = with_warnings(fit)
    vars(fit._sizes_kernel).pop("sweeper", None)  # its tables can be larger than the draws
    return fit


def _additive(
    estimator: ForecastSettings,
    y: Series,
    x: Series | None,
    preset: Preset,
    sampling: Sampling,
    model: Any,
) -> AdditiveForecastFit:
    """The additive model alone. The sizes and the zeros have independent posteriors."""
    job = job_of(estimator, y, x, preset)
    kernel, edit = job.kernel_of(**member_of_preset(preset)), job.edit(model)
    run, zeros = sample(kernel, sampling, edit), None
    convergence = run.convergence
    if (occurrence := occurrence_of(preset, y, x)) is not None:
        found = sample_zeros(occurrence, sampling, "zeros")
        zeros, convergence = found.posterior, convergence | found.convergence
    mixture = Mixture(
        [member_of_preset(preset)], np.ones(1), [convergence], [run.sampling.thin], run.posterior
    )
    fit = AdditiveForecastFit(
        estimator=estimator, sampling=sampling, y=y, x=x, preset=preset, mixture=mixture,
        zeros=zeros, edit=edit,
    )  # fmt: skip
    vars(fit)["_sizes_kernel"] = kernel  # the checks need its sampler, which is dear to set up
    return fit


def _with_counts(fit: AdditiveForecastFit) -> AdditiveForecastFit:
    """The fit with the model of counts as a second member, if that earns any weight."""
    rival = counts.fit_counts(fit.estimator, fit.y, fit.sampling, None)
    some = np.linspace(0, fit.sampling.total - 1, weighing.SCORED_DRAWS).astype(int)
    weight = weighing.weight_of_counts(
        leave_one_out(rival._log_likelihood(some)),
        sum(map(leave_one_out, fit._one_step_densities(some))),
        fit._composition.history.column,
    )
    if weight < _LEAST_WEIGHT:
        return fit
    own, other = fit.mixture, rival.mixture
    mixture = replace(
        own,
        settings=own.settings + other.settings,
        weights=np.array([1 - weight, weight]),
        checks=own.checks + other.checks,
        thins=own.thins + other.thins,
    )
    both = replace(fit, mixture=mixture, counts=rival)
    vars(both)["_sizes_kernel"] = fit._sizes_kernel
    return both
