"""The answers of a transfer function, whichever method estimated it."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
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
    summarize,
    summarize_in_stretches,
    tails,
    time_coordinate,
)
from bayeswave.core.sampling import Seed
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.time.align import future_inputs
from bayeswave.time.axis import describe_rows, describe_stamp
from bayeswave.transfer import dynamics
from bayeswave.transfer.changes import Change, find_changes
from bayeswave.transfer.future import FutureCoefficients, root_limit
from bayeswave.transfer.settings import TransferSettings
from bayeswave.transfer.terms import Terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Changes are dated among at most so many rows, several for each cell of the finest resolution.
_ROWS_FOR_CHANGES = 2048


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TransferFit(Fit):
    """A fitted `TimeVaryingTransfer`. `estimate` holds the coefficients over (term, time)."""

    estimator: TransferSettings
    terms: Terms
    estimate: Array
    resolution: int

    @property
    @abstractmethod
    def _shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws."""

    @abstractmethod
    def _draws(self, rows: Array, draws: slice = slice(None)) -> Array:
        """Coefficients over (draw, term, row)."""

    @abstractmethod
    def _shocks(self, rows: int, rng: np.random.Generator) -> Array:
        """Future noise over (draw, row)."""

    @abstractmethod
    def varies(self) -> xr.DataArray:
        """The probability that each coefficient varies at all.

        Returns
        -------
        xarray.DataArray
            Over `term`.
        """

    @abstractmethod
    def scores(self) -> dict[str, float]:
        """The figures by which orders are compared.

        Returns
        -------
        dict
            The `residual mean square`, and for ``bayes`` the leave-one-out `predictive score`.
        """

    def coefficients(
        self, *, centred: bool = False, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """Each coefficient over time.

        Parameters
        ----------
        centred
            Give the intercept with every regressor at its mean, not at zero. That is the level of
            y, which the data tell far better, and what `plot` and `summary` show.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            Over (term, time).
        """
        shown = self._centred if centred else np.array
        answer = self._answer(shown, {"term": self.terms.names}, prob, keep_draws)
        return answer.assign(estimate=answer["estimate"].copy(data=shown(self.estimate)))

    def changes(self, *, prob: float = 0.9) -> pd.DataFrame:
        """When each coefficient that probably varies changed, and by how much.

        Parameters
        ----------
        prob
            That of the intervals.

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
        index, ends, found = self.terms.y.index, tails(prob), []
        rows = np.arange(0, len(index), 1 + len(index) // _ROWS_FOR_CHANGES)
        draws, cell = self._centred(self._draws(rows)), len(rows) / 2**self.resolution
        for term in np.flatnonzero(self.varies().to_numpy() > 0.5):
            found += [
                (self.terms.names[term], *index[rows[list(change[:3])]], *change[3:])
                for change in find_changes(draws[:, term], ends, cell)
            ]
        return pd.DataFrame(found, columns=["term", "time", *Change._fields[1:]])

    def impulse_response(
        self, steps: int = 12, *, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The response to a unit pulse in each input, over (input, lag, time).

        It is local: the coefficients are frozen at each time.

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
        coords = {"input": self._inputs(), "lag": np.arange(steps + 1)}
        return self._answer(
            lambda c: dynamics.impulse_response(c, self.terms, steps), coords, prob, keep_draws
        )

    def gain(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The long-run effect of a unit step in each input, over (input, time).

        A ratio has no stable mean, so `estimate` is the gain of the estimated coefficients. It
        means nothing where the process is unstable.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (input, time).
        """
        answer = self._answer(
            lambda c: dynamics.long_run_gain(c, self.terms),
            {"input": self._inputs()},
            prob,
            keep_draws,
        )
        plain = dynamics.long_run_gain(self.estimate[None], self.terms)[0]
        return answer.assign(estimate=answer["estimate"].copy(data=plain))

    def instability(self) -> xr.DataArray:
        """The probability, at each time, that the frozen process would explode.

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
        terms, values = self.terms, np.full(len(self.terms.y), np.nan)
        errors = terms.y.column - np.sum(self.estimate * terms.regressors, axis=0)
        values[terms.rows] = errors[terms.rows]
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
        """The output after the end, given future inputs `x`; by default for as long as they last.

        In each path a passing change in the coefficients fades, new ones come as they did before,
        and the slowest drift on. The process stays stable, unless the recent data are explosive.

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
        terms, rng = self.terms, self.sampling.rng("forecast", seed)
        index, future = future_inputs(x, terms.x, terms.y.index, horizon)
        count, known, steps = self._shape[0] * self._shape[1], len(terms.y), len(index)
        check_memory(5 * count * steps, "The forecast's paths", "Lower horizon")
        # Gaps after the last complete row are simulated too.
        first = max(0, int(terms.rows[-1]) - terms.ar)
        past = np.zeros((known, 0)) if terms.x is None else terms.x.interpolated()
        y = np.concatenate([terms.y.column, np.full(steps, np.nan)])
        regressors = terms.regressors_of(y, np.vstack([past, future]))[terms.ar :, first:]
        y, shocks = y[first:], self._shocks(known + steps - first, rng)
        paths = np.tile(y, (count, 1))
        for row, values in enumerate(self._coefficients_from(first, steps, rng)):
            if np.isnan(y[row]):
                before = paths[:, np.maximum(row - np.arange(1, terms.ar + 1), 0)]
                paths[:, row] = np.sum(values[:, : terms.ar] * before, axis=1) + shocks[:, row]
                paths[:, row] += values[:, terms.ar :] @ regressors[:, row]
        paths = paths[:, -steps:]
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
        terms, varies, shown = self.terms, self.varies().to_numpy(), self._centred(self.estimate)
        columns = {"mean": shown.mean(1), "least": shown.min(1), "most": shown.max(1)}
        table = pd.DataFrame(columns | {"P(varies)": varies}, pd.Index(terms.names, name="term"))
        moving = ", ".join(table.index[varies > 0.5])
        findings = [
            f"These coefficients change over time: {moving}."
            if moving
            else "No coefficient is likely to change over time."
        ]
        findings += [_in_words(change) for change in self.changes().itertuples()]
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

        return plots.coefficients(
            self.coefficients(centred=True, prob=prob), self.instability(), ax
        )

    def _coefficients_from(
        self, first: int, steps: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Over (draw, term) for each row from `first` on, and for so many steps after the end."""
        rows, order = len(self.terms.y), self.terms.ar
        for row in range(first, rows):
            yield self._draws(np.array([row]))[..., 0]
        cells = np.linspace(rows - 1, 0, 2**self.resolution)[::-1].round().astype(int)
        limit = root_limit(self.estimate, order)
        future = FutureCoefficients(self._draws(cells), rows, order, limit, rng)
        for _ in range(steps):
            yield future.step()

    @cached_property
    def _instability(self) -> Array:
        stretches = np.array_split(np.arange(len(self.terms.y)), 1 + len(self.terms.y) // 256)
        shares = [
            dynamics.unstable(self._draws(rows), self.terms.ar).mean(axis=0) for rows in stretches
        ]
        return np.concatenate(shares)

    def _centred(self, values: Array) -> Array:
        """Coefficients over (..., term, row), with the intercept at the regressors' means."""
        terms, values = self.terms, values.copy()
        if terms.intercept:
            means = terms.regressors[:, terms.rows].mean(axis=1)
            values[..., -1, :] = np.tensordot(means, values, (0, -2))
        return values

    def _inputs(self) -> list[str]:
        if self.terms.x is None:
            raise InputError("The fit has no input x, so there is no response to one. Fit with x.")
        return self.terms.inputs

    def _answer(
        self,
        function: Callable[[Array], Array],
        coords: dict[str, Any],
        prob: float,
        keep_draws: KeepDraws,
    ) -> xr.Dataset:
        def draws_at(rows: slice) -> Array:
            return function(self._draws(np.arange(rows.start, rows.stop)))

        coords = coords | {"time": time_coordinate(self.terms.y.index)}
        return summarize_in_stretches(draws_at, self._shape, list(coords), coords, prob, keep_draws)


def _in_words(change: Any) -> str:
    time, earliest, latest = map(describe_stamp, (change.time, change.earliest, change.latest))
    when = f"at {time}" if change.abrupt else f"gradually, around {time}"
    lower, upper = (
        end if abs(end) > 1e-9 * abs(change.size) else 0.0 for end in (change.lower, change.upper)
    )
    doubt = " The interval includes no change." if lower <= 0 <= upper else ""
    return (
        f"{change.term} {'rose' if change.size > 0 else 'fell'} {when} ({earliest} to {latest}), "
        f"by {change.size:+.3g} ({lower:+.3g} to {upper:+.3g}).{doubt}"
    )
