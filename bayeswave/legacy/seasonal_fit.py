"""The fit of a Bayesian `Decomposition` with a period, as releases up to 36d1cc2 saved it.

Every file with a `SeasonalDecompositionFit` needs this. For the series or its log, the model is::

    y = trend + the sum of the seasons + noise

The three parts are defined in `spline_prior`, `seasons` and `row_noise`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.results import KeepDraws, summarize_in_stretches, time_coordinate
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.decomposition.fit import DecompositionFit, shifted_pyramids
from bayeswave.inference import checks, mixture
from bayeswave.inference.groups import ArvizExport, data_groups, over_time
from bayeswave.inference.opening import Job
from bayeswave.inference.row_errors import RowErrors
from bayeswave.legacy import seasonal_findings as findings
from bayeswave.legacy.row_noise import SHAPES, errors_of
from bayeswave.legacy.seasonal_kernel import SeasonalKernel
from bayeswave.legacy.seasonal_structure import Structure
from bayeswave.legacy.seasons import Season
from bayeswave.samplers.volatility import interpolate_sd, sd_at_knots
from bayeswave.time.axis import calendar_periods

# The fit is stored as a model average with this one member.
_MEMBER = {"wavelet": "spline", "shift": 0}


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SeasonalDecompositionFit(DecompositionFit, mixture.MixtureFit):
    """A `Decomposition` fitted by `bayes`, with one period or several.

    Attributes
    ----------
    structure
        The modelled values, the periods and the priors.
    """

    structure: Structure

    @property
    def periods(self) -> tuple[float, ...]:
        return self.structure.periods

    def seasons(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        seasons, time = self.structure.seasons(), np.arange(len(self.y))

        def parts(rows: slice) -> Array:
            by_season = [self._draws_of(season, time[rows]) for season in seasons]
            # On the log scale, a season's part is what it adds to the trend and earlier seasons.
            sums = np.stack([self._parts[0][:, rows], *by_season], axis=1).cumsum(axis=1)
            return np.diff(self._unlogged(sums), axis=1)

        coords = {"period": list(self.periods), "time": time_coordinate(self.y.index)}
        arguments = list(coords), coords, prob, keep_draws, self.y.units
        return summarize_in_stretches(parts, self._shape, *arguments)

    def _draws_of(self, season: Season, rows: Array | None = None) -> Array:
        """One season over (draw, row) on the model's scale, by default at all rows."""
        return season.values(self._posterior, rows).reshape(self.sampling.total, -1)

    @cached_property
    def _offset(self) -> Array:
        """The polynomial subtracted before modelling, which is zero without `trend_degree`."""
        return self.polynomial * (self.estimator.trend_degree is not None)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """The trend with its offset, and the sum of the seasons, over (draw, time).

        They are on the log scale if the model is.
        """
        trend, season = self._kernel.trend_and_season(self._posterior)
        trend += self._offset
        return trend.reshape(-1, len(self.y)), season.reshape(-1, len(self.y))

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

    @property
    def _job(self) -> Job:
        kernel = SeasonalKernel(self.structure, self.y.index)
        return Job(self.estimator, self.y, lambda **_: kernel, _MEMBER.copy)

    def _errors(self, chosen: Array) -> RowErrors:
        """The innovations under the draws whose pooled numbers `chosen` has over (chain, draw)."""
        kernel, (trend, season) = self._kernel, self._parts
        errors = kernel.y - (trend[chosen] + season[chosen] - self._offset)[..., kernel.seen]
        chain, draw = np.divmod(chosen, self.sampling.draws)
        noise = {name: self._posterior[name].to_numpy()[chain, draw] for name in kernel.noise.dims}
        return kernel.noise.errors_in(errors, noise)

    def _data_groups(self, kernel: SeasonalKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        all_draws = np.arange(self.sampling.total).reshape(self._shape)
        log_likelihood = self._errors(all_draws).log_likelihood() + self._log_jacobian
        return data_groups("y", xr.DataArray(kernel.y, {"row": kernel.seen}), log_likelihood)

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        observed, errors = self._kernel.seen, self._errors(draws)
        return ArvizExport(
            self._components_for_arviz(draws),
            over_time(self.y.column[observed], self.y.index[observed]),
            self._unlogged(errors.replicate(self._kernel.y, rng) + self._offset[observed]),
            errors.log_likelihood() + self._log_jacobian,
        )

    @cached_property
    def _typical_errors(self) -> RowErrors:
        """The innovations about the posterior mean, at the medians of the noise's parameters."""
        kernel, posterior, (trend, season) = self._kernel, self._posterior, self._parts
        signal = trend.mean(axis=0) + season.mean(axis=0) - self._offset
        sd = np.median(sd_at_knots(posterior), axis=(0, 1))
        shapes = {name: posterior[name].median() for name in SHAPES if name in kernel.dims}
        sd = interpolate_sd(sd, kernel.seen / (len(self.y) - 1))
        return errors_of(kernel.noise, kernel.y - signal[kernel.seen], sd, shapes)

    def _run_checks(self) -> list[checks.Check]:
        """Check the innovations for a missed season, changing variance and unmodelled memory."""
        scores = np.full(len(self.y), np.nan)
        scores[self._kernel.seen] = self._typical_errors.scores()
        known_periods = "".join(f"{period:g}, " for period in self.periods)
        variance_remedy = (
            "Use log=True." if self.structure.changing else "Leave noise at its default."
        )
        results = [
            checks.season(
                scores, calendar_periods(self.y.index), f"Use period=[{known_periods}{{period}}]."
            ),
            checks.changing_variance(scores, variance_remedy),
        ]
        if not self.structure.correlated:
            results.append(checks.memory(scores, "Leave noise at its default."))
        return results

    def _findings(self) -> list[str]:
        index, posterior, observed = self.y.index, self._posterior, self._kernel.seen
        jump_sizes = (
            (posterior["included"] * posterior["slab"]).to_numpy().reshape(-1, len(index) - 1)
        )
        errors, log = self._typical_errors, self.estimator.log
        noise = (
            self._kernel.y
            - (sum(part.mean(axis=0) for part in self._parts) - self._offset)[observed]
        )
        is_outlier = np.zeros(len(index), dtype=bool)
        is_outlier[observed] = findings.outlying(errors.errors / errors.sd, noise / errors.sd)
        return [
            *(
                findings.season(index, season.period, self._draws_of(season), log)
                for season in self.structure.seasons()
            ),
            *findings.jumps(index, jump_sizes, log),
            *findings.outliers(index, is_outlier),
        ]

    def _method_facts(self) -> dict[str, Any]:
        shapes = [name for name in SHAPES if name in self._kernel.dims]
        facts = {f"noise {name}": float(self._posterior[name].median()) for name in shapes}
        return {"noise sd": float(self._typical_errors.sd.mean())} | facts | self._sampling_facts()
