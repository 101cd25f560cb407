"""The answers of a packet regression, whichever method chose its packets."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayeswave.core.checks import check_count, check_prob
from bayeswave.core.limits import check_memory
from bayeswave.core.progress import progress_bar
from bayeswave.core.results import KeepDraws, chosen_draws, result, time_coordinate
from bayeswave.core.sampling import Seed
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression import reporting
from bayeswave.packet_regression.averaging import EtaHistogram
from bayeswave.packet_regression.features import Columns, training_columns
from bayeswave.packet_regression.persistence import Noise, Persistence
from bayeswave.packet_regression.records import Inputs
from bayeswave.packet_regression.regression_fit import RegressionFit
from bayeswave.packet_regression.response import NormalResponse, Response, expected
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.packet_regression.streams import lag_one
from bayeswave.wind import campaign

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# So many rows know a draw's departure from the mean to a few percent of that departure.
_SAMPLED_ROWS = 15_000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PacketFit(RegressionFit):
    """A fitted `PacketRegression`."""

    estimator: PacketSettings
    design: Columns
    response: Response

    @property
    @abstractmethod
    def _coefficients(self) -> Array:
        """Draws over (chain, draw, column)."""

    @property
    @abstractmethod
    def _precision(self) -> Array:
        """Draws of the Gamma's shape, or of one over the variance, over (chain, draw)."""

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

        The `estimate` is each row's mean, which varies less than the target: for energy, use
        `long_term_series`. Where an input has a gap, the interval widens. With `keep_draws`, each
        draw is a whole path with the residuals' serial correlation. For ``family="bernoulli"`` all
        of this describes the probability of a 1.

        Parameters
        ----------
        x, direction
            The reference, as it was given to `fit`, over any stretch of time.
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `time`.
        """
        inputs = self.records.new_inputs(x, direction)
        return self._answer(inputs, self.response.predictive, prob, keep_draws, seed, noise=True)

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
            The reference, as it was given to `fit`, over any stretch of time.
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `time`.
        """
        inputs = self.records.new_inputs(x, direction)

        def describe(*arguments: Any) -> Any:
            return expected(self.response, *arguments)

        return self._answer(inputs, describe, prob, keep_draws, seed, noise=False)

    def packets(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The candidate packets, most probable first.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over `packet`, labelled by `source`, `phase`, `level`, `band` and `period`.
            `inclusion` is the probability of being in the model. `effect` is the change in the
            linear predictor per standard deviation of the packet, if it is in; `estimate`, `sd`,
            `lower` and `upper` count the zeros too. Near-identical packets that share one effect
            have the same `group` and are marked `shared`; `group_inclusion` is the probability
            that any of them is in.
        """
        table = self.design.packet_table(self.records.inputs)
        columns = training_columns(self.design, self.records)
        return reporting.packet_result(table, self._coefficients, columns, prob, keep_draws)

    def summary(self) -> Summary:
        """The data, the long-term mean over all of the `x` given to `fit`, and the packets.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        return self._summary

    def plot_inclusion(self, *, ax: Any = None) -> "Figure":
        """The probability that each packet is in the model, over time scale and frequency.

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
        """The weights that the `count` most probable packets give to the reference series.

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
        wavelet = (self.records.inputs.labels or self.estimator).wavelet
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
        """The predicted distribution of the target, beside `y` or the training values.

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
        observed = self.records.y if y is None else inputs.beside(y)
        count = min(int(np.clip(500_000 // len(inputs.x), 8, 100)), self.sampling.total)
        chosen = np.linspace(0, self.sampling.total - 1, count).astype(int)[None]
        paths = self._paths(inputs, None, noise=True, chosen=chosen)[0]
        names = self.records.y.label, "observed in training" if y is None else "observed"
        return plots.distribution(paths, observed.column, *names, ax)

    @cached_property
    def _summary(self) -> Summary:
        facts = {
            "family": self.estimator.family,
            **reporting.data_facts(self.records),
            **self._assessment.summary_facts(),
        }
        findings = reporting.in_words(self.packets(), self.records.inputs.x.index)
        return self._summary_of(facts, [*self._data_cautions(), *findings])

    @cached_property
    def _pooled(self) -> Array:
        return self._coefficients.reshape(-1, self._coefficients.shape[2])

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """The coefficients' mean, and a root R of their covariance R'R."""
        values, vectors = np.linalg.eigh(
            np.cov(self._pooled.T, bias=True).reshape(2 * [self._pooled.shape[1]])
        )
        kept = values > 1e-14 * values[-1]
        return self._pooled.mean(axis=0), (vectors[:, kept] * np.sqrt(values[kept])).T

    @cached_property
    def _training(self) -> tuple[Array, Array]:
        """The variance of eta that the inputs and the direction explain, and the residuals."""
        columns, mean = training_columns(self.design, self.records), self._moments[0]
        eta, rows = mean @ columns, self.records.rows
        turning = self.design.turning(self.records.inputs)
        explained = np.array([eta.var(), (mean[turning] @ columns[turning]).var()])
        residuals = np.full(len(self.records.y), np.nan)
        fitted = self.response.moment(eta, float(self._precision.mean()))
        residuals[rows] = self.records.y.column[rows] - fitted
        return explained, residuals

    @property
    def _residuals(self) -> Array:
        return self._training[1]

    @property
    def _limits(self) -> tuple[float, float]:
        if isinstance(self.response, NormalResponse):
            return -np.inf, np.inf
        return 0.0, 1.0 if self.estimator.family == "bernoulli" else np.inf

    @property
    def _is_continuous(self) -> bool:
        return self.estimator.family in ("gamma", "normal", "student")

    @cached_property
    def _persistence(self) -> Persistence:
        residuals = self._residuals
        if self.records.preparation is None:  # fits of the first release have one AR(1)
            return Persistence(np.clip([lag_one(residuals)], 0, 0.99), np.ones(1))
        return Persistence.of(residuals)

    def _seen(self, inputs: Inputs) -> Array:
        # A temperature alone does not make a row of the wind's reference.
        telling = self.records.speeds | ~self.records.speeds.any()
        return ~np.isnan(inputs.x.values[:, telling]).all(axis=1)

    def _predicted(self, inputs: Inputs, prob: float = 0.9) -> xr.Dataset:
        return self._answer(inputs, self.response.predictive, prob, False, None, noise=True)

    def _simulated(self, inputs: Inputs, seed: Seed, chosen: Array) -> Array:
        return self._paths(inputs, seed, True, chosen)

    def _blocks(self, inputs: Inputs) -> Iterator[tuple[slice, Array, Array]]:
        """Stretches of rows, their columns, and the variance that gaps add to eta."""
        with progress_bar(len(inputs.x), "Predicting", self.sampling.progress) as bar:
            for rows, columns, shares in self.design.blocks(inputs, slice(0, len(inputs.x))):
                yield rows, columns, np.max(self._training[0][:, None] * shares, axis=0)
                bar.update(rows.stop - rows.start)

    def _eta(self, inputs: Inputs) -> tuple[Array, Array]:
        """The mean and variance of eta at every row."""
        (centre, root), (mean, variance) = self._moments, np.empty((2, len(inputs.x)))
        for rows, columns, unknown in self._blocks(inputs):
            mean[rows] = centre @ columns
            variance[rows] = np.sum((root @ columns) ** 2, axis=0) + unknown
        return mean, variance

    def _answer(
        self,
        inputs: Inputs,
        describe: Callable[..., Any],
        prob: float,
        keep_draws: KeepDraws,
        seed: Seed,
        noise: bool,
    ) -> xr.Dataset:
        check_prob(prob)
        chosen = chosen_draws(keep_draws, self.sampling.shape)
        draws = None if chosen is None else self._paths(inputs, seed, noise, chosen)
        estimate, spread = describe(*self._eta(inputs), self._precision, prob)
        coords, units = {"time": time_coordinate(inputs.x.index)}, self.records.y.units
        return result(["time"], coords, estimate, spread, prob=prob, draws=draws, units=units)

    def _paths(self, inputs: Inputs, seed: Seed, noise: bool, chosen: Array) -> Array:
        """Draws over (chain, draw, time). Noise is tied together by a Gaussian copula."""
        coefficients, precision = self._pooled[chosen], self._precision.ravel()[chosen][..., None]
        shape = coefficients.shape[:2]
        remedy = "Give keep_draws a smaller number, or predict fewer rows at a time"
        check_memory(precision.size * len(inputs.x), "The draws of every row", remedy)
        rng, out = self.sampling.rng("paths", seed), np.empty((len(inputs.x), *shape))
        memory = self._persistence
        # The first series stands for what gaps in the inputs hide, the others for the residuals.
        scores_of = Noise(np.append(memory.lag_one, memory.correlations), shape, rng).next
        for rows, columns, unknown in self._blocks(inputs):
            for start in range(0, columns.shape[1], 256):
                part = slice(start, start + 256)
                eta = np.tensordot(columns[:, part], coefficients, (0, 2))
                scores = scores_of(len(eta))
                eta += np.sqrt(unknown[part, None, None]) * scores[..., 0]
                out[rows][part] = (
                    self.response.quantile(
                        eta, precision[..., 0], scores[..., 1:] @ np.sqrt(memory.shares)
                    )
                    if noise
                    else self.response.moment(eta, precision[..., 0])
                )
        return np.moveaxis(out, 0, -1)

    def _mean_draws(
        self, inputs: Inputs, weights: Array, power: int, unseen: campaign.Bias
    ) -> tuple[Array, Array]:
        counted, precision = weights > 0, self._precision.ravel()
        typical = np.concatenate([self._moments[0] @ part for _, part, _ in self._blocks(inputs)])
        histogram = EtaHistogram(typical[counted], self._pooled)
        # Every row counts at the mean coefficients, and a sample tells how the draws differ.
        exact = self.records.preparation is None or counted.sum() <= _SAMPLED_ROWS
        share = 1.0 if exact else _SAMPLED_ROWS / counted.sum()
        sampled = weights * (self.sampling.rng("rows").random(len(weights)) < share)
        sampled /= sampled.sum()
        for rows, columns, _ in self._blocks(inputs):
            histogram.add(columns[:, sampled[rows] > 0], sampled[rows][sampled[rows] > 0])
        histogram.add_to_all(typical[counted], (weights - sampled)[counted])
        means = histogram.mean_of(lambda eta: self.response.moment(eta, precision[:, None]))
        # The coefficients already carry the part of the campaign's error that has a short memory.
        sd = unseen.sd(known=means.var())
        bias = sd * unseen.scores
        if isinstance(self.response, NormalResponse):
            moments = histogram.mean_of(
                lambda eta: self.response.moment(eta + bias[:, None], precision[:, None], power)
            )
        elif self.estimator.family == "bernoulli":
            moments = np.clip(means + bias, 0, 1)
        else:
            relative = sd / means.mean()
            moments = (
                means
                if power == 1
                else histogram.mean_of(
                    lambda eta: self.response.moment(eta, precision[:, None], power)
                )
            )
            moments = moments * np.exp(power * (bias / means.mean() - relative**2 / 2))
        expected = self.response.moment(typical, float(precision.mean()), power)
        return moments.reshape(self._precision.shape), expected
