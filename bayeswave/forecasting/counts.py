"""Fitting the model of intermittent counts or amounts, which `intermittent` defines.

It is the only model under ``family="counts"``. Under ``family="auto"`` it is a candidate beside the
additive model, for a series that has zeros.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.intermittent import DISCOUNTS, IntermittentModel
from bayeswave.forecasting.intermittent_kernel import IntermittentKernel
from bayeswave.forecasting.seasons import describe_periods, history_rows, periods_to_forecast
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.forecasting.zeros import are_whole
from bayeswave.inference import checks, mixture
from bayeswave.inference.averaging import Average
from bayeswave.inference.groups import ArvizExport, data_groups, over_draws, over_time
from bayeswave.inference.opening import Job
from bayeswave.seasonality.phases import whole_period
from bayeswave.time.series import Series

#: The settings that identify this model among the members of a fit.
MEMBER = {"scale": "counts"}
# The checks rank each observation among this many predictive draws.
_CHECK_DRAWS = 100


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CountForecastFit(ForecastFit, mixture.MixtureFit):
    """A `Forecaster` fitted by `bayes` to counts, or to amounts that are often zero.

    Attributes
    ----------
    periods
        The seasons' lengths in rows. The model has a season for the shortest alone, and only if
        that is a whole number.
    """

    periods: tuple[float, ...]

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.y, self.periods)

    @property
    def _intermittent(self) -> IntermittentModel:
        return self._kernel.data

    @property
    def _variables(self) -> dict[str, Array]:
        """The draws of each variable, with the chains end to end."""
        return {name: self._posterior[name].to_numpy().ravel() for name in self._kernel.dims}

    def _states(self, draws: Array) -> list[dict[str, Any]]:
        """The values of the variables at each of the pooled draws with these indices."""
        variables = self._variables
        return [
            {name: values[draw] for name, values in variables.items()} for draw in draws.ravel()
        ]

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        if self.edit is not None:
            self.edit.require_likelihood("a forecast of counts")
        return self._intermittent.paths(self._variables, len(future), rng)[..., None]

    def _clip_paths(self, values: Array) -> Array:
        """Leave the paths as they are, so that they remain the model's posterior prediction."""
        return values

    def _log_likelihood(self, draws: Array) -> Array:
        """The log likelihood over (*draws.shape, observed row), given indices of pooled draws."""
        values = [self._intermittent.log_likelihood(state) for state in self._states(draws)]
        return np.reshape(values, (*draws.shape, -1))

    def _data_groups(
        self, kernel: IntermittentKernel, posterior: xr.Dataset
    ) -> dict[str, xr.Dataset]:
        model = kernel.data
        all_draws = np.arange(self.sampling.total).reshape(self.sampling.shape)
        observed = xr.DataArray(model.y[model.seen], {"row": model.seen})
        return data_groups("y", observed, self._log_likelihood(all_draws))

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """The one-step predictions. `fitted` is each row's mean given the earlier rows."""
        model = self._intermittent
        predictions = [model.predict_one_step(state) for state in self._states(draws)]
        probability, mean_size = np.moveaxis(np.reshape(predictions, (*draws.shape, 2, -1)), 2, 0)
        y = over_time(model.y[model.seen], self._kernel.index[model.seen])
        fitted = over_draws(model.mean(probability, mean_size), ("time",), y.coords)
        shape = self._variables["shape"][draws][..., None]
        predictive = model.simulate(probability, mean_size, shape, rng)
        return ArvizExport({"fitted": fitted}, y, predictive, self._log_likelihood(draws))

    def _residuals_from_ranks(self) -> Array:
        """Randomised quantile residuals, from each value's rank among its predictive draws.

        They are standard normal if the model is right, and NaN at gaps.
        """
        model = self._intermittent
        rng = self.sampling.rng("check")
        draws = np.linspace(0, self.sampling.total - 1, _CHECK_DRAWS).astype(int)
        (predictive,) = self._arviz_export(draws[None], rng).predictive
        observed = model.y[model.seen]
        below = np.sum(predictive < observed, axis=0) / (_CHECK_DRAWS + 1)
        up_to = (np.sum(predictive <= observed, axis=0) + 1) / (_CHECK_DRAWS + 1)
        residuals = np.full(len(model.y), np.nan)
        residuals[model.seen] = checks.quantile_residuals(below, up_to, rng)
        return residuals

    def _run_checks(self) -> list[checks.Check]:
        residuals = self._residuals_from_ranks()
        remedy = "Use family='continuous', which has a trend and several seasons."
        return [
            checks.season(residuals, self.periods, "Use period={period}, or family='continuous'."),
            checks.coverage(residuals, remedy),
        ]

    def _method_facts(self) -> dict[str, Any]:
        facts = {
            "family": "counts" if self._intermittent.are_counts else "amounts that are often zero",
            "periods": describe_periods(self.periods),
            "discount": float(DISCOUNTS[self._variables["discount"]].mean()),
        }
        return facts | self._sampling_facts()


def require_counts(estimator: ForecastSettings, y: Series, x: Series | None) -> None:
    """Raise `InputError` for data or settings that ``family="counts"`` cannot take."""
    is_invalid = (y.values < 0) | (np.nan_to_num(y.values) % 1 != 0)
    y.refuse(is_invalid, "is negative or not whole", "family='counts' is for counts.")
    if x is not None or estimator.log or _has_terms_or_bounds(estimator):
        raise InputError(
            "family='counts' takes no x, holidays, terms, bounds or log. Use family='continuous'."
        )


def is_candidate(estimator: ForecastSettings, x: Series | None) -> bool:
    """Whether the family is ``"auto"``, and the user asked for nothing that this model lacks."""
    return (
        estimator.family == "auto"
        and x is None
        and estimator.log is None
        and not estimator.priors
        and not _has_terms_or_bounds(estimator)
    )


def _has_terms_or_bounds(estimator: ForecastSettings) -> bool:
    settings = (estimator.holidays, estimator.terms, estimator.bounds)
    return any(setting is not None for setting in settings)


def job_of(estimator: ForecastSettings, y: Series, periods: tuple[float, ...]) -> Job:
    """The `Job` from which `build` and `fit` get this model's kernel and its ``pm.Model``."""

    def kernel_of(scale: str) -> IntermittentKernel:
        history = y.rows(history_rows(estimator.history, y, periods))
        model = IntermittentModel(history.column, are_whole(history.column), whole_period(periods))
        return IntermittentKernel(model, history.index)

    return Job(estimator, [y, None], kernel_of, MEMBER.copy, supports_new_likelihood=True)


def build_counts(estimator: ForecastSettings, y: Series) -> Any:
    """The unsampled ``pm.Model`` of intermittent counts."""
    return job_of(estimator, y, periods_to_forecast(estimator.period, y)).model()


def fit_counts(
    estimator: ForecastSettings, y: Series, sampling: Sampling, model: Any
) -> CountForecastFit:
    """Sample the model of counts, or the user's edited `model` of them."""
    periods = periods_to_forecast(estimator.period, y)
    job = job_of(estimator, y, periods)
    edit = job.edit(model)
    # An average of one member needs no summary of its draws, and its weight is one.
    average = Average([MEMBER], job.kernel_of, lambda *_: None, np.ones_like, "Sampling")
    return CountForecastFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        x=None,
        periods=periods,
        edit=edit,
        mixture=average.sample(sampling, edit)[0],
    )
