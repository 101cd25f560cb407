"""The answers of an additive model: its components, forecasts, events and covariates' effects.

Each answer is computed for every posterior draw, and then summarised and labelled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import covariates
from bayeswave.additive.event_table import event_table
from bayeswave.additive.posterior import AdditivePosterior, simulate_observations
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

# The memory check of a forecast counts an array over (draw, row) for each term, and this many more.
_EXTRA_PATH_ARRAYS = 8
# Extreme paths are recognised by comparison with this quantile of all paths.
_REFERENCE_QUANTILE = 0.95
# No family's noise makes a path this many times as large as the reference quantile.
_EXTREME_PATH_RATIO = 1000
# No family's noise makes the mean of the paths this many times as large as the reference quantile.
_EXTREME_MEAN_RATIO = 1.1


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveAnswers(AdditivePosterior):
    """The labelled answers of an `AdditiveFit`."""

    def components(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """Estimate each term, on the link's scale. The components add up to the predictor.

        The intercept is part of the trend. Without a trend it is a component of its own.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (component, time).
        """
        composition = self._composition
        variables = self._variables

        def draws_of(name: str) -> Array:
            return composition.component(
                name, variables, composition.values_of_term(name, variables)
            )

        names = composition.component_names()
        units = self.y.units if self._link == "identity" else None
        return self._summarize_each("component", names, draws_of, prob, keep_draws, units)

    def fitted(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """Estimate the predictor in the series' own units: its level, rate or probability.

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
        """Forecast the next `horizon` values. With `keep_draws`, each draw is a whole path.

        Parameters
        ----------
        horizon
            The number of rows to forecast. By default it is the number of rows of `x`.
        x
            The future values of the covariates, if the fit has any.
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `median`, `sd`, `lower` and `upper`, over `time`.
        """
        check_prob(prob)
        index, paths = self._simulate_future(horizon, x, seed)
        answer = self._over_time(paths, index, prob, keep_draws)
        return answer.assign(median=answer["estimate"].copy(data=np.median(paths, axis=0)))

    def imputed(
        self, *, prob: float = 0.9, keep_draws: KeepDraws = False, seed: Seed = None
    ) -> xr.Dataset:
        """Fill the gaps from the posterior predictive distribution. Observed values are kept.

        Parameters
        ----------
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `time`; and `filled`, true at the gaps.
        """
        composition = self._composition
        variables = self._variables
        gaps = np.isnan(self.y.column)
        at_gaps = {name: term[:, gaps] for name, term in composition.values(variables).items()}
        draws = np.tile(self.y.column, (self.sampling.total, 1))
        if gaps.any():
            rng = self.sampling.rng("imputed", seed)
            draws[:, gaps] = simulate_observations(self.edit, composition, variables, at_gaps, rng)
        answer = self._over_time(draws, self.y.index, prob, keep_draws)
        # The mean of many copies of a value can differ from it in the last digit.
        answer["estimate"].data[~gaps] = self.y.column[~gaps]
        answer["sd"].data[~gaps] = 0.0
        return answer.assign(filled=("time", gaps))

    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """Estimate the sd of an observation given its predictor, after any logarithm.

        For ``"student"`` it is the scale, since the sd may be infinite.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`. They are over `time` if the model has a `scale`,
            or a family whose sd depends on its mean. Otherwise they are single numbers.
        """
        if self.edit is not None:
            self.edit.require_likelihood("noise()")
        composition = self._composition
        variables = self._variables
        shapes = composition.fitted_shapes(variables)
        if composition.has_noise:
            sd = shapes["sd"]
        else:
            predictor = composition.mean.total(variables, composition.mean.values(variables))
            sd = composition.family.distribution(predictor, shapes)("std")

        units = None if composition.log else self.y.units
        is_constant = composition.has_noise and not composition.scale.components
        if is_constant:
            return summarize(sd.reshape(self.sampling.shape), [], {}, prob, keep_draws, units)
        draws = sd.reshape(*self.sampling.shape, -1)
        return summarize(draws, ["time"], {"time": self._kernel.time}, prob, keep_draws, units)

    def events(self, *, prob: float = 0.9) -> pd.DataFrame:
        """List the outliers, shifts and episodes whose posterior probability is above one half.

        Parameters
        ----------
        prob

        Returns
        -------
        pandas.DataFrame
            One event to a row, by date: its `kind`, its `start`, its last row `end`, its
            `probability`, and its size on the link's scale as `estimate`, `lower` and `upper`. A
            shift has no end. An episode that is still under way counts as a shift.

        Raises
        ------
        InputError
            If the terms have no `Events`.
        """
        if self._composition.mean.find(EventsComponent) is None:
            raise InputError("This model has no events. Add Events() to its terms.")
        return self._events(prob)

    def coefficients(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """Estimate the change in the predictor per unit of each column of `Linear` and `Varying`.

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
            If the terms have neither `Linear` nor `Varying`.
        """
        effects = self._composition.effects(self._variables)
        if not effects:
            raise InputError(
                "This model has no coefficients. Add Linear() or Varying() to its terms. For "
                "Packets, use response(column)."
            )
        covariates.warn_of_constants(self._composition.frame, effects)
        return self._summarize_each("term", list(effects), effects.__getitem__, prob, keep_draws)

    def response(
        self,
        column: Any,
        cumulative: bool = False,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
    ) -> xr.Dataset:
        """Estimate the impulse response: the predictor's change by lag, per unit of a covariate.

        It sums all terms that read the column. A `Varying` effect is taken at the last row.

        Parameters
        ----------
        column
            The covariate's name.
        cumulative
            Sum over the lags so far, which gives the response to a lasting rise of one unit.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `lag`, from 0.
        """
        check_flag("cumulative", cumulative)
        column = str(column)
        responses = self._composition.responses(self._variables)
        covariates.require_known_covariate(column, list(responses))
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
        """Estimate an intervention's effect: the values after the fit's rows, less their forecast.

        This is the causal effect of a change at the end of the fit's rows, provided that the change
        did not affect the covariates and that nothing else changed with it.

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
        _, counterfactual = self._simulate_future(len(after), x_after, seed)
        differences = after.column - counterfactual
        if cumulative:
            return self._over_time(np.nancumsum(differences, axis=1), after.index, prob, keep_draws)
        return self._over_time(differences, after.index, prob, keep_draws, np.isnan(after.column))

    @property
    def _link(self) -> str:
        """The name of the predictor's scale. It is ``"log"`` under ``log=True`` too."""
        return "log" if self._composition.log else self._composition.family.LINK

    def _events(self, prob: float) -> pd.DataFrame:
        """Return the table of `events`, which is empty if the model has no such term."""
        events = self._composition.mean.find(EventsComponent)
        return event_table(events, self._variables, self.y.index, prob)

    def _simulate_future(
        self, horizon: int | None, x: SeriesLike | None, seed: Seed
    ) -> tuple[pd.Index, Array]:
        """Return the future time stamps, and posterior predictive paths over (draw, time)."""
        check_count("horizon", horizon, optional=x is not None)
        if self.edit is not None:
            self.edit.require_future()
        composition = self._composition
        variables = self._variables
        # The horizon is checked before its stamps are made, and again in case `x` set it.
        floats_per_row = (_EXTRA_PATH_ARRAYS + len(composition.components)) * self.sampling.total
        check_memory(floats_per_row * (horizon or 0), "The paths", "Lower horizon")
        future_x = covariates.future_covariates(x, self.x, self.y.index, horizon)
        check_memory(floats_per_row * len(future_x), "The paths", "Lower horizon")

        frame = composition.frame.extended(future_x)
        rng = self.sampling.rng("forecast", seed)
        warn_of_extrapolation(frame)
        covariates.warn_of_new_holidays(composition, frame)
        values = composition.simulate_ahead(variables, frame, rng)
        index = frame.index[frame.future]
        paths = simulate_observations(self.edit, composition, variables, values, rng)
        if self._link == "log":
            warn_of_extreme_paths(paths, index)
        return index, paths

    def _over_time(
        self, draws: Array, index: pd.Index, prob: float, keep_draws: KeepDraws, gaps: Any = False
    ) -> xr.Dataset:
        """Summarise draws over (draw, time) in the series' own units, with NaN at any `gaps`."""
        draws = draws.reshape(*self.sampling.shape, -1)
        time = {"time": time_coordinate(index)}
        return summarize(draws, ["time"], time, prob, keep_draws, self.y.units, gaps)

    def _summarize_each(
        self,
        dim: str,
        names: Sequence[str],
        draws_of: Callable[[str], Array],
        prob: float,
        keep_draws: KeepDraws,
        units: str | None = None,
    ) -> xr.Dataset:
        """Summarise several quantities over (`dim`, time), computing their draws one at a time."""
        parts = ((name, draws_of(name)) for name in names)
        time = self._kernel.time
        return summarize_each(dim, parts, self.sampling.shape, time, prob, keep_draws, units)


def warn_of_extreme_paths(paths: Array, index: pd.Index) -> None:
    """Warn where a few of the paths over (draw, time) dominate their mean and their sd.

    The exponential of a very uncertain predictor is so skewed that its sample mean is unreliable.
    """
    reference = np.quantile(paths, _REFERENCE_QUANTILE, axis=0)
    has_extreme_path = paths.max(axis=0) > _EXTREME_PATH_RATIO * reference
    has_extreme_mean = paths.mean(axis=0) > _EXTREME_MEAN_RATIO * reference
    ratios_are_meaningful = (reference > 0) & (paths.min(axis=0) >= 0)
    extreme = (has_extreme_path | has_extreme_mean) & ratios_are_meaningful
    if extreme.any():
        warn(
            f"A few paths grow so large at {describe_rows(index, extreme)} that they rule "
            "`estimate` and `sd`. Use `median`, `lower` and `upper` there, or give bounds."
        )
