"""The answers of a packet regression, whichever method chose its packets."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.signal import lfilter
from scipy.sparse import csr_array

from bayeswave.core.checks import check_count, check_number, check_prob
from bayeswave.core.fit import Fit
from bayeswave.core.limits import check_memory
from bayeswave.core.progress import progress_bar
from bayeswave.core.results import KeepDraws, chosen_draws, result, time_coordinate
from bayeswave.core.sampling import Seed
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression import campaign, reporting
from bayeswave.packet_regression.averaging import EtaHistogram
from bayeswave.packet_regression.features import Columns, training_columns
from bayeswave.packet_regression.records import Inputs, Records
from bayeswave.packet_regression.response import NormalResponse, Response, expected
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.packet_regression.streams import lag_one

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PacketFit(Fit):
    """A fitted `PacketRegression`."""

    estimator: PacketSettings
    records: Records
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

        Where an input has a gap, the interval widens. With `keep_draws`, each draw is a whole path
        with the residuals' serial correlation. For ``family="bernoulli"`` all of this describes
        the probability of a 1.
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
        """The expected target at every row of `x`, with an interval that leaves out the noise."""
        inputs = self.records.new_inputs(x, direction)

        def describe(*arguments: Any) -> Any:
            return expected(self.response, *arguments)

        return self._answer(inputs, describe, prob, keep_draws, seed, noise=False)

    def long_term_mean(
        self,
        x: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        power: int = 1,
        seasonal_bias: float = campaign.SEASONAL_BIAS,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The target's mean over the rows at which `x` is observed.

        Its uncertainty covers the coefficients, slow drift in the residuals, and the seasons that
        the training did not see.

        Parameters
        ----------
        power
            3 gives the mean cubed speed, to which wind power is proportional.
        seasonal_bias
            The prior sd of a yearly cycle in the residuals, as a share of their sd. 0 turns it off.

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`; and `p50`, `p75`, `p90` and `p99`, the values
            exceeded with those probabilities.
        """
        check_count("power", power)
        check_number("seasonal_bias", seasonal_bias, at_least=0)
        check_prob(prob)
        draws = self._long_term(self.records.new_inputs(x, direction), power, seasonal_bias, seed)
        units = self.records.y.units if power == 1 else None
        return campaign.long_term_result(draws, prob, keep_draws, units)

    def packets(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The candidate packets, most probable first.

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
        """The data, the long-term mean over all of the `x` given to `fit`, and the packets."""
        return self._summary

    def plot(
        self,
        x: SeriesLike | None = None,
        direction: SeriesLike | None = None,
        y: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """The prediction with its band, and `y` if given. By default, the end of the training."""
        from bayeswave.packet_regression import plots

        inputs, observed, shown = self.records.to_show(x, direction, y)
        answer = self._answer(inputs, self.response.predictive, prob, False, None, noise=True)
        return plots.prediction(answer, observed, shown, self.records.y.label, ax)

    def plot_inclusion(self, *, ax: Any = None) -> "Figure":
        """The probability that each packet is in the model, over time scale and frequency."""
        from bayeswave.packet_regression import plots

        return plots.inclusion(self.packets(keep_draws=True), self.records.y.index, ax)

    def plot_waveforms(self, count: int = 5, *, ax: Any = None) -> "Figure":
        """The weights that the `count` most probable packets give to the reference series."""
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
        """The predicted distribution of the target, beside `y` or the training values."""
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
        draws = self._long_term(self.records.inputs, 1, campaign.SEASONAL_BIAS, None)
        facts = {
            "family": self.estimator.family,
            **reporting.data_facts(self.records),
            **campaign.long_term_facts(campaign.long_term_result(draws, 0.9, False, None)),
        }
        findings = reporting.in_words(self.packets(), self.records.inputs.x.index)
        return self._summary_of(facts, findings)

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
    def _training(self) -> tuple[Array, campaign.Campaign]:
        """The variance of eta that the inputs and the direction explain, and the residuals."""
        columns, mean = training_columns(self.design, self.records), self._moments[0]
        eta, rows = mean @ columns, self.records.rows
        terms = len(mean) - len(self.design.packet_table(self.records.inputs))
        turning = slice(1, terms - len(self.records.inputs.plain_names))
        explained = np.array([eta.var(), (mean[turning] @ columns[turning]).var()])
        residuals = np.full(len(self.records.y), np.nan)
        fitted = self.response.moment(eta, float(self._precision.mean()))
        residuals[rows] = self.records.y.column[rows] - fitted
        return explained, campaign.Campaign(residuals, self.records.y.index)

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
        """Draws over (chain, draw, time). Noise is tied together by a Gaussian AR(1) copula."""
        coefficients, precision = self._pooled[chosen], self._precision.ravel()[chosen][..., None]
        shape = coefficients.shape[:2]
        remedy = "Give keep_draws a smaller number, or predict fewer rows at a time"
        check_memory(precision.size * len(inputs.x), "The draws of every row", remedy)
        rng, out = self.sampling.rng("paths", seed), np.empty((len(inputs.x), *shape))
        rho = float(np.clip(lag_one(self._training[1].residuals), 0, 0.99))
        state = rho * rng.standard_normal((1, *shape, 2))
        for rows, columns, unknown in self._blocks(inputs):
            for start in range(0, columns.shape[1], 256):
                part = slice(start, start + 256)
                eta = np.tensordot(columns[:, part], coefficients, (0, 2))
                shocks = np.sqrt(1 - rho**2) * rng.standard_normal((*eta.shape, 2))
                scores, state = lfilter([1.0], [1.0, -rho], shocks, axis=0, zi=state)
                eta += np.sqrt(unknown[part, None, None]) * scores[..., 0]
                out[rows][part] = (
                    self.response.quantile(eta, precision[..., 0], scores[..., 1])
                    if noise
                    else self.response.moment(eta, precision[..., 0])
                )
        return np.moveaxis(out, 0, -1)

    def _long_term(self, inputs: Inputs, power: int, seasonal_bias: float, seed: Seed) -> Array:
        """Draws of the mean of y to a power, over (chain, draw)."""
        observed = ~np.isnan(inputs.x.values).all(axis=1)
        centre = self._moments[0]
        spans = [centre @ columns for _, columns, _ in self._blocks(inputs)]
        histogram = EtaHistogram(np.concatenate(spans)[observed], csr_array(self._pooled))
        for rows, columns, _ in self._blocks(inputs):
            histogram.add(columns[:, observed[rows]])
        precision = self._precision.ravel()
        means = histogram.mean_of(lambda eta: self.response.moment(eta, precision[:, None]))
        # The coefficients already carry the part of the campaign's error that has a short memory.
        residuals = self._training[1]
        sd = residuals.bias_sd(inputs.x.index, np.flatnonzero(observed), seasonal_bias, means.var())
        bias = sd * self.sampling.rng("bias", seed).standard_normal(len(means))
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
        return moments.reshape(self._precision.shape)
