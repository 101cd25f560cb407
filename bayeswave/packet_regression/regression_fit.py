"""The answers that the packet and the sector regressions share.

A subclass says how it predicts and simulates. `bayeswave.wind` computes the long-term answers from
that, so the public methods here only check their arguments and pass them on.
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
from bayeswave.core.results import KeepDraws, result, time_coordinate
from bayeswave.core.sampling import Seed
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.packet_regression.response import RowSummary
from bayeswave.time.axis import as_dates, is_dated
from bayeswave.time.series import Series
from bayeswave.wind import simulation
from bayeswave.wind.assessment import Assessment
from bayeswave.wind.campaign import SEASONAL_BIAS, Campaign, CampaignBias
from bayeswave.wind.resource import WindResource
from bayeswave.wind.validation import held_out_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By default `plot` shows this many rows at the end of the campaign, which is two weeks of hours.
_PLOTTED_ROWS = 336


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RegressionFit(Fit):
    """A fitted regression of a target on a reference that covers a longer time.

    The stretch over which the target was measured is called the campaign.

    Attributes
    ----------
    records
        The training data, after they were checked and put on one time axis.
    """

    records: Records

    @property
    @abstractmethod
    def _residuals(self) -> Array:
        """The target less its fitted mean, on the index of the records; NaN where unknown."""

    @property
    @abstractmethod
    def _limits(self) -> tuple[float, float]:
        """The least and the greatest value that the target can have."""

    @abstractmethod
    def _has_reference(self, inputs: Inputs) -> Array:
        """Flag the rows at which the reference counts as observed."""

    @abstractmethod
    def _predicted(self, inputs: Inputs, prob: float = 0.9) -> xr.Dataset:
        """The result of `predict` for inputs that are already checked, without draws."""

    @abstractmethod
    def _mean_draws(
        self, inputs: Inputs, weights: Array, power: int, campaign_bias: CampaignBias
    ) -> tuple[Array, Array]:
        """Draw the weighted mean of y to a `power` over the rows, whose `weights` sum to one.

        Returns the draws over (chain, draw), which include the `campaign_bias`. Also returns a
        point estimate of the expectation of y to that power at each row.
        """

    @abstractmethod
    def _simulated(self, inputs: Inputs, seed: Seed, draws: Array) -> Array:
        """Simulate predictive paths over (chain, draw, time).

        `draws` numbers the pooled draws to use, over (chain, draw).
        """

    @abstractmethod
    def _refitted(self, records: Records) -> "RegressionFit":
        """Fit the same method to other records, with no more draws than a prediction needs."""

    @property
    def _is_continuous(self) -> bool:
        """Whether the target is a measurement, and not a count or an event."""
        return True

    @cached_property
    def _assessment(self) -> Assessment:
        return Assessment(
            records=self.records,
            sampling=self.sampling,
            campaign=Campaign(self._residuals, self.records.y.index),
            limits=self._limits,
            is_continuous=self._is_continuous,
            has_reference=self._has_reference,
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
        seasonal_bias: float = SEASONAL_BIAS,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The target's mean over the rows at which `x` is observed, or over years to come.

        The uncertainty covers the coefficients, slow drift in the residuals, and the seasons that
        the campaign missed. It leaves out the error of the instruments, and climate change.

        Parameters
        ----------
        x, direction
            The reference over the long term.
        power
            The target is raised to this power before it is averaged. With 3 the result is the mean
            cubed speed, to which wind power is proportional.
        balanced
            Weight each month of the year by its length, however many of its rows `x` holds.
        years
            Give the mean of this many future years, allowing for the variation between years. Such
            a mean is always balanced.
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
        """Simulate the target at every row of `x`, with its full variance and serial correlation.

        Use this record to compute energy. The `estimate` of `predict` is a mean at each row, so it
        varies too little for that.

        Parameters
        ----------
        x, direction
            The reference over the long term.
        keep_draws
            How many further records to give. Their means vary with the uncertainty of the long-term
            mean.
        seed
            By default it follows from the fit's.

        Returns
        -------
        xarray.Dataset
            Over `time`. `series` holds the measurements where `measured` is True. Elsewhere it is
            one simulated path, adjusted to have the expected mean.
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
            The directions measured at the site during the campaign. Without them, the sectors are
            those of the reference's direction.
        sectors
            The number of sectors, the first centred on north. Without a direction there is one.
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
        """The checks of the data that were made before the fit, which warned of each failure.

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
            The number of stretches. An edit of the model is not repeated in their fits.

        Returns
        -------
        pandas.DataFrame
            The `rmse` and `bias` of this method, of sector regression on the first input, and of
            the campaign's mean; and the `coverage` of this method's 90% intervals.
        """
        check_count("blocks", blocks, 2)

        def refit_and_predict(records: Records) -> xr.Dataset:
            return self._refitted(records)._predicted(records.inputs)

        return held_out_errors(self.records, self._title, refit_and_predict, blocks)

    def plot(
        self,
        x: SeriesLike | None = None,
        direction: SeriesLike | None = None,
        y: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """Plot the prediction with its band, and the measurements.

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

        records = self.records
        observed: Series | None
        if x is None:
            inputs, observed = records.inputs, records.y
            first, last = records.rows[[0, -1]]
            rows = slice(max(first, last - _PLOTTED_ROWS), last + 1)
        else:
            inputs = records.new_inputs(x, direction)
            observed = None if y is None else inputs.align(y)
            rows = slice(None)
        return plots.prediction(self._predicted(inputs, prob), observed, rows, records.y.label, ax)

    def plot_scatter(self, *, ax: Any = None) -> "Figure":
        """Plot the measurements against the first input, and against the fitted values.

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
        x_label = f"reference: {x.names[0]}"
        return plots.scatter(x.column[rows], y.column[rows], fitted, x_label, y.label, ax)

    def plot_profiles(self, *, ax: Any = None) -> "Figure":
        """Plot the means by month and by hour: measured, fitted, and over the whole reference.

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

    def _labelled_prediction(
        self,
        inputs: Inputs,
        summary: RowSummary,
        prob: float,
        paths: Array | None,
        gaps: Array | bool = False,
    ) -> xr.Dataset:
        """Label a prediction and any `paths` over time. It may be NaN only at the `gaps`."""
        return result(
            ["time"],
            {"time": time_coordinate(inputs.x.index)},
            summary.mean,
            (summary.sd, summary.lower, summary.upper),
            prob=prob,
            draws=paths,
            units=self.records.y.units,
            gaps=gaps,
        )

    def _data_cautions(self) -> list[str]:
        """A line of the summary for each check of the data that failed."""
        return [f"Caution: {check.finding}" for check in self.records.checks if not check.ok]
