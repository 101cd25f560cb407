"""A fitted additive model: its answers, with their summary and plots, and its update."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeswave.additive import updating
from bayeswave.additive.answers import AdditiveAnswers
from bayeswave.additive.chains import LONGEST_ORDINARY, Run
from bayeswave.additive.findings import Findings
from bayeswave.additive.posterior import job_of, sample
from bayeswave.additive.settings import AdditiveSettings
from bayeswave.additive.specification import Specification
from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Sampling, Seed, resolve_seed
from bayeswave.core.storage import storable
from bayeswave.core.summary import Summary
from bayeswave.core.typing import SeriesLike
from bayeswave.inference.diagnostics import fault_in
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.kernel import Edit
from bayeswave.inference.long_series import default_draws
from bayeswave.time.align import rows_after
from bayeswave.time.axis import describe_span
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveFit(AdditiveAnswers):
    """A fitted `AdditiveModel`. `requested` is the sampling that was asked of the first fit."""

    requested: Sampling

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
        y, x = updating.with_new_rows(self.y, self.x, y_new, x_new)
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
            raise InputError(updating.EDIT_DOES_NOT_REACH)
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
        if not self._has_own_likelihood:
            facts["family"] = "replaced by an edit"
        for name in composition.priors if self._has_own_likelihood else ():
            facts[_FAMILY_FACTS[name]] = float(np.median(variables[name]))
        findings = Findings(composition, variables, self._link != "identity")
        sentences = findings.all(self._events(0.9))
        if fault := fault_in(self._diagnostics):
            sentences.insert(0, f"Caution: the chains may not have converged: {fault}.")
        return self._summary_of(facts, sentences, findings.holidays())

    def plot(self, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """The data with their `fitted` values, and then each term in a panel of its own.

        With a `scale`, a last panel shows the `noise`. Of a season with over 60 cycles, only the
        last four are shown.

        Parameters
        ----------
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        fitted, parts = self.fitted(prob=prob), self.components(prob=prob)
        has_scale = self._composition.scale.components and self._has_own_likelihood
        noise = self.noise(prob=prob) if has_scale else None
        periods = self._composition.mean.season_rows()
        return plots.components(fitted, parts, noise, self.y, periods, self._link, ax)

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
        """The data, with the `events` marked, and the sizes of the largest.

        Parameters
        ----------
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        return plots.events(self.events(), self.fitted(), self.y, self._link, ax)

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

    def _method_facts(self) -> dict[str, Any]:
        return self._sampling_facts()


_FAMILY_FACTS = {"sigma": "noise sd", "freedom": "degrees of freedom", "shape": "shape"}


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
