"""The answers of a transfer function, whichever method estimated it."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.checks import check_count
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Fit
from bayeswave.core.limits import check_memory
from bayeswave.core.results import (
    KeepDraws,
    interval_levels,
    summarize,
    summarize_in_stretches,
    time_coordinate,
)
from bayeswave.core.sampling import Seed
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.time.align import future_inputs
from bayeswave.time.axis import describe_rows
from bayeswave.transfer import dynamics
from bayeswave.transfer.changes import describe_change, find_changes
from bayeswave.transfer.future import FutureCoefficients, root_limit, simulate_output
from bayeswave.transfer.regressors import Terms
from bayeswave.transfer.settings import TransferSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Changes are dated among at most this many evenly spaced rows. That leaves several for each cell at
# the finest default resolution.
_ROWS_FOR_CHANGES = 2048
# Stability is tested on at most this many rows at once, to limit the storage that the draws need.
_ROWS_AT_ONCE = 256


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TransferFit(Fit):
    """A fitted `TimeVaryingTransfer`.

    Attributes
    ----------
    terms
        The data and their lagged regressors.
    estimate
        The estimated coefficients over (term, time).
    resolution
        Each coefficient has 2^resolution basis functions.
    """

    estimator: TransferSettings
    terms: Terms
    estimate: Array
    resolution: int

    @property
    @abstractmethod
    def _shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws."""

    @abstractmethod
    def _coefficient_draws(self, rows: Array) -> Array:
        """Posterior draws or bootstrap replicates of the coefficients, over (draw, term, row)."""

    @abstractmethod
    def _future_noise(self, rows: int, rng: np.random.Generator) -> Array:
        """Simulate the noise of this many further `rows`, over (draw, row)."""

    @abstractmethod
    def varies(self) -> xr.DataArray:
        """The probability that each coefficient varies at all.

        Returns
        -------
        xarray.DataArray
            Over `term`.
        """

    def scores(self) -> dict[str, float]:
        """The measures of fit by which `TimeVaryingTransfer.compare` ranks orders.

        Returns
        -------
        dict
            The `residual mean square`, and for ``bayes`` the leave-one-out `predictive score`.
        """
        return {"residual mean square": float(np.nanmean(self.residuals() ** 2))}

    def coefficients(
        self, *, centred: bool = False, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """Each coefficient over time.

        Parameters
        ----------
        centred
            Give the intercept with every regressor at its mean, not at zero. That is the level of
            y, which the data determine far better. `plot` and `summary` show it so.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (term, time).
        """
        transform = self._centred if centred else np.array
        answer = self._summarise(transform, {"term": self.terms.names}, prob, keep_draws)
        return answer.assign(estimate=answer["estimate"].copy(data=transform(self.estimate)))

    def changes(self, *, prob: float = 0.9) -> pd.DataFrame:
        """When each coefficient that probably varies changed, and by how much.

        Parameters
        ----------
        prob
            The probability of the intervals of each change's time and size.

        Returns
        -------
        pandas.DataFrame
            A row for each change: its `term`; its `time`, between `earliest` and `latest`; its
            `size`, between `lower` and `upper`, which is the mean after less the mean before; and
            whether it is `abrupt`. The intercept is centred.

        Examples
        --------
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 256))
        >>> y = np.repeat([1.0, 4.0], 128) * x + 0.2 * noise
        >>> fit = bw.TimeVaryingTransfer(ar=0, wavelet="haar", shifts=1).fit(x, y, seed=0)
        >>> fit.changes()[["time", "size"]].round().to_numpy()
        array([[128.,   3.]])
        """
        index = self.terms.y.index
        quantiles = interval_levels(prob)
        rows = np.arange(0, len(index), 1 + len(index) // _ROWS_FOR_CHANGES)
        draws = self._centred(self._coefficient_draws(rows))
        cell_rows = len(rows) / 2**self.resolution
        records = []
        for term in np.flatnonzero(self.varies().to_numpy() > 0.5):
            for change in find_changes(draws[:, term], quantiles, cell_rows):
                times = index[rows[[change.row, change.earliest, change.latest]]]
                sizes = change.size, change.lower, change.upper
                records.append((self.terms.names[term], *times, *sizes, change.abrupt))
        columns = ["term", "time", "earliest", "latest", "size", "lower", "upper", "abrupt"]
        return pd.DataFrame(records, columns=columns)

    def impulse_response(
        self, steps: int = 12, *, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The response to a unit pulse in each input, over (input, lag, time).

        At each time it is the response of a system whose coefficients stay as they are then.

        Parameters
        ----------
        steps
            The longest lag.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (input, lag, time).
        """
        check_count("steps", steps, 0)
        coords = {"input": self._input_names(), "lag": np.arange(steps + 1)}
        response = partial(dynamics.impulse_response, terms=self.terms, steps=steps)
        return self._summarise(response, coords, prob, keep_draws)

    def gain(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The long-run effect of a unit step in each input, over (input, time).

        The gain is a ratio, whose mean over draws is erratic. So `estimate` is the gain of the
        estimated coefficients. It has no meaning where the process is unstable.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (input, time).
        """
        gain = partial(dynamics.long_run_gain, terms=self.terms)
        answer = self._summarise(gain, {"input": self._input_names()}, prob, keep_draws)
        return answer.assign(estimate=answer["estimate"].copy(data=gain(self.estimate[None])[0]))

    def instability(self) -> xr.DataArray:
        """The probability, at each time, that the autoregression of that time is not stable.

        Returns
        -------
        xarray.DataArray
            Over `time`.
        """
        coords = {"time": time_coordinate(self.terms.y.index)}
        return xr.DataArray(self._instability.copy(), coords, name="instability")

    def residuals(self) -> xr.DataArray:
        """The one-step errors, NaN at rows that were not fitted.

        Returns
        -------
        xarray.DataArray
            Over `time`.
        """
        terms = self.terms
        values = np.full(len(terms.y), np.nan)
        values[terms.rows] = terms.residuals(self.estimate)
        return xr.DataArray(values, {"time": time_coordinate(terms.y.index)}, name="residual")

    def forecast(
        self,
        horizon: int | None = None,
        x: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """Forecast the output, given future inputs `x`.

        The coefficients go on changing in each simulated path. Short-lived changes fade, new ones
        arrive at their past rate, and slow trends continue. The process stays stable, unless the
        recent data are explosive.

        Parameters
        ----------
        horizon
            How many rows ahead. By default as many as `x` has.
        x
            The future values of the inputs, if the fit has any.
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `median`, `sd`, `lower` and `upper`, over `time`.
        """
        terms = self.terms
        rng = self.sampling.rng("forecast", seed)
        index, future_x = future_inputs(x, terms.x, terms.y.index, horizon)
        paths = self._simulate(len(index), future_x, rng)
        coords = {"time": time_coordinate(index)}
        answer = summarize(
            paths.reshape(*self._shape, -1), ["time"], coords, prob, keep_draws, terms.y.units
        )
        return answer.assign(median=answer["estimate"].copy(data=np.median(paths, axis=0)))

    def summary(self) -> Summary:
        """Each coefficient's range and changes, and where the process is unstable.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        terms = self.terms
        varies = self.varies().to_numpy()
        estimate = self._centred(self.estimate)
        columns = {"mean": estimate.mean(1), "least": estimate.min(1), "most": estimate.max(1)}
        table = pd.DataFrame(columns | {"P(varies)": varies}, pd.Index(terms.names, name="term"))
        if varying_terms := ", ".join(table.index[varies > 0.5]):
            findings = [f"These coefficients change over time: {varying_terms}."]
        else:
            findings = ["No coefficient is likely to change over time."]
        findings += [describe_change(change) for change in self.changes().itertuples()]
        if terms.intercept:
            findings.append("The intercept is shown with every regressor at its mean.")
        if (self._instability > 0.5).any():
            where = describe_rows(terms.y.index, self._instability > 0.5)
            findings.append(f"The process is probably locally unstable at {where}.")
        facts = terms.y.facts() | {"rows fitted": len(terms.rows)} | self.scores()
        return self._summary_of(facts, findings, {"Coefficients": table})

    def plot(self, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """A panel for each coefficient, with its band. The intercept is centred.

        Parameters
        ----------
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.transfer import plots

        answer = self.coefficients(centred=True, prob=prob)
        return plots.coefficients(answer, self.instability(), ax)

    def _simulate(self, steps: int, future_x: Array, rng: np.random.Generator) -> Array:
        """Simulate the output for some `steps` after the end, over (draw, step)."""
        terms = self.terms
        chains, draws = self._shape
        check_memory(5 * chains * draws * steps, "The forecast's paths", "Lower horizon")
        # Paths begin with the lags of the last fitted row, so gaps after it are simulated too.
        first_row = max(0, int(terms.rows[-1]) - terms.ar)
        y = np.concatenate([terms.y.column, np.full(steps, np.nan)])
        x = None if terms.x is None else np.vstack([terms.x.interpolated(), future_x])
        exogenous = terms.regressors_of(y, x)[terms.ar :, first_row:]
        shocks = self._future_noise(len(y) - first_row, rng)
        coefficients = self._coefficients_from(first_row, steps, rng)
        return simulate_output(y[first_row:], exogenous, coefficients, shocks, terms.ar)[:, -steps:]

    def _coefficients_from(
        self, first_row: int, steps: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Yield coefficients over (draw, term), from `first_row` until `steps` after the end."""
        rows, order = len(self.terms.y), self.terms.ar
        for row in range(first_row, rows):
            yield self._coefficient_draws(np.array([row]))[..., 0]
        # These are counted from the end, so that a grid of one cell has the last row.
        grid_rows = np.linspace(rows - 1, 0, 2**self.resolution)[::-1].round().astype(int)
        limit = root_limit(self.estimate, order)
        future = FutureCoefficients(self._coefficient_draws(grid_rows), rows, order, limit, rng)
        for _ in range(steps):
            yield future.step()

    @cached_property
    def _instability(self) -> Array:
        """The share of the draws that are unstable at each row."""
        length = len(self.terms.y)
        shares = [
            dynamics.unstable(self._coefficient_draws(rows), self.terms.ar).mean(axis=0)
            for rows in np.array_split(np.arange(length), 1 + length // _ROWS_AT_ONCE)
        ]
        return np.concatenate(shares)

    def _centred(self, coefficients: Array) -> Array:
        """Copy `coefficients` (..., term, row), with the intercept at the regressors' means."""
        centred = coefficients.copy()
        if self.terms.intercept:
            means = self.terms.regressors[:, self.terms.rows].mean(axis=1)
            centred[..., -1, :] = np.tensordot(means, centred, (0, -2))
        return centred

    def _input_names(self) -> list[str]:
        """The names of the inputs. A fit without any raises an error."""
        if self.terms.x is None:
            raise InputError("The fit has no input x, so there is no response to one. Fit with x.")
        return self.terms.inputs

    def _summarise(
        self,
        function: Callable[[Array], Array],
        coords: dict[str, Any],
        prob: float,
        keep_draws: KeepDraws,
    ) -> xr.Dataset:
        """Summarise the draws of a `function` of the coefficients at every time.

        It maps (draw, term, time) to (draw, ..., time), and `coords` labels the axes in between.
        """

        def draws_at(rows: slice) -> Array:
            return function(self._coefficient_draws(np.arange(rows.start, rows.stop)))

        coords = coords | {"time": time_coordinate(self.terms.y.index)}
        return summarize_in_stretches(draws_at, self._shape, list(coords), coords, prob, keep_draws)
