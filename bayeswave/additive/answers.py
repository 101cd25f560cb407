"""The answers of an additive model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import covariates
from bayeswave.additive.event_table import event_table
from bayeswave.additive.posterior import AdditivePosterior, simulated
from bayeswave.core.checks import check_count, check_flag, check_prob
from bayeswave.core.errors import InputError, warn
from bayeswave.core.limits import check_memory
from bayeswave.core.results import KeepDraws, summarize, summarize_each, time_coordinate
from bayeswave.core.sampling import Seed
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.terms.covariates import warn_of_extrapolation
from bayeswave.terms.events import EventsComponent
from bayeswave.time.align import rows_after
from bayeswave.time.axis import describe_rows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveAnswers(AdditivePosterior):
    """The labelled answers of an `AdditiveFit`."""

    def components(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """Each term by its name, on the link's scale. They add up to the predictor.

        The intercept goes with the trend. Without a trend it is a component of its own.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (component, time).
        """
        composition, variables = self._composition, self._variables
        units = self.y.units if self._link == "identity" else None
        return self._stacked(
            "component",
            composition.component_names(),
            lambda name: composition.component(name, variables, composition.one(name, variables)),
            prob,
            keep_draws,
            units,
        )

    def fitted(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The sum of the components in the series' own units: its level, rate or probability.

        With `bounds` on normal or Student-t values, it is the mean of the censored value.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `time`. They leave out the noise.
        """
        draws = self._composition.fitted(self._variables)
        return self._over_time(draws, self.y.index, prob, keep_draws)

    def forecast(
        self,
        horizon: int | None = None,
        x: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The next `horizon` values. With `keep_draws`, each draw is a whole path.

        Parameters
        ----------
        horizon
            How many rows ahead. By default as many as `x` has.
        x
            The future values of the covariates, if the fit has any.
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `median`, `sd`, `lower` and `upper`, over `time`.
        """
        check_prob(prob)
        index, paths = self._paths(horizon, x, seed)
        answer = self._over_time(paths, index, prob, keep_draws)
        return answer.assign(median=answer["estimate"].copy(data=np.median(paths, axis=0)))

    def imputed(
        self, *, prob: float = 0.9, keep_draws: KeepDraws = False, seed: Seed = None
    ) -> xr.Dataset:
        """The series with its gaps filled. Observed values stay as they are.

        Parameters
        ----------
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `time`; and `filled`, true at the gaps.
        """
        composition, variables, gaps = self._composition, self._variables, np.isnan(self.y.column)
        values = {name: own[:, gaps] for name, own in composition.values(variables).items()}
        draws = np.tile(self.y.column, (self.sampling.total, 1))
        if gaps.any():
            rng = self.sampling.rng("imputed", seed)
            draws[:, gaps] = simulated(self.edit, composition, variables, values, rng)
        answer = self._over_time(draws, self.y.index, prob, keep_draws)
        # The mean of many copies of a value can differ from it in the last digit.
        answer["estimate"].data[~gaps], answer["sd"].data[~gaps] = self.y.column[~gaps], 0.0
        return answer.assign(filled=("time", gaps))

    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The sd of a value about its predictor, after any logarithm.

        For ``"student"`` it is the scale, since the sd may be infinite.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`. They are over `time` if the model has a `scale`,
            or a family whose sd follows its mean; and otherwise single numbers.
        """
        if self.edit is not None:
            self.edit.refuse_noise("noise()")
        composition, variables = self._composition, self._variables
        volatility = composition.volatility(composition.scale.values(variables))
        shapes = composition.shapes(variables, volatility)
        units = None if composition.log else self.y.units
        if not composition.has_noise:
            predictor = composition.mean.total(variables, composition.mean.values(variables))
            shapes["sd"] = composition.family.law(predictor, shapes)("std")
        elif not composition.scale.components:
            draws = shapes["sd"].reshape(self.sampling.shape)
            return summarize(draws, [], {}, prob, keep_draws, units)
        draws, time = shapes["sd"].reshape(*self.sampling.shape, -1), {"time": self._kernel.time}
        return summarize(draws, ["time"], time, prob, keep_draws, units)

    def events(self, *, prob: float = 0.9) -> pd.DataFrame:
        """The outliers, shifts and episodes that are likelier than not.

        Parameters
        ----------
        prob

        Returns
        -------
        pandas.DataFrame
            By date: each one's `kind`, its `start` and its last row `end`, its `probability`, and
            its size on the link's scale as `estimate`, `lower` and `upper`. A shift has no end. An
            episode that is still under way counts as a shift.

        Raises
        ------
        InputError
            If the terms have no `Events`.
        """
        if self._composition.mean.find(EventsComponent) is None:
            raise InputError("This model has no events. Add Events() to its terms.")
        return self._events(prob)

    def coefficients(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The change in the predictor for one unit of each column of `Linear` and `Varying`.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (term, time), under the columns' names.

        Raises
        ------
        InputError
            If the terms have neither.
        """
        effects = self._composition.effects(self._variables)
        if not effects:
            raise InputError(
                "This model has no coefficients. Add Linear() or Varying() to its terms. For "
                "Packets, use response(column)."
            )
        covariates.warn_of_constants(self._composition.frame, effects)
        return self._stacked("term", list(effects), effects.__getitem__, prob, keep_draws, None)

    def response(
        self,
        column: Any,
        cumulative: bool = False,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
    ) -> xr.Dataset:
        """The change in the predictor, so many rows after one more unit of a covariate.

        It sums all terms that read the column. That of `Varying` is taken at the last row.

        Parameters
        ----------
        column
            The covariate's name.
        cumulative
            Sum over the lags so far. That is the response to a lasting rise.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `lag`, from 0.
        """
        check_flag("cumulative", cumulative)
        responses, column = self._composition.responses(self._variables), str(column)
        covariates.require_read(column, list(responses))
        covariates.warn_of_constants(self._composition.frame, [column])
        draws = responses[column].cumsum(axis=1) if cumulative else responses[column]
        lags = {"lag": np.arange(draws.shape[1])}
        return summarize(draws.reshape(*self.sampling.shape, -1), ["lag"], lags, prob, keep_draws)

    def impact(
        self,
        y_after: SeriesLike,
        x_after: SeriesLike | None = None,
        cumulative: bool = False,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """What happened after the fit's rows, less what the fit forecast.

        This is the effect of a change at that date, provided that the change left the covariates
        alone and that nothing else changed with it.

        Parameters
        ----------
        y_after, x_after
            The series and any covariates, at rows that follow the fit's.
        cumulative
            Sum over the rows so far. A gap adds nothing.
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `time`, in the series' own units. Unless
            they are cumulative, they are NaN at gaps.
        """
        check_flag("cumulative", cumulative)
        after = rows_after(y_after, "y_after", self.y)
        differences = after.column - self._paths(len(after), x_after, seed)[1]
        if cumulative:
            return self._over_time(np.nancumsum(differences, axis=1), after.index, prob, keep_draws)
        return self._over_time(differences, after.index, prob, keep_draws, np.isnan(after.column))

    @property
    def _link(self) -> str:
        return "log" if self._composition.log else self._composition.family.LINK

    def _events(self, prob: float) -> pd.DataFrame:
        events = self._composition.mean.find(EventsComponent)
        return event_table(events, self._variables, self.y.index, prob)

    def _paths(
        self, horizon: int | None, x: SeriesLike | None, seed: Seed
    ) -> tuple[pd.Index, Array]:
        """The future's stamps, and one path for each draw."""
        check_count("horizon", horizon, optional=x is not None)
        if self.edit is not None:
            self.edit.require_future()
        composition, variables = self._composition, self._variables
        floats = (8 + len(composition.components)) * self.sampling.total
        check_memory(floats * (horizon or 0), "The paths", "Lower horizon")
        future = covariates.future_covariates(x, self.x, self.y.index, horizon)
        check_memory(floats * len(future), "The paths", "Lower horizon")
        frame, rng = composition.frame.extended(future), self.sampling.rng("forecast", seed)
        warn_of_extrapolation(frame)
        values = composition.ahead(variables, frame, rng)
        index = frame.index[frame.future]
        paths = simulated(self.edit, composition, variables, values, rng)
        if self._link == "log":
            warn_of_wild_paths(paths, index)
        return index, paths

    def _over_time(
        self, draws: Array, index: pd.Index, prob: float, keep_draws: KeepDraws, gaps: Any = False
    ) -> xr.Dataset:
        """Summarise draws over (draw, time) that are in the series' own units."""
        draws, time = draws.reshape(*self.sampling.shape, -1), {"time": time_coordinate(index)}
        return summarize(draws, ["time"], time, prob, keep_draws, self.y.units, gaps)

    def _stacked(
        self,
        dim: str,
        names: Sequence[str],
        draws_of: Callable[[str], Array],
        prob: float,
        keep_draws: KeepDraws,
        units: str | None,
    ) -> xr.Dataset:
        """Several quantities over (`dim`, time), of which only one is in memory at a time."""
        parts = ((name, draws_of(name)) for name in names)
        time = self._kernel.time
        return summarize_each(dim, parts, self.sampling.shape, time, prob, keep_draws, units)


# A path this many times as large as 19 in 20 are is far beyond any family's noise. Nor can
# noise lift the paths' mean to the second of these times that.
_WILD, _WILD_MEAN = 1000, 1.1


def warn_of_wild_paths(paths: Array, index: pd.Index) -> None:
    """The exponential of a very uncertain predictor has a mean that no sample can tell."""
    usual = np.quantile(paths, 0.95, axis=0)
    is_wild = (paths.max(axis=0) > _WILD * usual) | (paths.mean(axis=0) > _WILD_MEAN * usual)
    if (wild := is_wild & (usual > 0) & (paths.min(axis=0) >= 0)).any():
        warn(
            f"A few paths grow so large at {describe_rows(index, wild)} that they rule `estimate` "
            "and `sd`. Use `median`, `lower` and `upper` there, or give bounds."
        )
