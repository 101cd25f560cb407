"""Sector regression, the wind industry's usual method of measure-correlate-predict.

Within each sector of the reference's direction::

    the site's speed = intercept + slope * the reference's speed + noise

`sector_lines` fits the lines. This module holds the estimator and its fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.limits import check_memory
from bayeswave.core.results import KeepDraws, chosen_draws, interval_levels
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression.directions import warn_of_rare_sectors
from bayeswave.packet_regression.persistence import AR1Noise, Persistence
from bayeswave.packet_regression.records import Inputs, Records, read_records
from bayeswave.packet_regression.regression_fit import RegressionFit
from bayeswave.packet_regression.reporting import data_facts
from bayeswave.packet_regression.response import RowSummary
from bayeswave.time.axis import SHORTEST_DAY, step_seconds
from bayeswave.wind.campaign import CampaignBias
from bayeswave.wind.sector_lines import (
    FIELDS,
    METHODS,
    LinePrediction,
    classes_of,
    fit_lines,
    predict_from_lines,
)

# The columns of the table of lines that users are shown.
_SHOWN_FIELDS = ["intercept", "slope", "sd", "rows"]
# The number of Gauss-Hermite nodes for an expectation over the scatter about a line.
_QUADRATURE_NODES = 12


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class SectorRegression(Estimator):
    """Predict a site's wind speed by a straight line for each sector of the reference's direction.

    Parameters
    ----------
    method
        How each line is fitted: ``"ols"`` for least squares, ``"robust"`` for Huber's M-estimate,
        or ``"variance_ratio"`` for the line that reproduces the target's mean and variance.
    sectors
        The number of equal sectors.
    first_edge
        The direction at which the first sector begins. -15 centres twelve sectors on north.
    keep_suspect
        Keep readings that look like codes for missing, or like a frozen or iced sensor.

    References
    ----------
    Rogers, A. L., Rogers, J. W. and Manwell, J. F. (2005). Comparison of the performance of four
    measure-correlate-predict algorithms. Journal of Wind Engineering and Industrial Aerodynamics
    93, 243-264.

    Examples
    --------
    >>> wind = bw.datasets.nyc_wind()
    >>> fit = bw.SectorRegression().fit(wind.LGA_speed, wind.JFK_speed[:2160], wind.LGA_direction)
    >>> fit.predict(wind.LGA_speed, wind.LGA_direction).sizes["time"]
    8730
    """

    method: str = "ols"
    sectors: int = 12
    first_edge: float = 0.0
    keep_suspect: bool = False

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        checks.check_count("sectors", self.sectors)
        checks.check_number("sectors", self.sectors, at_most=360)
        checks.check_number("first_edge", self.first_edge)
        checks.check_flag("keep_suspect", self.keep_suspect)

    def fit(
        self,
        x: SeriesLike,
        y: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        seed: Seed = None,
        draws: int = 1000,
        tune: int = 0,
        chains: int = 4,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> "SectorFit":
        """Fit the lines. Calms at the reference, which have no direction, form a class apart.

        Parameters
        ----------
        x
            The reference's speed, or its two components in columns such as u100 and v100.
        y
            The site's speed.
        direction
            The reference's direction, in degrees. It is not needed for daily or monthly means, or
            for one sector.
        seed
            Fixes the draws of every answer.
        draws, chains
            No Markov chain is run. Their product is the number of draws of each answer.
        tune, cores, engine, progress
            These have no effect. They are accepted so that every estimator can be called alike.

        Returns
        -------
        SectorFit
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        records = read_records(
            x, y, direction, family="gamma", speeds=True, keep_suspect=self.keep_suspect
        )
        inputs = records.inputs
        if len(inputs.x.channels) > 1:
            raise InputError(
                "x has several columns, but sector regression takes one. Choose one (--reference)."
            )
        rows_are_means = (step_seconds(inputs.x.index) or 0) > SHORTEST_DAY
        if inputs.direction is None and self.sectors > 1 and not rows_are_means:
            raise InputError(
                "direction is None, but sectors need one. Give it in degrees (--direction), or "
                "set sectors=1 (--sectors 1)."
            )
        lines = fit_lines(records, self.method, self.sectors, self.first_edge)
        return SectorFit(estimator=self, sampling=sampling, records=records, table=lines)


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SectorFit(RegressionFit):
    """A fitted `SectorRegression`.

    Attributes
    ----------
    table
        The fitted lines as an array, which `lines` gives with labels. Its last two columns hold the
        mean of the reference's speed and its sum of squares about that mean.
    """

    estimator: SectorRegression
    table: Array

    def lines(self) -> pd.DataFrame:
        """The line of each sector, of the calms and of all rows; NaN where rows were too few.

        Returns
        -------
        pandas.DataFrame
            A row for each `sector`, with the line's `intercept` and `slope`, the `sd` of its
            residuals, and the number of `rows` that it was fitted to.
        """
        width = 360 / self.estimator.sectors
        edges = self.estimator.first_edge + width * np.arange(self.estimator.sectors)
        names = [f"{edge % 360:g}-{edge % 360 + width:g}" for edge in edges] + ["calm", "pooled"]
        table = pd.DataFrame(self.table, pd.Index(names, name="sector"), list(FIELDS))
        return table[_SHOWN_FIELDS].copy()

    def predict(
        self,
        x: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """Predict the target's speed, which is never negative, with Student-t intervals.

        Where `x` has a gap, so does the prediction. A row uses the pooled line if its direction is
        missing, or if its sector was too rare in training.

        Parameters
        ----------
        x, direction
            The reference.
        prob, seed
            The probability of the intervals, and the seed if not the fit's.
        keep_draws
            How many whole paths to give. They have the residuals' serial correlation. With the
            variance ratio they scatter about the least-squares lines, since its own lines already
            reproduce the target's whole variance.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper` over `time`. The `sd` is the usual standard error
            of a prediction from a line, which is the scale of its Student-t.
        """
        inputs = self.records.new_inputs(x, direction)
        classes = np.unique(self._classes(inputs)[self._has_reference(inputs)])
        sectors = classes[classes < self.estimator.sectors]
        lines = self.lines().iloc[sectors]
        warn_of_rare_sectors(list(lines.index[lines["intercept"].isna()]))
        draws = chosen_draws(keep_draws, self.sampling.shape)
        paths = None if draws is None else self._simulated(inputs, seed, draws)
        return self._predicted(inputs, prob, paths)

    def summary(self) -> Summary:
        """Summarise the data, the long-term mean over the `x` given to `fit`, and the lines.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        facts = data_facts(self.records) | self._assessment.summary_facts()
        return Summary(self._title, facts, self._data_cautions(), {"Lines": self.lines().dropna()})

    @cached_property
    def _residuals(self) -> Array:
        fitted = np.maximum(self._from_lines(self.records.inputs).centre, 0)
        return self.records.y.column - fitted

    @property
    def _limits(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _has_reference(self, inputs: Inputs) -> Array:
        return ~np.isnan(inputs.x.column)

    def _classes(self, inputs: Inputs) -> Array:
        return classes_of(inputs, self.estimator.sectors, self.estimator.first_edge)

    def _from_lines(self, inputs: Inputs) -> LinePrediction:
        return predict_from_lines(self.table, self._classes(inputs), inputs.x.column)

    def _refitted(self, records: Records) -> "SectorFit":
        estimator = self.estimator
        lines = fit_lines(records, estimator.method, estimator.sectors, estimator.first_edge)
        return replace(self, records=records, table=lines)

    def _predicted(
        self, inputs: Inputs, prob: float = 0.9, paths: Array | None = None
    ) -> xr.Dataset:
        """Label the prediction, which is cut off at zero. Its `sd` is the Student-t's scale."""
        line = self._from_lines(inputs)
        lower, upper = (
            np.maximum(line.centre + line.scale * special.stdtrit(line.freedom, tail), 0)
            for tail in interval_levels(prob)
        )
        summary = RowSummary(np.maximum(line.centre, 0), line.scale, lower, upper)
        gaps = ~self._has_reference(inputs)
        return self._labelled_prediction(inputs, summary, prob, paths, gaps)

    def _simulated(self, inputs: Inputs, seed: Seed, draws: Array) -> Array:
        """Add normal noise with the residuals' autocorrelation to the lines, cut off at zero.

        Every path uses the same lines, so only the shape of `draws` matters.
        """
        if self.estimator.method == "variance_ratio":
            # Its lines have the target's variance already, and noise would add to that.
            least_squares = replace(self, estimator=replace(self.estimator, method="ols"))
            return least_squares._refitted(self.records)._simulated(inputs, seed, draws)
        persistence = Persistence.of(self._residuals)
        rows = len(inputs.x)
        floats = (2 + len(persistence.shares)) * draws.size * rows
        check_memory(floats, "The draws of every row", "Give keep_draws a smaller number")
        noise = AR1Noise(persistence.correlations, draws.shape, self.sampling.rng("paths", seed))
        scores = np.moveaxis(persistence.combine(noise.draw(rows)), 0, -1)
        line = self._from_lines(inputs)
        return np.maximum(line.centre + line.scale * scores, 0)

    def _mean_draws(
        self, inputs: Inputs, weights: Array, power: int, campaign_bias: CampaignBias
    ) -> tuple[Array, Array]:
        """The lines have no draws, so the campaign's bias is the mean's only uncertainty."""
        line = self._from_lines(inputs)
        # The scatter about the lines adds to a higher moment, unless the lines already include it.
        adds_scatter = power > 1 and self.estimator.method != "variance_ratio"
        scatter_sd = line.scale if adds_scatter else 0.0
        nodes, node_weights = special.roots_hermitenorm(_QUADRATURE_NODES)
        speeds = np.maximum(line.centre + nodes[:, None] * scatter_sd, 0)
        expected = node_weights @ speeds**power / node_weights.sum()

        # The bias acts as a log-normal factor, whose draws are scaled to a mean of one.
        mean_speed = weights @ np.nan_to_num(np.maximum(line.centre, 0))
        factors = np.exp(power * campaign_bias.sd() / (mean_speed or 1) * campaign_bias.scores)
        draws = weights @ np.nan_to_num(expected) * factors / factors.mean()
        return draws.reshape(self.sampling.shape), expected
