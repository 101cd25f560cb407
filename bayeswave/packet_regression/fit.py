"""The answers of a packet regression, whichever method chose its packets.

A method supplies draws of the coefficients and of the precision. `prediction.py` computes from
them on plain arrays, and the results are labelled here.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayeswave.core.checks import check_count, check_prob
from bayeswave.core.results import KeepDraws, chosen_draws
from bayeswave.core.sampling import Seed
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression import reporting
from bayeswave.packet_regression.features import RegressionDesign, training_columns
from bayeswave.packet_regression.prediction import CoefficientMoments, PacketPredictor
from bayeswave.packet_regression.records import Inputs
from bayeswave.packet_regression.regression_fit import RegressionFit
from bayeswave.packet_regression.response import Response
from bayeswave.packet_regression.response_families import NormalResponse
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.wind.campaign import CampaignBias

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# `plot_distribution` simulates about this many values in all, which bounds its time.
_PLOTTED_VALUES = 500_000
# The fewest and the most paths that it divides them into.
_PLOTTED_PATHS = (8, 100)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PacketFit(RegressionFit):
    """A fitted `PacketRegression`.

    Attributes
    ----------
    design
        The rule that turns a reference into the columns of the regression.
    response
        The distribution of the target, given the linear predictor.
    """

    estimator: PacketSettings
    design: RegressionDesign
    response: Response

    @property
    @abstractmethod
    def _coefficients(self) -> Array:
        """Draws of the coefficients, over (chain, draw, column)."""

    @property
    @abstractmethod
    def _precision(self) -> Array:
        """Draws of the shape, or of one over sigma squared, over (chain, draw)."""

    def predict(
        self,
        x: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The predictive distribution of the target at every row of `x`.

        The `estimate` is each row's mean, which varies less than the target. To compute energy, use
        `long_term_series` instead. The interval widens where an input has a gap. With
        `keep_draws`, each draw is a whole path that has the residuals' serial correlation. For
        ``family="bernoulli"``, the result describes the probability of a 1.

        Parameters
        ----------
        x, direction
            The reference, in the form that was given to `fit`, over any stretch of time.
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `time`.
        """
        inputs = self.records.new_inputs(x, direction)
        return self._prediction(inputs, prob, keep_draws, seed, with_noise=True)

    def predict_mean(
        self,
        x: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The expected target at every row of `x`, with an interval that leaves out the noise.

        Parameters
        ----------
        x, direction
            The reference, in the form that was given to `fit`, over any stretch of time.
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `time`.
        """
        inputs = self.records.new_inputs(x, direction)
        return self._prediction(inputs, prob, keep_draws, seed, with_noise=False)

    def packets(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The candidate packets, most probable first.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over `packet`, labelled by `source`, `phase`, `level`, `band` and `period`.
            `inclusion` is the probability that the packet is in the model. `effect` is the change
            in the linear predictor per standard deviation of the packet, given that it is in the
            model. `estimate`, `sd`, `lower` and `upper` describe that change unconditionally, as
            zero whenever the packet is left out. Near-identical packets that share one effect have
            the same `group` and are marked `shared`. `group_inclusion` is the probability that any
            packet of the group is in the model.
        """
        table = self.design.packet_table(self.records.inputs)
        columns = training_columns(self.design, self.records)
        return reporting.packet_result(table, self._coefficients, columns, prob, keep_draws)

    def summary(self) -> Summary:
        """Summarise the data, the long-term mean over the `x` given to `fit`, and the packets.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        return self._summary

    def plot_inclusion(self, *, ax: Any = None) -> "Figure":
        """Plot the probability that each packet is in the model, by time scale and frequency.

        Parameters
        ----------
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.packet_regression import plots

        return plots.inclusion(self.packets(keep_draws=True), self.records.y.index, ax)

    def plot_waveforms(self, count: int = 5, *, ax: Any = None) -> "Figure":
        """Plot the weights that the `count` most probable packets give to the reference series.

        Parameters
        ----------
        count
            How many packets to draw.
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.packet_regression import plots

        check_count("count", count)
        labels = self.records.inputs.labels
        wavelet = self.estimator.wavelet if labels is None else labels.wavelet
        packets = self.packets().isel(packet=slice(count))
        if self.estimator.method != "bayes":
            packets = packets.drop_vars("inclusion")
        return plots.waveforms(packets, wavelet, self.records.y.index, ax)

    def plot_distribution(
        self,
        x: SeriesLike | None = None,
        direction: SeriesLike | None = None,
        y: SeriesLike | None = None,
        *,
        ax: Any = None,
    ) -> "Figure":
        """Plot the predicted distribution of the target, beside that of `y` or of the training.

        Parameters
        ----------
        x, direction
            The reference. By default the one given to `fit`.
        y
            Measured values to draw beside the prediction.
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.packet_regression import plots

        inputs = self.records.inputs if x is None else self.records.new_inputs(x, direction)
        observed = self.records.y if y is None else inputs.align(y)
        observed_label = "observed in training" if y is None else "observed"
        count = int(np.clip(_PLOTTED_VALUES // len(inputs.x), *_PLOTTED_PATHS))
        total = self.sampling.total
        draws = np.linspace(0, total - 1, min(count, total)).astype(int)
        (paths,) = self._simulated(inputs, None, draws[None])
        return plots.distribution(paths, observed.column, self.records.y.label, observed_label, ax)

    @cached_property
    def _summary(self) -> Summary:
        facts = {
            "family": self.estimator.family,
            **reporting.data_facts(self.records),
            **self._assessment.summary_facts(),
        }
        findings = reporting.describe_packets(self.packets(), self.records.inputs.x.index)
        return self._summary_of(facts, [*self._data_cautions(), *findings])

    @cached_property
    def _pooled_coefficients(self) -> Array:
        """The draws of all chains together, over (draw, column)."""
        return self._coefficients.reshape(-1, self._coefficients.shape[2])

    @property
    def _coefficient_moments(self) -> CoefficientMoments:
        return CoefficientMoments.of(self._pooled_coefficients)

    @cached_property
    def _predictor(self) -> PacketPredictor:
        return PacketPredictor(
            records=self.records,
            design=self.design,
            response=self.response,
            sampling=self.sampling,
            coefficients=self._pooled_coefficients,
            precision=self._precision.ravel(),
            moments=self._coefficient_moments,
        )

    @property
    def _residuals(self) -> Array:
        return self._predictor.residuals

    @property
    def _limits(self) -> tuple[float, float]:
        if isinstance(self.response, NormalResponse):
            return -np.inf, np.inf
        if self.estimator.family == "bernoulli":
            return 0.0, 1.0
        return 0.0, np.inf

    @property
    def _is_continuous(self) -> bool:
        return self.estimator.family in ("gamma", "normal", "student")

    def _has_reference(self, inputs: Inputs) -> Array:
        values = inputs.x.values
        if self.records.speeds.any():
            # A row with a temperature but no speed tells too little of the wind to count.
            values = values[:, self.records.speeds]
        return ~np.isnan(values).all(axis=1)

    def _predicted(self, inputs: Inputs, prob: float = 0.9) -> xr.Dataset:
        return self._prediction(inputs, prob, keep_draws=False, seed=None, with_noise=True)

    def _simulated(self, inputs: Inputs, seed: Seed, draws: Array) -> Array:
        return self._predictor.paths(inputs, seed, draws, with_noise=True)

    def _eta_moments(self, inputs: Inputs) -> tuple[Array, Array]:
        """The mean and the variance of eta at every row, from which predictions are summarised."""
        return self._predictor.eta_moments(inputs)

    def _prediction(
        self, inputs: Inputs, prob: float, keep_draws: KeepDraws, seed: Seed, with_noise: bool
    ) -> xr.Dataset:
        """The result of `predict`, or without the noise that of `predict_mean`.

        The summaries take eta to be normal at each row, so they need no simulated paths.
        """
        check_prob(prob)
        draws = chosen_draws(keep_draws, self.sampling.shape)
        paths = None if draws is None else self._predictor.paths(inputs, seed, draws, with_noise)
        eta_mean, eta_variance = self._eta_moments(inputs)
        summarize = self.response.summarize_target if with_noise else self.response.summarize_mean
        summary = summarize(eta_mean, eta_variance, self._precision, prob)
        return self._labelled_prediction(inputs, summary, prob, paths)

    def _mean_draws(
        self, inputs: Inputs, weights: Array, power: int, campaign_bias: CampaignBias
    ) -> tuple[Array, Array]:
        central_eta = self._predictor.central_eta(inputs)
        histogram = self._predictor.eta_histogram(inputs, weights, central_eta)
        precision = self._predictor.precision

        def mean_moment(power: int, eta_shift: Array | float = 0.0) -> Array:
            """Each draw's weighted mean over the rows of the expectation of y to the `power`."""
            return histogram.mean_of(
                lambda eta: self.response.moment(eta + eta_shift, precision[:, None], power)
            )

        means = mean_moment(1)
        # The coefficients' draws already include the short-memory part of the campaign's error.
        bias_sd = campaign_bias.sd(variance_counted=means.var())
        bias = bias_sd * campaign_bias.scores
        if isinstance(self.response, NormalResponse):
            draws = mean_moment(power, eta_shift=bias[:, None])
        elif self.estimator.family == "bernoulli":
            draws = np.clip(means + bias, 0, 1)
        else:
            # A positive target is multiplied by a log-normal factor with mean one.
            relative_sd = bias_sd / means.mean()
            log_factor = bias / means.mean() - relative_sd**2 / 2
            without_bias = means if power == 1 else mean_moment(power)
            draws = without_bias * np.exp(power * log_factor)
        expected = self.response.moment(central_eta, float(precision.mean()), power)
        return draws.reshape(self.sampling.shape), expected
