"""What every regression of a target on a longer reference answers, whichever method fitted it.

A subclass says how it predicts and simulates. The long-term answers are computed from that in
`bayeswave.wind`, and the methods here only check their arguments and hand them on.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.checks import check_count, check_flag, check_number, check_prob
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Fit
from bayeswave.core.results import KeepDraws
from bayeswave.core.sampling import Seed
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.time.axis import as_dates, is_dated
from bayeswave.wind import campaign, simulation
from bayeswave.wind.assessment import Assessment
from bayeswave.wind.resource import WindResource
from bayeswave.wind.validation import held_out_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionFit(Fit):
    """A target learned from a longer reference."""

    records: Records

    @property
    @abstractmethod
    def _residuals(self) -> Array:
        """The target less its fitted mean at every row of the training; NaN where unknown."""

    @property
    @abstractmethod
    def _limits(self) -> tuple[float, float]:
        """The least and the greatest value that the target can have."""

    @abstractmethod
    def _seen(self, inputs: Inputs) -> Array:
        """The rows at which the reference counts as observed."""

    @abstractmethod
    def _predicted(self, inputs: Inputs, prob: float = 0.9) -> xr.Dataset:
        """The predictive distribution at every row."""

    @abstractmethod
    def _mean_draws(
        self, inputs: Inputs, weights: Array, power: int, unseen: campaign.Bias
    ) -> tuple[Array, Array]:
        """Draws over (chain, draw) of the weighted mean of y to a power; and each row's own."""

    @abstractmethod
    def _simulated(self, inputs: Inputs, seed: Seed, chosen: Array) -> Array:
        """Predictive paths over (chain, draw, time), at these pooled draws."""

    @abstractmethod
    def _refitted(self, records: Records) -> "RegressionFit":
        """The same method on other records, with no more draws than an estimate needs."""

    @property
    def _is_continuous(self) -> bool:
        """Whether the target is a measurement, and not a count or an event."""
        return True

    @cached_property
    def _assessment(self) -> Assessment:
        return Assessment(
            records=self.records,
            sampling=self.sampling,
            campaign=campaign.Campaign(self._residuals, self.records.y.index),
            limits=self._limits,
            is_continuous=self._is_continuous,
            seen=self._seen,
            mean_draws=self._mean_draws,
            simulate=self._simulated,
        )

    def long_term_mean(
        self,
        x: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        power: int = 1,
        balanced: bool = False,
        years: float | None = None,
        seasonal_bias: float = campaign.SEASONAL_BIAS,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The target's mean over the rows at which `x` is observed, or over years to come.

        Its uncertainty covers the coefficients, slow drift in the residuals, and the seasons that
        the training did not see. It leaves out the error of the instruments, and climate change.

        Parameters
        ----------
        x, direction
            The reference over the long term.
        power
            3 gives the mean cubed speed, to which wind power is proportional.
        balanced
            Give every month of the year its due weight, however much of it `x` holds.
        years
            Give the mean of so many future years, with the variation between years. It is balanced.
        seasonal_bias
            The prior sd of a yearly cycle in the residuals, as a share of their sd. 0 turns it off.
        prob, keep_draws, seed
            The probability of the interval, the draws to keep, and the seed if not the fit's.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`; and `p50`, `p75`, `p90` and `p99`, the values
            exceeded with those probabilities.
        """
        check_count("power", power)
        check_flag("balanced", balanced)
        check_number("years", years, at_least=1, optional=True)
        check_number("seasonal_bias", seasonal_bias, at_least=0)
        check_prob(prob)
        return self._assessment.long_term_mean(
            self.records.new_inputs(x, direction),
            power=power,
            balanced=balanced,
            years=years,
            seasonal_bias=seasonal_bias,
            prob=prob,
            keep_draws=keep_draws,
            seed=seed,
        )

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
        inputs = self.records.new_inputs(x, direction)
        return simulation.long_term_series(self._assessment, inputs, keep_draws, seed)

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
        return simulation.wind_resource(self._assessment, inputs, site_direction, sectors, seed)

    def data_checks(self) -> pd.DataFrame:
        """What was found in the data before the fit. `fit` has warned of each that failed.

        Returns
        -------
        pandas.DataFrame
            For each check whether it is `ok`, and its `finding`, with the dates.
        """
        rows = [(check.name, check.ok, check.finding) for check in self.records.checks]
        return pd.DataFrame(rows, columns=["check", "ok", "finding"]).set_index("check")

    def held_out(self, blocks: int = 4) -> pd.DataFrame:
        """The error on each stretch of the campaign, when the method is fitted to the others.

        Parameters
        ----------
        blocks
            How many stretches. An edit of the model is not repeated in their fits.

        Returns
        -------
        pandas.DataFrame
            The `rmse` and `bias` of this method, of sector regression on the first input, and of
            the campaign's mean; and the `coverage` of this method's 90% intervals.
        """
        check_count("blocks", blocks, 2)

        def refit(records: Records) -> tuple[Array, Array, Array]:
            found = self._refitted(records)._predicted(records.inputs)
            return (
                found["estimate"].to_numpy(),
                found["lower"].to_numpy(),
                found["upper"].to_numpy(),
            )

        return held_out_errors(self.records, self._title, refit, blocks)

    def plot(
        self,
        x: SeriesLike | None = None,
        direction: SeriesLike | None = None,
        y: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """The prediction with its band, over the measurements.

        Parameters
        ----------
        x, direction, y
            The reference, and the target if known. By default, the end of the training.
        prob, ax
            The probability of the band, and the axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.packet_regression import plots

        inputs, observed, shown = self.records.to_show(x, direction, y)
        answer = self._predicted(inputs, prob)
        return plots.prediction(answer, observed, shown, self.records.y.label, ax)

    def plot_scatter(self, *, ax: Any = None) -> "Figure":
        """The measurements against the first input, and against the fit.

        Parameters
        ----------
        ax
            Two axes to draw on.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.wind import plots

        x, y, rows = self.records.inputs.x, self.records.y, self.records.rows
        fitted = (y.column - self._residuals)[rows]
        labels = f"reference: {x.names[0]}", y.label
        return plots.scatter(x.column[rows], y.column[rows], fitted, labels, ax)

    def plot_profiles(self, *, ax: Any = None) -> "Figure":
        """The means by month and by hour: measured, fitted, and over the whole reference.

        Parameters
        ----------
        ax
            Two axes to draw on; one, if the rows are days or months.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.wind import plots

        y, residuals = self.records.y, self._residuals
        if not is_dated(y.index):
            raise InputError("Profiles need dates. Fit series with a time index.")
        columns = {
            "measured": np.where(np.isnan(residuals), np.nan, y.column),
            "fitted, same rows": y.column - residuals,
            "long term": self._predicted(self.records.inputs)["estimate"].to_numpy(),
        }
        return plots.profiles(pd.DataFrame(columns, as_dates(y.index)), y.label, ax)

    def _data_cautions(self) -> list[str]:
        return [f"Caution: {check.finding}" for check in self.records.checks if not check.ok]
