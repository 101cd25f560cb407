"""A `Forecaster` fitted by `bayes`: its paths, components and events, and what ArviZ sees of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import covariates
from bayeswave.additive.answers import warn_of_wild_paths
from bayeswave.additive.composition import Composition
from bayeswave.additive.event_table import event_table
from bayeswave.additive.kernel import in_double_precision, pooled
from bayeswave.additive.posterior import simulated
from bayeswave.core.limits import check_memory
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting import answers, counts, weighing
from bayeswave.forecasting.checks import check_forecast, check_limit
from bayeswave.forecasting.composition import SizeComposition, occurrence_of, paths_of
from bayeswave.forecasting.counts import CountForecastFit
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.innovations import OneStep, one_step
from bayeswave.forecasting.preset import Preset, limits_of
from bayeswave.forecasting.sampling import ForecastKernel
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.inference import mixture
from bayeswave.inference.checks import Check
from bayeswave.inference.groups import WholeAnswer, data_groups, over_draws, over_time
from bayeswave.inference.opening import Job
from bayeswave.terms.covariates import warn_of_extrapolation
from bayeswave.terms.events import EventsComponent
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def member_of_preset(preset: Preset) -> dict[str, Any]:
    """The settings that mark the additive model among the members of a fit."""
    return {"scale": preset.scale.name}


def job_of(estimator: ForecastSettings, y: Series, x: Series | None, preset: Preset) -> Job:
    """What `build` and `fit` share."""

    def kernel_of(scale: str) -> Any:
        if {"scale": scale} == counts.MEMBER:
            return counts.job_of(estimator, y, preset.periods).kernel_of(scale)
        return ForecastKernel(SizeComposition(preset, y, x, limits_of(estimator)))

    return Job(
        estimator, [y, x], kernel_of, lambda: member_of_preset(preset), follows_likelihood=True
    )


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveForecastFit(ForecastFit, mixture.MixtureFit):
    """A `Forecaster` fitted by `bayes`.

    The mixture's first member is the additive model, and its posterior holds the sampler's
    variables for the sizes. `zeros` holds those for whether a row is above zero, if any row is
    zero. The model of `counts` may then be a second member.
    """

    preset: Preset
    zeros: xr.Dataset | None = None
    counts: CountForecastFit | None = None

    @property
    def periods(self) -> tuple[float, ...]:
        """The seasons' lengths in rows."""
        return self.preset.periods

    def plot_components(self, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """The data with the sum of the `components`, and then each in a panel of its own.

        Of a season with over 60 cycles, only the last four are shown.

        Parameters
        ----------
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        parts = self.components(prob=prob)
        total = parts[["estimate"]].sum("component", keep_attrs=True)
        history = self.y.rows(slice(-parts.sizes["time"], None))
        seasons = self._composition.mean.season_rows()
        return plots.components(total, parts, None, history, seasons, "identity", ax)

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.y, self.x, self.preset)

    @cached_property
    def _sizes_kernel(self) -> ForecastKernel:
        return self._job.kernel_of(**self.mixture.settings[0])

    @property
    def _heavier_counts(self) -> CountForecastFit | None:
        return self.counts if self._member == counts.MEMBER else None

    @property
    def _kernel(self) -> Any:
        return self._sizes_kernel if self._heavier_counts is None else self._heavier_counts._kernel

    @property
    def _composition(self) -> SizeComposition:
        return self._sizes_kernel.composition

    @cached_property
    def _occurrence(self) -> Composition | None:
        return occurrence_of(self.preset, self.y, self.x)

    @property
    def _variables(self) -> dict[str, Array]:
        return pooled(self.mixture.posterior)

    @cached_property
    def _posterior(self) -> xr.Dataset:
        if self._heavier_counts is not None:
            return self._heavier_counts._posterior
        if self.edit is not None:
            return self.mixture.posterior
        return self._sizes_kernel.labelled(
            self.mixture.posterior, self.sampling.rng("unused slabs")
        )

    def _chance(self) -> Array | None:
        """The chance of a value above zero, over (draw, row)."""
        if self._occurrence is None or self.zeros is None:
            return None
        return self._occurrence.fitted(pooled(self.zeros))

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        composition = self._composition
        floats = (8 + len(composition.components)) * self.sampling.total * len(future)
        check_memory(floats, "The paths", "Lower horizon")
        frame = composition.frame.extended(future)
        warn_of_extrapolation(frame)
        covariates.warn_of_new_holidays(composition, frame)
        if self.edit is not None:
            self.edit.require_future()
        values = composition.ahead(variables := self._variables, frame, rng)
        paths = simulated(self.edit, composition, variables, values, rng)
        if self._occurrence is not None and self.zeros is not None:
            paths = composition.with_zeros(
                paths, paths_of(self._occurrence, pooled(self.zeros), frame, rng)
            )
        if self.counts is not None:
            of_counts = mixture.assign_members(self.weights, self.sampling).reshape(-1, 1) == 1
            paths = np.where(of_counts, self.counts._paths(future, rng)[..., 0], paths)
        warn_of_wild_paths(paths, frame.index[frame.future])
        return paths[..., None]

    def _bounded(self, values: Array) -> Array:
        return values

    def _components(self) -> Any:
        """Another likelihood reads the predictor as it likes, so they then add up to that."""
        composition, variables = self._composition, self._variables
        if not self._has_own_likelihood:
            names = composition.component_names()
            return (
                (k, composition.component(k, variables, composition.one(k, variables)))
                for k in names
            )
        return answers.components_of(composition, variables, self._chance())

    def _history_index(self) -> pd.Index:
        return self._composition.frame.index

    def _events(self, prob: float) -> pd.DataFrame:
        if not self._has_own_likelihood:
            events = self._composition.mean.find(EventsComponent)
            return event_table(events, self._variables, self._history_index(), prob)
        return answers.events_of(self._composition, self._variables, prob)

    def _one_step(self, variables: dict[str, Array]) -> OneStep:
        return one_step(self._sizes_kernel.sweeper, variables, self.sampling.rng("censored"))

    def _one_step_densities(self, draws: Array) -> tuple[Array, Array]:
        """At some pooled draws, over (draw, row): those of the sizes, and those of the zeros."""
        assert self._occurrence is not None and self.zeros is not None
        sizes, zeros = (_at(pooled(own), draws) for own in (self.mixture.posterior, self.zeros))
        return (
            weighing.size_densities(
                self._composition, sizes, self._one_step(sizes), self._composition.are_counts
            ),
            weighing.occurrence_densities(self._occurrence, zeros),
        )

    def _data_groups(self, kernel: Any, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        if self.counts is not None and not isinstance(kernel, ForecastKernel):
            return self.counts._data_groups(kernel, posterior)
        composition, variables = self._composition, pooled(kernel.with_effects(posterior))
        density = composition.log_likelihood(variables, *self._one_step(variables)[:2])
        sizes, is_log = composition.sizes[composition.seen], self.preset.scale.power == 0
        observed = xr.DataArray(np.log(sizes) if is_log else sizes, dims=kernel.observed_dim)
        density = density.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
        return data_groups("log_y" if is_log else "y", observed, density)

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """`fitted` is each row's median given its past, and `y` is drawn about it.

        With zeros it is that of a value above zero, times the chance of one.
        """
        composition, shape = self._composition, (*draws.shape, -1)
        rows = np.flatnonzero(~np.isnan(composition.history.column))
        check_memory(12 * draws.size * len(rows), "The whole answer", "Give keep_draws a number")
        variables = _at(self._variables, draws.ravel())
        mean, sd, _ = self._one_step(variables)
        drawn = mean + sd * rng.standard_normal(mean.shape)
        fitted, predictive = (composition.in_own_units(z, variables) for z in (mean, drawn))
        density = np.zeros(fitted.shape)
        density[:, composition.seen] = composition.log_likelihood(variables, mean, sd)
        if self._occurrence is not None and self.zeros is not None:
            zeros = _at(pooled(self.zeros), draws.ravel())
            chance = self._occurrence.fitted(zeros)
            predictive = composition.with_zeros(predictive, rng.random(chance.shape) < chance)
            fitted = fitted * chance
            density[:, rows] += weighing.occurrence_densities(self._occurrence, zeros)
        y = over_time(composition.history.column[rows], composition.frame.index[rows])
        parts = [own[:, rows].reshape(shape) for own in (fitted, predictive, density)]
        if self.counts is not None:
            other = self.counts._whole_answer(draws, rng)
            theirs = other.posterior["fitted"].to_numpy(), other.predictive, other.log_likelihood
            members = mixture.assign_members(self.weights, self.sampling).ravel()[draws, None]
            parts = [np.where(members == 1, *pair) for pair in zip(theirs, parts, strict=True)]
        return WholeAnswer({"fitted": over_draws(parts[0], ("time",), y.coords)}, y, *parts[1:])

    def _run_checks(self) -> list[Check]:
        if self._heavier_counts is not None:
            return [*self._heavier_counts._run_checks(), check_limit(self._composition)]
        sweeper, rng = self._sizes_kernel.sweeper, self.sampling.rng("checks")
        return check_forecast(sweeper, self._variables, self.periods, rng)

    def _findings(self) -> list[str]:
        return answers.event_findings(self.events())

    def _tables(self) -> dict[str, pd.DataFrame]:
        if not self._has_own_likelihood:
            return {}
        return answers.holiday_tables(self._composition, self._variables)

    def _method_facts(self) -> dict[str, Any]:
        scale = self.preset.scale.name
        if self.preset.scale.power is None:
            scale = f"power {np.median(self._variables['power']):.2f} (0 is log, 1 is raw)"
        facts = {
            "rows used": self._composition.frame.rows,
            "periods": ", ".join(f"{period:g}" for period in self.periods) or "none",
            "scale": scale,
            "terms": ", ".join(own.name for own in self._composition.mean.components),
        }
        if self.counts is not None:
            facts["weight of the model of counts"] = f"{self.weights[1]:.2f}"
        return facts | self._sampling_facts()


def _at(variables: dict[str, Array], draws: Array) -> dict[str, Array]:
    """Some of the pooled draws, in double precision."""
    return in_double_precision({name: own[draws] for name, own in variables.items()})
