"""What every regression of a site on a reference answers, whichever method fitted it."""

from abc import abstractmethod
from dataclasses import dataclass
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
from bayeswave.packet_regression import campaign
from bayeswave.packet_regression.climate import Year, as_dates, is_dated
from bayeswave.packet_regression.long_term import LEAST_MONTHS, LongTerm
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.packet_regression.validation import held_out_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SiteFit(Fit):
    """A target learned from a longer reference."""

    records: Records

    @property
    @abstractmethod
    def _campaign(self) -> campaign.Campaign:
        """The residuals."""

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
    def _refitted(self, records: Records) -> "SiteFit":
        """The same method on other records, with no more draws than an estimate needs."""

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
        inputs, balanced = self.records.new_inputs(x, direction), balanced or years is not None
        long_term = self._long_term(inputs, balanced, power, seasonal_bias, seed)
        if balanced:
            long_term.warn_of_absent_months()
            draws = long_term.as_climate(years, self.sampling.rng("climate", seed))
        else:
            long_term.warn_if_uneven()
            draws = long_term.draws
        units = self.records.y.units if power == 1 else None
        return campaign.long_term_result(draws, prob, keep_draws, units)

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
        from bayeswave.packet_regression import site_plots

        x, y, rows = self.records.inputs.x, self.records.y, self.records.rows
        fitted = (y.column - self._campaign.residuals)[rows]
        labels = f"reference: {x.names[0]}", y.label
        return site_plots.scatter(x.column[rows], y.column[rows], fitted, labels, ax)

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
        from bayeswave.packet_regression import site_plots

        y, residuals = self.records.y, self._campaign.residuals
        if not is_dated(y.index):
            raise InputError("Profiles need dates. Fit series with a time index.")
        columns = {
            "measured": np.where(np.isnan(residuals), np.nan, y.column),
            "fitted, same rows": y.column - residuals,
            "long term": self._predicted(self.records.inputs)["estimate"].to_numpy(),
        }
        return site_plots.profiles(pd.DataFrame(columns, as_dates(y.index)), y.label, ax)

    def _long_term(
        self,
        inputs: Inputs,
        balanced: bool,
        power: int = 1,
        seasonal_bias: float = campaign.SEASONAL_BIAS,
        seed: Seed = None,
    ) -> LongTerm:
        year, residuals = Year(inputs.x.index, self._seen(inputs)), self._campaign
        scores = self.sampling.rng("bias", seed).standard_normal(self.sampling.total)
        bias = residuals.bias(year, seasonal_bias, balanced, scores)
        weights = year.weights if balanced else year.seen / year.seen.sum()
        draws, expected = self._mean_draws(inputs, weights, power, bias)
        # By the delta method, a residual moves y to a power this many times as much.
        slope = power * np.nanmean(np.abs(self.records.y.column) ** (power - 1))
        size, exponent = residuals.power_law
        scatter = slope**2 * np.nanvar(residuals.residuals)
        yearly_scatter = slope**2 * size * year.rows_a_year**exponent
        return LongTerm(draws, expected, year, scatter, yearly_scatter, self._limits)

    def _long_term_facts(self) -> dict[str, str]:
        """The summary's lines on the mean over all of the `x` given to `fit`."""
        inputs = self.records.inputs
        absent = Year(inputs.x.index, self._seen(inputs)).absent
        balanced = is_dated(inputs.x.index) and 12 - len(absent) >= LEAST_MONTHS
        long_term = self._long_term(inputs, balanced)
        draws, weighing = long_term.draws, "the rows as they are, which are not a year"
        if balanced:
            draws = long_term.as_climate(None, self.sampling.rng("climate"))
            weighing = "each month by its length" + f", {len(absent)} of them unseen" * bool(absent)
        facts = campaign.long_term_facts(campaign.long_term_result(draws, 0.9, False, None))
        return facts | ({"weights of that mean": weighing} if is_dated(inputs.x.index) else {})

    def _data_cautions(self) -> list[str]:
        return [f"Caution: {check.finding}" for check in self.records.checks if not check.ok]
