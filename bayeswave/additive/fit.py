"""The answers of an additive model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import covariates, updating
from bayeswave.additive.chains import LONGEST_ORDINARY, Run
from bayeswave.additive.event_table import event_table
from bayeswave.additive.findings import Findings
from bayeswave.additive.posterior import AdditivePosterior, job_of, sample
from bayeswave.additive.settings import AdditiveSettings
from bayeswave.additive.specification import Specification
from bayeswave.core.align import rows_after
from bayeswave.core.checks import check_count, check_flag, check_prob
from bayeswave.core.errors import InputError, warn
from bayeswave.core.limits import check_memory
from bayeswave.core.results import KeepDraws, summarize, time_coordinate
from bayeswave.core.sampling import Sampling, Seed, resolve_seed
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.summary import Summary
from bayeswave.core.timeaxis import describe_rows, describe_span
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.inference.diagnostics import fault_in
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.kernel import Edit
from bayeswave.inference.long_series import default_draws
from bayeswave.terms.events import EventsComponent

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveFit(AdditivePosterior):
    """A fitted `AdditiveModel`. `requested` is the sampling that was asked of the first fit."""

    requested: Sampling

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
        if self._link == "log":
            _warn_of_wild_paths(paths, index)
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
        draws[:, gaps] = composition.simulate(variables, values, self.sampling.rng("imputed", seed))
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
        if column not in responses:
            raise InputError(
                f"No term of the predictor reads the column {column!r}. "
                + (f"Use one of {list(responses)}." if responses else "Add Linear() or Packets().")
            )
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

    def update(
        self, y_new: SeriesLike, x_new: SeriesLike | None = None, *, seed: Seed = None
    ) -> "AdditiveFit":
        """A new fit of all the rows, which goes on from this one's draws.

        While the new rows are few and unsurprising, 360 of the old draws are carried over, which is
        faster than a fit. Otherwise the chains go on for the length of a whole fit.

        Parameters
        ----------
        y_new, x_new
            The series and any covariates, at rows that follow the fit's.
        seed
            By default it follows from the fit's.

        Returns
        -------
        AdditiveFit
            This fit is left as it is.
        """
        new = rows_after(y_new, "y_new", self.y)
        future = covariates.future_covariates(x_new, self.x, self.y.index, len(new), True)
        index = self.y.index.append(new.index)
        y = replace(self.y, values=np.vstack([self.y.values, new.values]), index=index)
        x = self.x and replace(self.x, values=np.vstack([self.x.values, future]), index=index)
        asked = self.requested
        draws = min(asked.draws, default_draws(None, asked.chains, len(y), LONGEST_ORDINARY))
        sampling = replace(
            asked,
            seed=resolve_seed(self.sampling.rng("update", seed)),
            draws=draws if len(y) > LONGEST_ORDINARY else asked.draws,
        )
        specification = Specification.of(self.estimator, y, x)
        job = job_of(self.estimator, y, x, specification)
        kernel, edit = job.kernel_of(), job.edit(None)
        if edit is not None:
            run = sample(kernel, sampling, edit)
        elif self.edit is None:
            run = updating.continued(self._composition, self.posterior, kernel.sweeper, sampling)
        else:
            raise InputError(
                "This fit's model was edited, and the edit does not reach the new rows. Build the "
                "model on all the rows, edit it again, and give it to fit."
            )
        return _as_fit(self.estimator, (y, x), specification, sampling, run, edit, kernel)

    def summary(self) -> Summary:
        """What each term does to the series, in its own units.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        composition, variables = self._composition, self._variables
        facts = self.y.facts() | {"terms": repr(self.estimator.terms)}
        facts["family"] = self.estimator.family + (", of the logarithm" if composition.log else "")
        for name in composition.priors:
            facts[_FAMILY_FACTS[name]] = float(np.median(variables[name]))
        findings = Findings(composition, variables, self._link != "identity")
        sentences = findings.all(self._events(0.9))
        if fault := fault_in(self._diagnostics):
            sentences.insert(0, f"Caution: the chains may not have converged: {fault}.")
        return self._summary_of(facts, sentences, findings.holidays())

    def plot(self, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """The data with their `fitted` values, and then each term in a panel of its own.

        With a `scale`, a last panel shows the `noise`.

        Parameters
        ----------
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        fitted, parts = self.fitted(prob=prob), self.components(prob=prob)
        noise = self.noise(prob=prob) if self._composition.scale.components else None
        return plots.components(fitted, parts, noise, self.y, self._link, ax)

    def plot_forecast(
        self,
        horizon: int | None = None,
        x: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """A fan chart. By default it looks a tenth of the series ahead, with covariates held.

        Parameters
        ----------
        horizon, x
            As for `forecast`.
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        return plots.fan_of(self, horizon, x, prob, ax)

    def plot_events(self, *, ax: Any = None) -> "Figure":
        """The data, with the `events` marked.

        Parameters
        ----------
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        return plots.events(self.events(), self.fitted(), self.y, ax)

    def plot_response(
        self, column: Any = None, cumulative: bool = False, *, prob: float = 0.9, ax: Any = None
    ) -> "Figure":
        """The `response` by lag.

        Parameters
        ----------
        column
            The covariate's name. By default each covariate has a panel.
        cumulative
            As for `response`.
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        every = list(self._composition.responses(self._variables))
        columns = every if column is None and every else [column]
        answers = {str(name): self.response(name, cumulative, prob=prob) for name in columns}
        quantity = self.y.label if self._link == "identity" else f"{self._link} {self.y.label}"
        return plots.responses(answers, quantity, describe_span(self.y.index, 1), ax)

    def plot_impact(
        self,
        y_after: SeriesLike,
        x_after: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """What happened beside the forecast; the `impact` at each row; and its running sum.

        Parameters
        ----------
        y_after, x_after
            As for `impact`.
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        after = rows_after(y_after, "y_after", self.y)
        each, total = (self.impact(y_after, x_after, summed, prob=prob) for summed in (False, True))
        forecast = self.forecast(len(after), x_after, prob=prob)
        return plots.impact(forecast, each, total, self.y, after, ax)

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
        composition, variables = self._composition, self._variables
        floats = (8 + len(composition.components)) * self.sampling.total
        check_memory(floats * (horizon or 0), "The paths", "Lower horizon")
        future = covariates.future_covariates(x, self.x, self.y.index, horizon)
        check_memory(floats * len(future), "The paths", "Lower horizon")
        frame, rng = composition.frame.extended(future), self.sampling.rng("forecast", seed)
        covariates.warn_of_extrapolation(frame)
        values = composition.ahead(variables, frame, rng)
        return frame.index[frame.future], composition.simulate(variables, values, rng)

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
        shape, time, parts = (*self.sampling.shape, len(self.y)), {"time": self._kernel.time}, []
        for name in names:
            draws = np.broadcast_to(draws_of(name).reshape(*shape[:2], -1), shape)
            parts.append(summarize(draws, ["time"], time, prob, keep_draws, units))
        stacked = xr.concat(parts, pd.Index(names, name=dim, dtype=object), data_vars="all")
        return stacked.transpose(..., dim, "time")

    def _method_facts(self) -> dict[str, Any]:
        return self._sampling_facts()


_FAMILY_FACTS = {"sigma": "noise sd", "freedom": "degrees of freedom", "shape": "shape"}

# A path this many times as large as 19 in 20 are is far beyond any family's noise.
_WILD = 1000


def _warn_of_wild_paths(paths: Array, index: pd.Index) -> None:
    """The exponential of a very uncertain predictor has a mean that no sample can tell."""
    usual = np.quantile(paths, 0.95, axis=0)
    if (wild := (paths.max(axis=0) > _WILD * usual) & (usual > 0)).any():
        warn(
            f"A few paths grow so large at {describe_rows(index, wild)} that they rule `estimate` "
            "and `sd`. Use `median`, `lower` and `upper` there, or give bounds."
        )


def _as_fit(
    estimator: AdditiveSettings,
    data: tuple[Series, Series | None],
    specification: Specification,
    requested: Sampling,
    run: Run,
    edit: Edit | None,
    kernel: Any,
) -> AdditiveFit:
    fit = AdditiveFit(
        estimator=estimator,
        y=data[0],
        x=data[1],
        specification=specification,
        requested=requested,
        edit=edit,
        **run._asdict(),
    )
    vars(fit)["_kernel"] = kernel  # the checks need its sampler, which is dear to set up again
    return with_warnings(fit)


def fit_additive(
    estimator: AdditiveSettings, y: Series, x: Series | None, sampling: Sampling, model: Any
) -> AdditiveFit:
    """Sample the model, or the user's edit of it, and check the result."""
    specification = Specification.of(estimator, y, x)
    job = job_of(estimator, y, x, specification)
    kernel, edit = job.kernel_of(), job.edit(model)
    run = sample(kernel, sampling, edit)
    return _as_fit(estimator, (y, x), specification, sampling, run, edit, kernel)
