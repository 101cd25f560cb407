"""The `bayes` method for a series with a period: the fit of the additive model of `preset`.

Here the terms give the trend and the season. The scalogram of their sum serves only the answers
that are defined by wavelet levels, such as `cycles` and `scalogram`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import presets
from bayeswave.additive.event_table import event_table
from bayeswave.additive.findings import Findings
from bayeswave.additive.kernel import AdditiveKernel
from bayeswave.additive.posterior import AdditivePosterior, sample
from bayeswave.additive.specification import Specification
from bayeswave.core.results import KeepDraws, summarize_in_stretches, time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.decomposition.features import PolynomialTrend, working_values
from bayeswave.decomposition.fit import DecompositionFit, shifted_pyramids
from bayeswave.decomposition.peaks import Reading
from bayeswave.decomposition.preset import SeasonalComposition
from bayeswave.decomposition.scalogram import level_energies, peaks_and_split
from bayeswave.decomposition.settings import DecompositionSettings, padding_of
from bayeswave.decomposition.splitting import ShiftedPyramid
from bayeswave.inference import checks
from bayeswave.inference.averaging import Mixture
from bayeswave.inference.groups import ArvizExport
from bayeswave.inference.mixture import Member
from bayeswave.inference.opening import Job
from bayeswave.samplers.event_prior import OUTLIER
from bayeswave.time.axis import calendar_periods
from bayeswave.time.series import Series
from bayeswave.wavelets.thresholds import robust_sd

# The settings that identify the fit's only member, in the form that `Shrinkage` uses.
_MEMBER = {"wavelet": "spline", "shift": 0}
# Noise beyond this many sds counts as an outlier. Normal noise gets there once in 150,000 rows.
_OUTLIER_SDS = 4.5


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveDecompositionFit(DecompositionFit, AdditivePosterior):
    """A `Decomposition` fitted by `bayes`, with one period or several.

    Attributes
    ----------
    lengths
        The seasons' periods in rows, shortest first.
    """

    estimator: Any
    lengths: tuple[float, ...]

    @property
    def periods(self) -> tuple[float, ...]:
        return self.lengths

    @property
    def mixture(self) -> Mixture:
        """The posterior as an average of one member."""
        return Mixture([_MEMBER], np.ones(1), [self.convergence], [self._thin], self.posterior)

    @property
    def members(self) -> tuple[Member, ...]:
        """The members of the model average, of which there is only one."""
        return (Member(self, 0),)

    @property
    def weights(self) -> Array:
        """The weight of the only member."""
        return np.ones(1)

    def seasons(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        frame = self._composition.frame
        trend, _ = self._trend_and_season
        seasons = [season.values(self._variables, frame) for season in self._composition.seasons]

        def draws_at(rows: slice) -> Array:
            # After a logarithm the seasons multiply. On the original scale, each is therefore the
            # change that it makes to the trend and the shorter seasons.
            terms = np.stack([draws[:, rows] for draws in (trend, *seasons)], axis=1)
            return np.diff(self._unlogged(terms.cumsum(axis=1)), axis=1)

        coords = {"period": list(self.periods), "time": time_coordinate(self.y.index)}
        return summarize_in_stretches(
            draws_at, self._shape, ["period", "time"], coords, prob, keep_draws, self.y.units
        )

    def events(self, *, prob: float = 0.9) -> pd.DataFrame:
        events = self._composition.events
        variables = self._variables
        effect = np.array(variables[events.effect])
        effect[:, OUTLIER] = self._outlier_sizes(is_event=effect[:, OUTLIER] != 0)
        return event_table(events, variables | {events.effect: effect}, self.y.index, prob)

    def _outlier_sizes(self, is_event: Array) -> Array:
        """The noise over (draw, row) where it is an outlier, and zero elsewhere.

        `is_event` marks the outliers of the term `Events`. But the Student-t's tails can explain an
        outlier without any event. So, as in Chaloner and Brant (1988), a row is also an outlier in
        a draw if its noise exceeds a number of sds.
        """
        composition = self._composition
        variables = self._variables
        trend, season = self._trend_and_season
        noise = np.nan_to_num(composition.y + self._offset - trend - season)
        if not self._keeps_likelihood:
            return np.where(is_event, noise, 0.0)
        persistence = variables.get("memory_persistence", np.zeros(1))
        innovations = noise.copy()
        innovations[:, 1:] -= persistence[:, None] * noise[:, :-1]
        volatility = composition.volatility(composition.scale.values(variables))
        limit = _OUTLIER_SDS * composition.innovation_sd(variables)[:, None] * volatility
        # The row after an outlier has a large innovation too, but not a large noise.
        is_extreme = np.minimum(np.abs(noise), np.abs(innovations)) > limit
        return np.where(is_event | is_extreme, noise, 0.0)

    @property
    def _composition(self) -> SeasonalComposition:
        return self._kernel.composition

    @property
    def _offset(self) -> Array:
        return _offset_before_model(self.estimator, self.polynomial)

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.y, self.polynomial, self.specification)

    @cached_property
    def _trend_and_season(self) -> tuple[Array, Array]:
        """The trend and the season over (draw, time), after any logarithm."""
        return self._composition.trend_and_season(self._variables, self._offset)

    def _trend_and_signal(self) -> list[Array]:
        trend, season = self._trend_and_season
        return [self._unlogged(trend), self._unlogged(trend + season)]

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    def _pyramids(self) -> Iterator[ShiftedPyramid]:
        trend, season = self._trend_and_season
        signal = trend + season
        signal -= self.polynomial
        return shifted_pyramids(self.estimator, signal.mean(axis=0), signal)

    def _log_likelihood(self, variables: dict[str, Array], values: dict[str, Array]) -> Array:
        return super()._log_likelihood(variables, values) + self._log_jacobian

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """The model's predictions, with any offset added back and any logarithm undone."""
        of_model = super()._arviz_export(draws, rng)
        predictive = self._unlogged(
            of_model.predictive + self._offset[self._composition.observed_rows]
        )
        return replace(of_model, posterior=self._components_for_arviz(draws), predictive=predictive)

    def _run_checks(self) -> list[checks.Check]:
        residuals, with_outliers, _ = self._residuals()
        noise = self.estimator.noise
        calendar = calendar_periods(self.y.index)
        season_remedy = "Leave priors at their defaults, or use log=True."
        use_default_noise = "Leave noise at its default."
        variance_remedy = "Use log=True." if noise in ("auto", "changing") else use_default_noise
        results = [
            checks.further_season(with_outliers, calendar, self.periods, season_remedy),
            checks.changing_variance(residuals, variance_remedy),
        ]
        if noise not in ("auto", "correlated"):
            results.append(checks.memory(residuals, use_default_noise))
        return results

    def _findings(self) -> list[str]:
        findings = Findings(self._composition, self._variables, self.estimator.log)
        return [
            *map(findings.describe_season, self._composition.seasons),
            *findings.describe_events(self.events()),
        ]

    @property
    def _noise_sd(self) -> float:
        """The posterior median of the sd of the noise's innovations.

        If an edit replaced the likelihood, it is a robust sd of the residuals instead.
        """
        composition = self._composition
        if self._keeps_likelihood:
            return float(np.median(composition.innovation_sd(self._variables)))
        trend, season = self._trend_and_season
        residuals = composition.y + self._offset - np.mean(trend + season, axis=0)
        return float(robust_sd(residuals[composition.observed_rows]))

    def _method_facts(self) -> dict[str, Any]:
        facts = {"noise sd": self._noise_sd}
        if self._keeps_likelihood:
            variables = self._variables
            facts["noise freedom"] = float(np.median(variables["freedom"]))
            if "memory_sd" in variables:
                white_sd = self._composition.noise_sd(variables["sigma"], 1.0)
                _, autocorrelation = presets.noise_sd_and_autocorrelation(variables, white_sd)
                facts["noise autocorrelation"] = float(np.median(autocorrelation))
        return facts | self._sampling_facts()


def _offset_before_model(estimator: DecompositionSettings, polynomial: Array) -> Array:
    """What is subtracted before the terms are fitted: the polynomial if its degree was given."""
    return np.zeros_like(polynomial) if estimator.trend_degree is None else polynomial


def modelled_series(estimator: DecompositionSettings, y: Series, polynomial: Array) -> Series:
    """The series that the terms describe: `y` after any logarithm, minus any offset."""
    values = working_values(y, estimator.log) - _offset_before_model(estimator, polynomial)
    modelled = y.with_values(values)
    return replace(modelled, units=None) if estimator.log else modelled


def job_of(
    estimator: DecompositionSettings, y: Series, polynomial: Array, specification: Specification
) -> Job:
    """The `Job` from which `build` and `fit` get the seasonal model's kernel and ``pm.Model``."""
    modelled = modelled_series(estimator, y, polynomial)
    return Job(
        estimator,
        y,
        lambda: AdditiveKernel(SeasonalComposition(specification, modelled)),
        supports_new_likelihood=True,
    )


def fit_seasonal(
    job: Job,
    periods: tuple[float, ...],
    polynomial: PolynomialTrend,
    sampling: Sampling,
    model: Any,
) -> AdditiveDecompositionFit:
    """Sample the seasonal model or the user's edited `model`, and read its signal's scalogram."""
    y = job.data
    kernel = job.kernel_of()
    edit = job.edit(model)
    run = sample(kernel, sampling, edit)
    # The scalogram is computed by a fit, so this first one has an empty reading.
    unread = AdditiveDecompositionFit(
        estimator=job.estimator,
        y=y,
        x=None,
        degree=polynomial.degree,
        polynomial=polynomial.values,
        reading=Reading(peaks=(), troughs=(), split=0),
        lengths=periods,
        specification=kernel.composition.specification,
        edit=edit,
        **run._asdict(),
    )
    # Fill the cached property: the checks need this kernel's sampler, which is slow to set up.
    vars(unread)["_kernel"] = kernel
    estimator = unread.estimator
    energy = level_energies(unread._pyramids(), len(y), padding_of(estimator)).mean(axis=0)
    fit = replace(unread, reading=peaks_and_split(estimator, y, energy, unread._noise_sd, periods))
    vars(fit)["_kernel"] = kernel
    return fit
