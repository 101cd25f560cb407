"""The answers that need whole simulated series: a long-term record, and the wind resource."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayeswave.core.checks import check_count
from bayeswave.core.errors import InputError
from bayeswave.core.results import KeepDraws, chosen_draws, time_coordinate
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression import campaign, synthesis
from bayeswave.packet_regression.climate import SHORTEST_DAY
from bayeswave.packet_regression.distribution import Distribution, histogram
from bayeswave.packet_regression.long_term import LongTerm
from bayeswave.packet_regression.persistence import Persistence
from bayeswave.packet_regression.records import Inputs
from bayeswave.packet_regression.resource import WindResource
from bayeswave.packet_regression.site import SiteFit
from bayeswave.packet_regression.streams import sector_of
from bayeswave.time.axis import describe_span, step_seconds

# So many simulated values know a share of time of 1% to a hundredth of itself.
_SIMULATED_VALUES = 1_000_000
_LEAST_PATHS, _MOST_PATHS = 8, 200


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WindFit(SiteFit):
    """A site's fit that can simulate its target."""

    @abstractmethod
    def _simulated(self, inputs: Inputs, seed: Seed, chosen: Array) -> Array:
        """Predictive paths over (chain, draw, time), at these pooled draws."""

    def long_term_series(
        self,
        x: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """A record of the target at every row of `x`, with its true variance and memory.

        Use it for energy. The `estimate` of `predict` is a mean at each row, so it is too smooth.

        Parameters
        ----------
        x, direction
            The reference over the long term.
        keep_draws
            How many further records to give, whose means vary as the long-term mean does.
        seed
            By default it follows from the fit's.

        Returns
        -------
        xarray.Dataset
            Over `time`. `series` holds the measurements where `measured` is True. Elsewhere it is
            one draw, set to the expected mean.
        """
        inputs, chosen = (
            self.records.new_inputs(x, direction),
            chosen_draws(keep_draws, self.sampling.shape),
        )
        long_term, measured = (
            self._long_term(inputs, False, seed=seed),
            self.records.measured_at(inputs),
        )
        places = np.append(0, [] if chosen is None else chosen).astype(int)
        simulated = long_term.year.seen & np.isnan(measured)
        departures = np.append(0, long_term.draws.ravel()[places[1:]] - long_term.draws.mean())
        means = departures + (long_term.expected[simulated].mean() if simulated.any() else 0)
        # The first record's quantiles are matched for its own draw, so that draw's error cancels.
        paths = self._calibrated(inputs, seed, places[:1], own=True)
        if chosen is not None:
            paths = np.vstack(
                [paths, self._calibrated(inputs, self.sampling.rng("more", seed), places[1:])]
            )
        memory = Persistence.of(self._campaign.residuals).lag_one
        for path, mean in zip(paths, means, strict=True):
            now = path[simulated].mean() if simulated.any() else 0
            moved = path * mean / now if self._limits[0] == 0 and now > 0 else path + mean - now
            path[:] = np.maximum(synthesis.spliced(moved, measured, memory), self._limits[0])
        labels = {"units": self.records.y.units} if self.records.y.units else {}
        answer = xr.Dataset(
            {"series": ("time", paths[0], labels), "measured": ("time", ~np.isnan(measured))},
            {"time": time_coordinate(inputs.x.index)},
        )
        if chosen is not None:
            answer["draws"] = (
                ("chain", "draw", "time"),
                paths[1:].reshape(*chosen.shape, -1),
                labels,
            )
        return answer

    def wind_resource(
        self,
        x: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        site_direction: SeriesLike | None = None,
        sectors: int = 12,
        seed: Seed = None,
    ) -> WindResource:
        """The site's wind climate: its mean, Weibull parameters, frequency table and energy.

        Parameters
        ----------
        x, direction
            The reference over the long term, at a step shorter than a day.
        site_direction
            The mast's own vane in the campaign. Without it, sectors are those of the reference.
        sectors
            How many, the first centred on north. Without a direction there is one.
        seed
            By default it follows from the fit's.

        Returns
        -------
        WindResource

        Examples
        --------
        >>> wind = bw.datasets.nyc_wind()
        >>> x, direction = wind.LGA_speed, wind.LGA_direction
        >>> fit = bw.SectorRegression().fit(x, wind.JFK_speed[:4000], direction, seed=0)
        >>> resource = fit.wind_resource(x, direction)
        >>> energy = resource.energy({3: 0, 12: 2000, 25: 2000}, years=10)
        >>> bool(energy.p90 < energy.p50)
        True
        """
        check_count("sectors", sectors)
        inputs = self.records.new_inputs(x, direction)
        if self._limits[0] < 0 and np.nanmin(self.records.y.column) < 0:
            raise InputError("y has negative values, so it is no speed and has no wind resource.")
        if (step_seconds(inputs.x.index) or 0) > SHORTEST_DAY:
            raise InputError(
                f"The rows are means of {describe_span(inputs.x.index, 1)}, which vary less than "
                "the wind does, so they would understate its energy. Fit hourly data."
            )
        sampling = (
            self.sampling if seed is None else replace(self.sampling, seed=resolve_seed(seed))
        )
        long_term = self._long_term(inputs, True, seed=sampling.seed)
        long_term.warn_of_absent_months()
        sector, sectors = self._sectors(inputs, site_direction, sectors, sampling.rng("veer"))
        paths = self._calibrated(inputs, sampling.seed, self._some_draws(len(inputs.x)))
        weights = long_term.year.weights
        histograms = [histogram(np.maximum(path, 0), weights, sector, sectors) for path in paths]
        scores = sampling.rng("spread").standard_normal(sampling.total)
        distribution = Distribution(
            np.array(histograms), np.exp(self._spread_sd(long_term) * scores)
        )
        return WindResource(long_term, distribution, sampling, self.records.y)

    def _some_draws(self, rows: int) -> Array:
        count = int(np.clip(_SIMULATED_VALUES // rows, _LEAST_PATHS, _MOST_PATHS))
        return np.linspace(0, self.sampling.total - 1, count).astype(int)

    def _calibrated(self, inputs: Inputs, seed: Seed, draws: Array, own: bool = False) -> Array:
        """Paths over (path, time) that have the measured distribution in the campaign."""
        if getattr(self.estimator, "family", "gamma") not in ("gamma", "normal", "student"):
            raise InputError(
                "A long-term record needs a continuous target. For counts and events, use "
                "predict with keep_draws."
            )
        records = self.records.campaign()
        matched = self._some_draws(4 * len(records.y))
        matched = np.resize(draws, len(matched)) if own else matched
        simulated = self._simulated(records.inputs, None, matched[None])[0]
        mend = synthesis.QuantileMap.of(simulated[:, records.rows], records.y.column[records.rows])
        paths = mend(
            self._simulated(inputs, seed, draws[None])[0], self.sampling.rng("calms", seed)
        )
        return np.maximum(paths, self._limits[0])

    def _spread_sd(self, long_term: LongTerm) -> float:
        """The relative sd of the long-term ratio of the target's sd to its mean.

        It is found as the mean's is, from each row's part in that ratio beyond what was expected.
        """
        y, residuals = self.records.y.column, self._campaign.residuals
        mean, variance = np.nanmean(y), np.nanvar(y)
        squares = (y - mean) ** 2 - (y - residuals - mean) ** 2
        parts = campaign.Campaign(squares / (2 * variance) - residuals / mean, self.records.y.index)
        return parts.bias(long_term.year, campaign.SEASONAL_BIAS, True, np.zeros(0)).sd()

    def _sectors(
        self, inputs: Inputs, site: SeriesLike | None, count: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """Each row's sector, or -1; and how many sectors there are."""
        if inputs.direction is None:
            if site is not None:
                raise InputError("site_direction needs a fit that has the reference's direction.")
            return np.zeros(len(inputs.x), dtype=int), 1
        degrees = np.where(inputs.x.column == 0, np.nan, inputs.direction.column)
        if site is not None:
            degrees = synthesis.veered(degrees, inputs.vane(site), rng)
        return sector_of(synthesis.unrounded(degrees, rng), count, -180 / count), count
