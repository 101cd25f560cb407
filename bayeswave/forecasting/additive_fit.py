"""The fit of a `Forecaster` by the `bayes` method: its paths, components, events and checks."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import covariates
from bayeswave.additive.answers import warn_of_extreme_paths
from bayeswave.additive.composition import Composition
from bayeswave.additive.event_table import event_table
from bayeswave.additive.kernel import pool_chains
from bayeswave.additive.posterior import simulate_observations
from bayeswave.core.checks import numeric_bounds
from bayeswave.core.limits import check_memory
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting import answers, counts, weighing
from bayeswave.forecasting.checks import check_forecast, check_limit
from bayeswave.forecasting.composition import (
    SizeComposition,
    occurrence_composition,
    simulate_paths,
)
from bayeswave.forecasting.counts import CountForecastFit
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.innovations import OneStepPrediction, predict_one_step, select_draws
from bayeswave.forecasting.preset import Preset
from bayeswave.forecasting.sampling import ForecastKernel
from bayeswave.forecasting.seasons import describe_periods
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.inference import mixture
from bayeswave.inference.checks import Check
from bayeswave.inference.groups import ArvizExport, data_groups, over_draws, over_time
from bayeswave.inference.opening import Job
from bayeswave.terms.covariates import warn_of_extrapolation
from bayeswave.terms.events import EventsComponent
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The place of the additive model among the members of a fit.
_ADDITIVE = 0
# The place of the model of counts, if it is a member.
_COUNTS = 1
# For the memory check of a forecast: the arrays over (draw, step) beside one for each component.
_ARRAYS_FOR_PATHS = 8
# For the memory check of the export to ArviZ: the arrays over (draw, row).
_ARRAYS_FOR_ARVIZ = 12


def additive_member(preset: Preset) -> dict[str, Any]:
    """The settings that identify the additive model among the members of a fit."""
    return {"scale": preset.scale.name}


def job_of(estimator: ForecastSettings, y: Series, x: Series | None, preset: Preset) -> Job:
    """The `Job` from which `build` and `fit` get the kernel and the model of either member."""

    def kernel_of(scale: str) -> Any:
        if {"scale": scale} == counts.MEMBER:
            return counts.job_of(estimator, y, preset.periods).kernel_of(scale)
        return ForecastKernel(SizeComposition(preset, y, x, numeric_bounds(estimator.bounds)))

    return Job(
        estimator, [y, x], kernel_of, lambda: additive_member(preset), supports_new_likelihood=True
    )


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveForecastFit(ForecastFit, mixture.MixtureFit):
    """A `Forecaster` fitted by `bayes`.

    The first member of its model average is the additive model, and `mixture.posterior` holds that
    model's draws. If the series has zeros, those draws describe only the values above zero.

    Attributes
    ----------
    preset
        The terms, the scale and the priors that were chosen for these data.
    zeros
        The draws of the Bernoulli model of whether a row is above zero, if the series has zeros.
    counts
        The fit of the model of intermittent counts, if that is a second member.
    """

    preset: Preset
    zeros: xr.Dataset | None = None
    counts: CountForecastFit | None = None

    @property
    def periods(self) -> tuple[float, ...]:
        """The seasons' lengths in rows."""
        return self.preset.periods

    def plot_components(self, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """Plot the data with the sum of the `components`, then each component in its own panel.

        A season with over 60 cycles is shown for its last four only.

        Parameters
        ----------
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        components = self.components(prob=prob)
        total = components[["estimate"]].sum("component", keep_attrs=True)
        history = self.y.rows(slice(-components.sizes["time"], None))
        seasons = self._composition.mean.season_rows()
        return plots.components(total, components, None, history, seasons, "identity", ax)

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.y, self.x, self.preset)

    @cached_property
    def _sizes_kernel(self) -> ForecastKernel:
        """The kernel of the additive model, whichever member has more weight."""
        return self._job.kernel_of(**self.mixture.settings[_ADDITIVE])

    @property
    def _counts_if_dominant(self) -> CountForecastFit | None:
        """The fit of the model of counts if it has more weight than the additive model."""
        return self.counts if self._member == counts.MEMBER else None

    @property
    def _kernel(self) -> Any:
        if self._counts_if_dominant is not None:
            return self._counts_if_dominant._kernel
        return self._sizes_kernel

    @property
    def _composition(self) -> SizeComposition:
        return self._sizes_kernel.composition

    @cached_property
    def _occurrence(self) -> Composition | None:
        return occurrence_composition(self.preset, self.y, self.x)

    @property
    def _variables(self) -> dict[str, Array]:
        """The additive model's draws over (draw, ...), with the chains end to end."""
        return pool_chains(self.mixture.posterior)

    @cached_property
    def _posterior(self) -> xr.Dataset:
        """The draws of the member with most weight, as the variables of its ``pm.Model``."""
        if self._counts_if_dominant is not None:
            return self._counts_if_dominant._posterior
        if self.edit is not None:
            return self.mixture.posterior
        rng = self.sampling.rng("unused slabs")
        return self._sizes_kernel.to_model_posterior(self.mixture.posterior, rng)

    def _occurrence_probability(self) -> Array | None:
        """The probability of a value above zero over (draw, row), if the series has zeros."""
        if self._occurrence is None or self.zeros is None:
            return None
        return self._occurrence.fitted(pool_chains(self.zeros))

    def _is_count_draw(self) -> Array:
        """Whether the model of counts supplies each of the model average's pooled draws."""
        return mixture.assign_members(self.weights, self.sampling).ravel() == _COUNTS

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        composition = self._composition
        arrays = _ARRAYS_FOR_PATHS + len(composition.components)
        check_memory(arrays * self.sampling.total * len(future), "The paths", "Lower horizon")
        frame = composition.frame.extended(future)
        warn_of_extrapolation(frame)
        covariates.warn_of_new_holidays(composition, frame)
        if self.edit is not None:
            self.edit.require_future()

        variables = self._variables
        term_values = composition.simulate_ahead(variables, frame, rng)
        paths = simulate_observations(self.edit, composition, variables, term_values, rng)
        if self._occurrence is not None and self.zeros is not None:
            occurs = simulate_paths(self._occurrence, pool_chains(self.zeros), frame, rng)
            paths = composition.with_zeros(paths, occurs)
        if self.counts is not None:
            count_paths = self.counts._paths(future, rng)[..., 0]
            paths = np.where(self._is_count_draw()[:, None], count_paths, paths)
        warn_of_extreme_paths(paths, frame.index[frame.future])
        return paths[..., None]

    def _clip_paths(self, values: Array) -> Array:
        """Leave the paths as they are, so that they remain the model's posterior prediction."""
        return values

    def _components(self) -> Iterable[tuple[str, Array]]:
        composition = self._composition
        variables = self._variables
        if self._keeps_likelihood:
            return answers.components_in_data_units(
                composition, variables, self._occurrence_probability()
            )
        # A replaced likelihood may link the predictor to y in any way. The components then stay on
        # the predictor's scale.
        return (
            (
                name,
                composition.component(name, variables, composition.values_of_term(name, variables)),
            )
            for name in composition.component_names()
        )

    def _history_index(self) -> pd.Index:
        return self._composition.frame.index

    def _events(self, prob: float) -> pd.DataFrame:
        if self._keeps_likelihood:
            return answers.events_in_data_units(self._composition, self._variables, prob)
        events = self._composition.mean.find(EventsComponent)
        return event_table(events, self._variables, self._history_index(), prob)

    def _one_step(self, variables: dict[str, Array]) -> OneStepPrediction:
        """The one-step predictions of the sizes, for these draws of the additive model."""
        rng = self.sampling.rng("censored")
        return predict_one_step(self._sizes_kernel.sweeper, variables, rng)

    def _log_densities(self, draws: Array) -> tuple[Array, Array]:
        """The log densities that score the additive model, at the pooled draws with these indices.

        Returns those of the sizes over (draw, row above zero), and those of whether a row is above
        zero over (draw, observed row). The series must have zeros.
        """
        assert self._occurrence is not None and self.zeros is not None
        size_variables = select_draws(self._variables, draws)
        occurrence_variables = select_draws(pool_chains(self.zeros), draws)
        prediction = self._one_step(size_variables)
        return (
            weighing.size_log_densities(self._composition, size_variables, prediction),
            weighing.occurrence_log_densities(self._occurrence, occurrence_variables),
        )

    def _data_groups(self, kernel: Any, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        if self.counts is not None and not isinstance(kernel, ForecastKernel):
            return self.counts._data_groups(kernel, posterior)
        composition = self._composition
        variables = pool_chains(kernel.to_sampler_variables(posterior))
        prediction = self._one_step(variables)
        log_density = composition.log_likelihood(variables, prediction.mean, prediction.sd)
        log_density = log_density.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)

        name = "y"
        observed = composition.observed_values()
        if self.preset.scale.power == 0:
            name = "log_y"
            observed = np.log(observed)
        return data_groups(name, xr.DataArray(observed, dims=kernel.observed_dim), log_density)

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """The model average's one-step predictions, at the pooled draws with these indices."""
        history = self._composition.history
        rows = np.flatnonzero(~np.isnan(history.column))
        floats = _ARRAYS_FOR_ARVIZ * draws.size * len(rows)
        check_memory(floats, "The whole answer", "Give keep_draws a number")
        fitted, predictive, log_density = (
            values[:, rows].reshape(*draws.shape, -1)
            for values in self._predict_history(draws.ravel(), rows, rng)
        )
        if self.counts is not None:
            of_counts = self.counts._arviz_export(draws, rng)
            is_count_draw = self._is_count_draw()[draws, None]
            fitted = np.where(is_count_draw, of_counts.posterior["fitted"].to_numpy(), fitted)
            predictive = np.where(is_count_draw, of_counts.predictive, predictive)
            log_density = np.where(is_count_draw, of_counts.log_likelihood, log_density)
        y = over_time(history.column[rows], self._history_index()[rows])
        posterior = {"fitted": over_draws(fitted, ("time",), y.coords)}
        return ArvizExport(posterior, y, predictive, log_density)

    def _predict_history(
        self, draws: Array, observed_rows: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The additive model's fitted values, predictive draws and log densities over (draw, row).

        Each is conditional on the earlier rows. A fitted value is the predictive median. With zeros
        it is the median of a value above zero, times the probability of such a value.
        """
        composition = self._composition
        variables = select_draws(self._variables, draws)
        mean, sd, _ = self._one_step(variables)
        replicates = mean + sd * rng.standard_normal(mean.shape)
        fitted = composition.to_data_units(mean, variables)
        predictive = composition.to_data_units(replicates, variables)
        log_density = np.zeros(fitted.shape)
        log_density[:, composition.observed_rows] = composition.log_likelihood(variables, mean, sd)
        if self._occurrence is not None and self.zeros is not None:
            occurrence_variables = select_draws(pool_chains(self.zeros), draws)
            probability = self._occurrence.fitted(occurrence_variables)
            occurs = rng.random(probability.shape) < probability
            predictive = composition.with_zeros(predictive, occurs)
            fitted = fitted * probability
            log_density[:, observed_rows] += weighing.occurrence_log_densities(
                self._occurrence, occurrence_variables
            )
        return fitted, predictive, log_density

    def _run_checks(self) -> list[Check]:
        if self._counts_if_dominant is not None:
            return [*self._counts_if_dominant._run_checks(), check_limit(self._composition)]
        rng = self.sampling.rng("checks")
        return check_forecast(self._sizes_kernel.sweeper, self._variables, self.periods, rng)

    def _findings(self) -> list[str]:
        return answers.event_findings(self.events())

    def _tables(self) -> dict[str, pd.DataFrame]:
        if not self._keeps_likelihood:
            return {}
        return answers.holiday_tables(self._composition, self._variables)

    def _method_facts(self) -> dict[str, Any]:
        scale = self.preset.scale.name
        if self.preset.scale.power is None:
            scale = f"power {np.median(self._variables['power']):.2f} (0 is log, 1 is raw)"
        facts = {
            "rows used": self._composition.frame.rows,
            "periods": describe_periods(self.periods),
            "scale": scale,
            "terms": ", ".join(component.name for component in self._composition.mean.components),
        }
        if self.counts is not None:
            facts["weight of the model of counts"] = f"{self.weights[_COUNTS]:.2f}"
        return facts | self._sampling_facts()
