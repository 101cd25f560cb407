"""The `bayes` method for a series with a period: an additive model of trend, seasons and noise."""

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
from bayeswave.decomposition.features import read
from bayeswave.decomposition.fit import DecompositionFit, energies, shifted_pyramids
from bayeswave.decomposition.peaks import Reading
from bayeswave.decomposition.preset import SeasonalComposition
from bayeswave.decomposition.settings import DecompositionSettings, padding_of
from bayeswave.inference import checks
from bayeswave.inference.groups import WholeAnswer
from bayeswave.inference.mixture import Member, Mixture
from bayeswave.inference.opening import Job
from bayeswave.time.axis import calendar_periods
from bayeswave.time.series import Series
from bayeswave.wavelets.thresholds import robust_sd

# The settings by which the one member is known.
_MEMBER = {"wavelet": "spline", "shift": 0}
# A normal noise strays by so many sds once in 150,000 rows.
_OUTLYING = 4.5


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveDecompositionFit(DecompositionFit, AdditivePosterior):
    """A `Decomposition` fitted by `bayes`, with one period or several."""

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
        """The one posterior."""
        return (Member(self, 0),)

    @property
    def weights(self) -> Array:
        """Its weight."""
        return np.ones(1)

    def seasons(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        frame = self._composition.frame
        each = [season.values(self._variables, frame) for season in self._composition.seasons]

        def parts(rows: slice) -> Array:
            sums = np.stack([own[:, rows] for own in (self._parts[0], *each)], axis=1).cumsum(
                axis=1
            )
            return np.diff(self._unlogged(sums), axis=1)

        coords = {"period": list(self.periods), "time": time_coordinate(self.y.index)}
        answer = list(coords), coords, prob, keep_draws, self.y.units
        return summarize_in_stretches(parts, self._shape, *answer)

    def events(self, *, prob: float = 0.9) -> pd.DataFrame:
        events, variables = self._composition.events, self._variables
        effect = np.array(variables[events.effect])
        effect[:, 0] = self._outliers(effect[:, 0] != 0)
        return event_table(events, variables | {events.effect: effect}, self.y.index, prob)

    def _outliers(self, is_event: Array) -> Array:
        """The noise over (draw, row) where it is an outlier, and else zero.

        The heavy tails can take an outlier in an event's place, and it then counts all the same.
        As in Chaloner and Brant (1988), it is then a noise of over so many sds.
        """
        composition, variables = self._composition, self._variables
        noise = np.nan_to_num(composition.y + self._offset - self._parts[0] - self._parts[1])
        if not self._has_own_likelihood:
            return np.asarray(noise * is_event)
        innovations, carry = noise.copy(), variables.get("memory_persistence", np.zeros(1))
        innovations[:, 1:] -= carry[:, None] * noise[:, :-1]
        volatility = composition.volatility(composition.scale.values(variables))
        limit = _OUTLYING * composition.innovation_sd(variables)[:, None] * volatility
        # The row after an outlier has a large innovation too, but not a large noise.
        return noise * (is_event | (np.minimum(np.abs(noise), np.abs(innovations)) > limit))

    @property
    def _composition(self) -> SeasonalComposition:
        return self._kernel.composition

    @property
    def _offset(self) -> Array:
        return offset_of(self.estimator, self.polynomial)

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.y, self.polynomial, self.specification)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """The trend and the season over (draw, time), after any logarithm."""
        return self._composition.trend_and_season(self._variables, self._offset)

    def _trend_and_signal(self) -> list[Array]:
        trend, season = self._parts
        return [self._unlogged(trend), self._unlogged(trend + season)]

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    def _pyramids(self) -> Iterator[tuple[list[Array], int]]:
        trend, season = self._parts
        signal = trend + season
        signal -= self.polynomial
        return shifted_pyramids(self.estimator, signal.mean(axis=0), signal)

    def _log_likelihood(self, variables: dict[str, Array], values: dict[str, Array]) -> Array:
        return super()._log_likelihood(variables, values) + self._log_jacobian

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        inner, offset = super()._whole_answer(draws, rng), self._offset[self._composition.seen]
        predictive = self._unlogged(inner.predictive + offset)
        return replace(inner, posterior=self._components_for_arviz(draws), predictive=predictive)

    def _run_checks(self) -> list[checks.Check]:
        (scores, raw, _), noise = self._residuals(), self.estimator.noise
        expected, stiff = (
            calendar_periods(self.y.index),
            "Leave priors at their defaults, or use log=True.",
        )
        default = "Leave noise at its default."
        found = [
            checks.further_season(raw, expected, self.periods, stiff),
            checks.changing_variance(
                scores, "Use log=True." if noise in ("auto", "changing") else default
            ),
        ]
        return (
            found if noise in ("auto", "correlated") else [*found, checks.memory(scores, default)]
        )

    def _findings(self) -> list[str]:
        findings = Findings(self._composition, self._variables, self.estimator.log)
        return [*map(findings.season, self._composition.seasons), *findings.events(self.events())]

    @property
    def _noise_sd(self) -> float:
        """The typical size of what neither the terms nor the rows before explain."""
        if not self._has_own_likelihood:
            signal = np.mean(self._parts[0] + self._parts[1], axis=0)
            return float(
                robust_sd((self._composition.y + self._offset - signal)[self._composition.seen])
            )
        return float(np.median(self._composition.innovation_sd(self._variables)))

    def _method_facts(self) -> dict[str, Any]:
        if not self._has_own_likelihood:
            return {"noise sd": self._noise_sd} | self._sampling_facts()
        variables = self._variables
        facts = {"noise freedom": float(np.median(variables["freedom"]))}
        if "memory_sd" in variables:
            white = self._composition.noise_sd(variables["sigma"], 1.0)
            facts["noise autocorrelation"] = float(
                np.median(presets.as_one_ar1(variables, white)[1])
            )
        return {"noise sd": self._noise_sd} | facts | self._sampling_facts()


def offset_of(estimator: DecompositionSettings, polynomial: Array) -> Array:
    """The polynomial, if the user asked for it to be taken out before the model."""
    return polynomial * (estimator.trend_degree is not None)


def modelled(estimator: DecompositionSettings, y: Series, polynomial: Array) -> Series:
    """What the terms describe: y after any logarithm, less any offset."""
    values = np.log(y.column) if estimator.log else y.column
    working = y.with_values(values - offset_of(estimator, polynomial))
    return replace(working, units=None) if estimator.log else working


def job_of(
    estimator: DecompositionSettings, y: Series, polynomial: Array, specification: Specification
) -> Job:
    """What `build` and `fit` share."""
    working = modelled(estimator, y, polynomial)
    return Job(
        estimator,
        y,
        lambda: AdditiveKernel(SeasonalComposition(specification, working)),
        follows_likelihood=True,
    )


def fit_seasonal(
    job: Job,
    periods: tuple[float, ...],
    polynomial: tuple[int, Array],
    sampling: Sampling,
    model: Any,
) -> AdditiveDecompositionFit:
    """Sample the model, and read the scalogram of its signal. `polynomial` has its degree first."""
    kernel, edit, y = job.kernel_of(), job.edit(model), job.data
    fit = AdditiveDecompositionFit(
        estimator=job.estimator, y=y, x=None, degree=polynomial[0], polynomial=polynomial[1],
        reading=Reading((), (), 0), lengths=periods, specification=kernel.composition.specification,
        edit=edit, **sample(kernel, sampling, edit)._asdict(),
    )  # fmt: skip
    vars(fit)["_kernel"] = kernel  # the checks need its sampler, which is dear to set up again
    energy = energies(fit._pyramids(), len(y), padding_of(fit.estimator)).mean(axis=0)
    fit = replace(fit, reading=read(fit.estimator, y, energy, fit._noise_sd, periods))
    vars(fit)["_kernel"] = kernel
    return fit
